"""Tell a step that lowers the loss from one that only raises its rounding.

Along a direction in which the loss is constant, its rounding error grows with x. A run that took
that error for a decrease would follow it until the loss had no right digit.
"""

import math

from ..objectives.differences import measure_noise
from ..objectives.point import Point
from ..units.sizes import magnitudes, singles
from .base import Context

# A change is significant if it is this many times the noise.
SIGNIFICANT = 10
# A step leads outward if it multiplies the size of x, or of one entry, by more than this.
_OUTWARD = 1.1


def is_drift(point: Point, trial: Point, context: Context) -> bool:
    """Whether the step gains no more than the rounding at its end, and leaves the gradient too."""
    point, trial = point.original, trial.original
    objective, gain = point.objective, point.value - trial.value
    # The rounding of a quadratic grows as the square of x.
    growth = max(trial.x_norm / (point.x_norm or math.inf), 1.0)
    growth *= growth
    if trial.is_unbounded or trial.grad_norm * growth < point.grad_norm / 2:
        return False
    # Measuring the rounding takes evaluations, so a gain that is plainly larger is not tested.
    share = math.sqrt(objective.eps) * growth
    # Just below 0 the loss may be all rounding, from terms that cancel.
    may_be_zero = -share * context.state.start_value < trial.value < 0
    is_doubtful = may_be_zero or (gain <= share * abs(point.value) and _is_outward(point, trial))
    return is_doubtful and gain < SIGNIFICANT * measure_noise(trial)


def _is_outward(point: Point, trial: Point) -> bool:
    if trial.x_norm > _OUTWARD * point.x_norm:
        return True
    # Outside a network the entries may have different units, so the norm can hide one's growth.
    if point.objective.budget.work.gradient.layered:
        return False
    sizes = magnitudes(point.x, singles(point.objective.sizes))
    return bool((trial.x.abs() > _OUTWARD * sizes).any())
