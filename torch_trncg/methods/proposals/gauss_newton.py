"""The Gauss-Newton proposal: preconditioned CG while that is quick, and then a dense solve."""

import math
from statistics import fmean

from ...curvature.model import Curvature
from ...objectives.base import Point
from ..base import Context
from .dense_stage import dense_step, dense_system
from .krylov_stage import krylov_step

# CG is slow once it has averaged this many products over this many steps.
_SLOW_PRODUCTS, _STEPS = 4, 5
# A dense step is worth this many slow CG steps, and always this many products.
_WORTH, _CHEAP = 20, 8
# An exact solve on one batch can build steep fronts between its points, so it is worth less until
# the loss has fallen to this share of its first value.
_WORTH_ON_A_BATCH, _SETTLED = 2, 1e-4


def gauss_newton_step(
    point: Point, context: Context, *, model: Curvature, fraction: float = 1.0
) -> Point | None:
    """Only this fraction of the solution is tried."""
    state = context.state.gauss_newton
    system = dense_system(point, context, model, _dense_budget(point, context))
    state.dense = system is not None
    if system is not None:
        return dense_step(point, context, system, fraction)
    context.state.curvature = "gauss-newton (kronecker)"
    if model.layout.loose_size > model.layout.size / 10:
        context.state.curvature_note = (
            f"{model.layout.loose_size:,} of {model.layout.size:,} parameters are outside the "
            "layers that the optimizer can read, and have only a diagonal preconditioner."
        )
    trial, products = krylov_step(point, context, model, fraction)
    state.recent_products = (*state.recent_products, products)[-_STEPS:]
    return trial


def _dense_budget(point: Point, context: Context) -> float:
    """In products."""
    state, first = context.state.gauss_newton, context.state.annealing.first_value
    if state.dense:
        return math.inf
    early = context.streaming and abs(point.value) > _SETTLED * abs(first or 0.0)
    worth = _WORTH_ON_A_BATCH if early else _WORTH
    recent = fmean(state.recent_products) if len(state.recent_products) == _STEPS else 0.0
    return max(worth * recent, _CHEAP) if recent >= _SLOW_PRODUCTS else _CHEAP
