"""A search along a quasi-Newton direction, whose whole length is the first guess."""

import math

from torch import Tensor

from ...linalg.vectors import dot, norm, widen
from ...methods.region import ratio
from ...methods.tolerances import visible_decrease
from ...objectives.base import Point
from .state import AutoContext
from .trials import MOST_TRIALS, acceptable, longest_step

# Wolfe's curvature condition: look further while the slope is still this steep.
_STEEP, _EXTEND = 0.9, 4.0


def line_search(
    point: Point, direction: Tensor, context: AutoContext
) -> tuple[Point, float] | None:
    """The point found, and its multiple of the direction."""
    slope = dot(widen(point.gradient), direction)
    visible = visible_decrease(point, context, context.state.findings.hessian_norm)
    longest = longest_step(point, context) / norm(direction)
    scale, best = min(1.0, longest), None
    for _ in range(MOST_TRIALS):
        predicted = -slope * min(scale, 1.0) * (1 - min(scale, 1.0) / 2)
        if not predicted > visible:
            break
        trial = point.moved_by(scale * direction)
        if acceptable(point, trial, ratio(point, trial, predicted), context):
            if best and trial.value >= best[0].value:
                break
            best = trial, scale
            steep = dot(widen(trial.gradient), direction) < _STEEP * slope
            if not steep or scale * _EXTEND > longest:
                break
            scale *= _EXTEND
        elif best:
            break
        else:
            least = least_of_parabola(slope, scale, trial.value - point.value)
            longest, scale = scale / 2, min(max(least, scale / 10), scale / 2)
    return best


def least_of_parabola(slope: float, length: float, change: float) -> float:
    """Where the parabola is least that starts with this slope, and changes so over this length."""
    rise = change - slope * length
    if rise <= 0:
        return math.inf
    return -slope * length * length / (2 * rise) if rise < math.inf else 0.0
