"""Whether a step has been given the last step's loss, which no program says."""

import math

from ..linalg.vectors import norm
from ..methods.state import MethodState
from ..objectives.differences import measure_noise
from ..objectives.point import Point, differs
from .state import Iterate

# Summing the same terms in another order moves a loss by up to about this many ulps.
_REORDERING_ULPS = 16


def has_changed(
    point: Point, last: Iterate, method: MethodState, *, same_x: bool, is_random: bool
) -> bool:
    """Whether the loss at the last point has changed. If it `is_random`, no change is rounding."""
    objective = point.objective
    value = point.value if same_x else objective.evaluate(last.x, first_order=last.fused).value
    if value == last.value or not differs(value, last.value, _REORDERING_ULPS * objective.eps):
        return same_x and _has_other_gradient(point, last, method)
    return is_random or not (same_x and _is_rounding(point, abs(value - last.value), method))


def _has_other_gradient(point: Point, last: Iterate, method: MethodState) -> bool:
    """Two losses can agree in value, as at zero, or where a large constant hides the rest."""
    if point.derivative is last.gradient:
        return False
    rounding = math.sqrt(point.objective.eps) * norm(last.gradient.vector)
    change = norm(point.derivative.vector - last.gradient.vector)
    return change > rounding + (method.findings.grad_tol or 0.0)


def _is_rounding(point: Point, difference: float, method: MethodState) -> bool:
    """Whether a change in the loss is rounding, as from a GPU's sums in a varying order."""
    eps, size, first = point.objective.eps, abs(point.value), method.start_value
    most = _REORDERING_ULPS * eps * math.sqrt(size * max(first, size)) + math.sqrt(eps) * size
    return difference <= most and difference <= 4 * measure_noise(point)
