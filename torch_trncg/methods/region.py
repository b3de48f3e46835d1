"""The ratio test and the radius, shared by every method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.vectors import norm
from ..objectives.point import Point
from ..options import Options
from .state import RegionState
from .tolerances import rounding

# Enough halvings to go from the largest radius to the rounding of any sensible x.
_MOST_TRIALS = 300
_MOST_TRIALS_IN_NOISE = 4
_SLACK_ULPS = 10


@dataclass(frozen=True)
class TrialStep:
    vector: Tensor
    # m(x) - m(x + s), for the model without its regularisation.
    decrease: float
    multiplier: float = 0.0

    @cached_property
    def length(self) -> float:
        return norm(self.vector)


def ratio(point: Point, trial: Point, predicted: float) -> float:
    """ρ, or -∞ for a trial that is NaN or infinite.

    Near a solution both decreases are rounding noise. A few ulps on each side make ρ tend to 1.
    """
    slack = _SLACK_ULPS * rounding(point)
    if not (trial.value < math.inf and predicted + slack > 0):
        return -math.inf
    return (point.value - trial.value + slack) / (predicted + slack)


class Region:
    first_radius = 10.0

    def __init__(self, options: Options, state: RegionState) -> None:
        self.options, self.state = options, state
        self.initial = min(options.initial_radius or self.first_radius, options.max_radius)

    @property
    def radius(self) -> float:
        return min(self.state.radius or self.initial, self.options.max_radius)

    def reopen(self) -> None:
        """Forget a radius that rounding noise has driven down."""
        self.state.radius = max(self.radius, self.initial)

    def widen_past_noise(self, point: Point, noise: float) -> None:
        """Widen a radius within which no step could change the loss."""
        if 0 < self.radius * point.grad_norm < 100 * noise:
            widest = max(self.initial, point.x_norm, self.radius)
            self.state.radius = min(100 * noise / point.grad_norm, widest)

    def search(
        self, point: Point, propose: Callable[[float], TrialStep | None], noise: float
    ) -> Point | None:
        """Try steps, updating the radius after each, until one is accepted or none is left."""
        in_noise = 0
        for _ in range(_MOST_TRIALS):
            if in_noise == _MOST_TRIALS_IN_NOISE or (step := propose(self.radius)) is None:
                break
            trial = self.trial(point, step)
            if torch.equal(trial.x, point.x):
                break
            # A step too small to show in the loss must lower the gradient by a tenth.
            seen = step.decrease > noise and trial.value < point.value
            in_noise += not step.decrease > noise
            if (
                self.passes(point, step, trial)
                and trial.is_valid
                and (seen or trial.grad_norm < 0.9 * point.grad_norm)
            ):
                if self.accept(step):
                    return trial
            else:
                self.reject(step)
            if not self.state.radius:
                break
        return None

    def trial(self, point: Point, step: TrialStep) -> Point:
        return point.moved_by(step.vector)

    def passes(self, point: Point, step: TrialStep, trial: Point) -> bool:
        return ratio(point, trial, step.decrease) >= self.options.accept_ratio

    def accept(self, step: TrialStep) -> bool:
        """Update the radius for a step that passed, and say whether to take it."""
        radius = self.radius
        if step.length >= self.options.grow_threshold * radius:
            radius = min(self.options.grow * radius, self.options.max_radius)
        self.state.radius = radius
        return True

    def reject(self, step: TrialStep) -> None:
        self.state.radius = self.options.shrink * min(self.radius, step.length)
