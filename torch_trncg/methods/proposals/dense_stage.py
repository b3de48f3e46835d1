"""Stage two: a Levenberg-Marquardt step by Cholesky, bent along the valley by corrections.

The correction is an iterated form of the geodesic acceleration of Transtrum and Sethna (2012).
"""

import torch
from torch import Tensor

from ...curvature.model import Curvature, DenseSystem
from ...linalg.anderson import Anderson
from ...linalg.vectors import dot, norm, wide_dtype, widen
from ...objectives.base import Point
from ..base import Context
from ..region import ratio
from ..tolerances import visible_decrease
from .limits import MOST_TRIALS, acceptable, longest_step
from .precision import float32_suffices

_MOST_CORRECTIONS, _MOST_FAILURES, _MEMORY = 10, 2, 5
_GOOD, _POOR = 0.75, 0.25


def dense_system(
    point: Point, context: Context, model: Curvature, products: float
) -> DenseSystem | None:
    """None if it would cost more than this many products, or pass the memory limit."""
    costs = model.costs()
    dtype = torch.float32 if float32_suffices(point, context, costs) else wide_dtype(point.x.device)
    system = model.dense(point.gradient, products * costs.product, dtype)
    if system is not None:
        point.objective.work += costs.dense / costs.gradient
    return system


def dense_step(
    point: Point, context: Context, system: DenseSystem, fraction: float
) -> Point | None:
    context.state.curvature = "gauss-newton (dense)"
    state, g = context.state.gauss_newton, widen(point.gradient)
    state.scale = system.scale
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
        slope = dot(g, widen(step))
        curvature = -slope - damping * dot(step, step)
        step, predicted = fraction * step, -fraction * (slope + fraction * curvature / 2)
        if not predicted > visible:
            break
        trial, corrections = _corrected(point, context, system, step, predicted)
        rho = ratio(point, trial, predicted)
        accepted = acceptable(point, trial, rho, context)
        if rho < _POOR or not accepted:
            damping *= 3 * 2**attempt
        elif rho > _GOOD and attempt == 0:
            # The less bending a step needed, the longer the next may be.
            damping /= 9 if corrections == 0 else 4 if corrections <= 3 else 2
        if accepted:
            state.damping = damping
            return trial
    state.damping = min(damping, state.damping or damping) / 3
    return None


def _corrected(
    point: Point, context: Context, system: DenseSystem, step: Tensor, predicted: float
) -> tuple[Point, int]:
    """Cancel what the linear model of the residuals missed. Also returns how often that took."""
    best = trial = point.moved_by(step)
    bent, mixer, failures = widen(step), Anderson(_MEMORY), 0
    for count in range(_MOST_CORRECTIONS):
        finished = ratio(point, best, predicted) >= _GOOD or failures == _MOST_FAILURES
        if finished or not trial.value < torch.inf:
            return best, count
        if (correction := system.correction(trial, step)) is None:
            break
        bent = mixer.next(bent, widen(correction))
        if not norm(bent) <= longest_step(point, context):
            break
        trial = point.moved_by(bent)
        if trial.value < best.value:
            best = trial
        else:
            failures += 1
    return best, _MOST_CORRECTIONS
