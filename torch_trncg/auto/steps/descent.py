"""The iteration that the quasi-Newton steps share: a direction, a line search, and an update."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ...budget import CALL, LimitReached
from ...linalg.vectors import dots, norm, root_of, widen
from ...methods.drift import is_drift
from ...objectives.point import Point
from .base import StepContext, longest_step
from .line_search import line_search

# A proposal makes this many moves, so that they outweigh what an iteration costs besides.
MOVES = 10


@dataclass(frozen=True)
class Pair:
    """A step s and its change in gradient y, with sᵀy and, for the old Hessian B, sᵀBs."""

    s: Tensor
    y: Tensor
    sy: float
    sBs: float


class InverseHessian(Protocol):
    def times(self, g: Tensor) -> Tensor | None:
        """The inverse Hessian times g, or None if nothing is known of the curvature."""

    def update(self, pair: Pair, point: Point) -> float:
        """Take in a pair. Returns the flops of the update and of one product."""

    def reset(self) -> None: ...


@dataclass
class Descent:
    # The last step's length, which a step takes if it has no curvature to go by.
    length: float | None = None
    # For each parameter that the closure's own clamp has just held back, the sign of its move.
    clamped: Tensor | None = None

    def run(
        self, point: Point, context: StepContext, inverse: InverseHessian, moves: int
    ) -> Point | None:
        """Make up to this many moves, and return the lowest point, which may not be the last."""
        best, current, radius = point, point, longest_step(point, context)
        for _ in range(moves):
            try:
                trial = self._move(current, context, inverse, radius)
            except LimitReached:
                if best is point or point.objective.budget.calls_left >= 1:
                    raise
                break
            if trial is None:
                break
            previous, current, radius = current, trial, radius - (self.length or 0.0)
            best = current if current.value < best.value else best
            if current.is_unbounded or radius <= 0 or not context.goes_on(previous, current):
                break
        return None if best is point else best

    def _move(
        self, point: Point, context: StepContext, inverse: InverseHessian, radius: float
    ) -> Point | None:
        direction, slope, length = self._direction(point, inverse)
        found = line_search(point, direction, slope, context, radius / (length or 1.0))
        if found is None or is_drift(point, found[0], context):
            inverse.reset()
            self.length = self.clamped = None
            return None
        trial, alpha = found
        s = trial.x.to(direction) - point.x.to(direction)
        y = trial.derivative.vector.to(s) - point.derivative.vector.to(s)
        if point.interior is not None:
            y = y.masked_fill(~point.interior & (s == 0), 0)
        if point.objective.projects:
            excess = (point.x + alpha * direction).to(point.x.dtype) - trial.x
            self.clamped = excess.sign().to(torch.int8)
            y = y.masked_fill((self.clamped != 0) & (s == 0), 0)
        ss, sy, yy, gs = dots((s, s), (s, y), (y, y), (point.gradient.to(s), s))
        self.length, budget, flops = root_of(ss, s), point.objective.budget, 40 * CALL
        # Only such a pair keeps the inverse positive definite.
        if sy > 1e-12 * self.length * root_of(yy, y):
            flops += inverse.update(Pair(s, y, sy, -alpha * gs), point)
        budget.charge(budget.overhead(flops))
        return trial

    def _direction(self, point: Point, inverse: InverseHessian) -> tuple[Tensor, float, float]:
        """The search direction, with its slope and its length."""
        g, slope = point.gradient, 0.0
        held = None if self.clamped is None else self.clamped * g < 0
        free = g if held is None else g.masked_fill(held, 0)
        if (image := inverse.times(free)) is not None:
            direction = point.inward(-image)
            slope, squared = dots((free.to(direction), direction), (direction, direction))
        if not slope < 0:
            inverse.reset()
            direction = free * -self._first_scale(free)
            slope, squared = dots((free, direction), (direction, direction))
        if held is not None:
            # These still move outward, so that the next trial shows if the clamp is active.
            direction = torch.where(held, -g.sign() * direction.abs().max(), direction)
        return direction, slope, root_of(squared, direction)

    def _first_scale(self, g: Tensor) -> float:
        """The multiple of -g to try: the last length, or LBFGS's first step unless it is tiny."""
        if self.length:
            return self.length / (norm(g) or 1.0)
        scale = 1 / (float(widen(g).abs().sum()) or 1.0)
        return 1.0 if 1 < scale < 1e3 else scale
