"""A search for the strong Wolfe conditions (Nocedal and Wright, Algorithms 3.5 and 3.6).

The constants are the usual ones, so that a run starts along the path that LBFGS would take.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from ...linalg.vectors import dot
from ...methods.base import Context
from ...methods.tolerances import noise_level
from ...objectives.point import Point
from .base import MOST_TRIALS

# The constants of the sufficient decrease condition and of the curvature condition.
C1, C2 = 1e-4, 0.9
# A trial goes at most this many times as far as the last, and keeps this far inside a bracket.
_EXTRAPOLATION, _MARGIN = 10, 0.1
# Slopes keep their digits long after the loss has lost its own, and steps too small to show can add
# up. So down to this share of the noise level the slopes judge (Hager and Zhang, 2005).
_BELOW_NOISE = 0.01


@dataclass(frozen=True)
class _Sample:
    alpha: float
    value: float
    slope: float


def line_search(
    point: Point, direction: Tensor, slope: float, context: Context, longest: float
) -> tuple[Point, float] | None:
    """The point found, and its multiple of the direction. Rounding may raise its value."""
    objective = point.objective
    noise = noise_level(point, context, context.state.findings.hessian_norm)
    unreliable = max(noise, math.sqrt(objective.eps) * abs(point.value))
    alpha, best, near_end = min(1.0, longest), None, False
    # From here on a bound, or the closure's own clamp, puts a kink in the path.
    kink = point.step_bounds.distance(0.0, direction) if point.step_bounds else math.inf
    # The lowest sample so far, and one beyond the minimum from there.
    low, far = _Sample(0.0, point.value, slope), None
    for _ in range(MOST_TRIALS):
        if not -slope * abs(alpha - low.alpha) / 2 > _BELOW_NOISE * noise or (
            best and objective.budget.calls_left < 1
        ):
            break
        trial, path = point.moved_by(alpha * direction, first_order=True), direction
        if kinked := objective.projects or alpha >= kink:
            path = (trial.x - point.x).to(direction) / alpha
        end = trial.slope_along(path)[0] if abs(trial.value) < math.inf else math.nan
        previous, sample = low, _Sample(alpha, trial.value, end)
        fall = min(dot(point.gradient.to(path), path), 0.0) if alpha > kink else slope
        enough = point.value + C1 * alpha * fall
        lower = trial.value <= enough and trial.value < low.value
        if not lower and max(-slope * alpha, trial.value - point.value) <= unreliable:
            lower = (low.slope + end) * (alpha - low.alpha) < 0
        if not (lower and trial.is_valid):
            far = sample
        else:
            best, low = (trial, alpha), sample
            # Past a kink in the path, the slope says little about the points before it.
            if not abs(end) > -C2 * slope or (kinked and (far or end > 0)):
                break
            if end * (alpha - previous.alpha) > 0:
                far = previous
        if far is not None:
            alpha, near_end = _between(low, far, careful=near_end)
            # Otherwise the run would near the bound for ever, and never reach it.
            alpha = kink if low.alpha < kink < far.alpha and alpha < 2 * kink else alpha
        elif alpha < longest:
            alpha = min(_beyond(previous, low), longest)
        else:
            break
    return best


def _beyond(near: _Sample, far: _Sample) -> float:
    least, most = far.alpha + 0.01 * (far.alpha - near.alpha), _EXTRAPOLATION * far.alpha
    guess = _least_of_cubic(near, far)
    if math.isnan(guess):
        # A straight line has no cubic at all, and is followed as fast as allowed.
        return most if near.slope == far.slope else (least + most) / 2
    return min(max(guess, least), most) if guess > near.alpha else most


def _between(low: _Sample, far: _Sample, *, careful: bool) -> tuple[float, bool]:
    """The next trial, and whether it is very near an end of the bracket, which is allowed once."""
    left, right = sorted((low, far), key=lambda sample: sample.alpha)
    if not math.isfinite(far.slope):
        return low.alpha + _MARGIN * (far.alpha - low.alpha), False
    guess, margin = _least_of_cubic(left, right), _MARGIN * (right.alpha - left.alpha)
    if math.isnan(guess):
        return (left.alpha + right.alpha) / 2, False
    safe = min(max(guess, left.alpha + margin), right.alpha - margin)
    # Beside a steep rise, the cubic can point so close to an end that nothing would show.
    if careful or not left.alpha + margin * 1e-3 < guess < right.alpha:
        return safe, False
    return guess, guess != safe


def _least_of_cubic(left: _Sample, right: _Sample) -> float:
    """Where the cubic with these values and slopes is least, or NaN."""
    width = right.alpha - left.alpha
    d1 = left.slope + right.slope - 3 * (right.value - left.value) / (width or math.nan)
    square = d1 * d1 - left.slope * right.slope
    if not 0 <= square < math.inf:
        return math.nan
    d2 = math.sqrt(square)
    spread = right.slope - left.slope + 2 * d2
    return right.alpha - width * (right.slope + d2 - d1) / (spread or math.nan)
