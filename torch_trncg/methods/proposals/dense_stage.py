"""Stage two: a Levenberg-Marquardt step by Cholesky, bent along the valley by corrections."""

import torch
from torch import Tensor

from ...curvature.model import DenseSystem
from ...linalg.vectors import dot, norm, widen
from ...objectives.base import Point
from ..base import Context
from ..region import ratio
from ..tolerances import visible_decrease
from .limits import MOST_TRIALS, acceptable, longest_step

_CORRECTIONS = 4
_GOOD, _POOR = 0.75, 0.25


def dense_step(point: Point, context: Context, system: DenseSystem) -> Point | None:
    state, g = context.state.gauss_newton, widen(point.gradient)
    visible = visible_decrease(point, context, system.scale * len(g))
    floor = torch.finfo(g.dtype).eps * system.scale
    if not 0 < floor < torch.inf:
        return None
    damping = max(state.damping or 1e-3 * system.scale, floor)
    for attempt in range(MOST_TRIALS):
        point.objective.meter.check_time()
        if not system.factor(damping):
            damping *= 10
            continue
        step = system.step()
        if (excess := norm(step) / longest_step(point, context)) > 1:
            damping *= 2 * excess
            continue
        predicted = 0.5 * (damping * dot(step, step) - dot(g, step))
        if not predicted > visible:
            break
        trial = _corrected(point, context, system, step, predicted)
        rho = ratio(point, trial, predicted)
        accepted = acceptable(point, trial, rho, context)
        if rho < _POOR or not accepted:
            damping *= 3 * 2**attempt
        elif rho > _GOOD and attempt == 0:
            damping /= 3
        if accepted:
            state.damping = damping
            return trial
    state.damping = min(damping, state.damping or damping) / 3
    return None


def _corrected(
    point: Point, context: Context, system: DenseSystem, step: Tensor, predicted: float
) -> Point:
    """Cancel what the linear model of the residuals missed, while that lowers the loss."""
    best, bent = point.moved_by(step), step
    for _ in range(_CORRECTIONS):
        if ratio(point, best, predicted) >= _GOOD or not best.value < torch.inf:
            break
        if (correction := system.correction(best, step)) is None:
            break
        bent = bent + correction
        if not norm(bent) <= longest_step(point, context):
            break
        if not (trial := point.moved_by(bent)).value < best.value:
            break
        best = trial
    return best
