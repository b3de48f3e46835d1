"""How much of each step to take, when every step sees another sample.

A step that suits its sample also fits that sample's noise. Once the noise is all that is left, the
loss on new samples stops falling and each gradient opposes the last step, which is the test of
Pflug (1983). Shorter steps then average the noise away. Data without noise, and a problem that
drifts, never show both signs for long, and keep their full steps.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from ..linalg.vectors import dots
from ..objectives.point import Point

# A window lasts until its steps add up to this many whole ones.
_WINDOW = 4


@dataclass
class Annealing:
    fraction: float = 1.0
    # Sums over the present window: of 1, the loss, its square, and the slope along the last step.
    count: int = 0
    total: float = 0.0
    squares: float = 0.0
    slopes: float = 0.0
    last_mean: float | None = None
    # Where the last sample was first seen, and its gradient there.
    last_x: Tensor | None = None
    last_gradient: Tensor | None = None

    @property
    def sees_noise(self) -> bool:
        return self.fraction < 1

    def observe(self, point: Point) -> None:
        """Record a new sample, before any step is taken on it."""
        self.count += 1
        self.total += point.value
        self.squares += point.value * point.value
        if self.last_x is not None and self.last_gradient is not None:
            step = point.x - self.last_x
            slope, own = dots((point.gradient, step), (self.last_gradient, step))
            # In units of the slope on the step's own sample, so that no one sample dominates.
            self.slopes += slope / (abs(own) or math.inf)
        self.last_x, self.last_gradient = point.x, point.gradient
        if self.count >= _WINDOW / self.fraction:
            self._end_window()

    def _end_window(self) -> None:
        mean = self.total / self.count
        error = math.sqrt(max(self.squares / self.count - mean * mean, 0.0) / self.count)
        if self.last_mean is not None:
            if self.slopes > 0 and not self.last_mean - mean > error:
                self.fraction /= 2
            elif self.slopes < -self.count / 2:
                # New samples keep over half of the slope, so the steps are too short.
                self.fraction = min(self.fraction * 2, 1.0)
        self.last_mean = mean
        self.count, self.total, self.squares, self.slopes = 0, 0.0, 0.0, 0.0
