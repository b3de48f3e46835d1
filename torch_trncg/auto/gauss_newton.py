"""The Gauss-Newton proposal: preconditioned CG while that is quick, and then a dense solve."""

from statistics import fmean

import torch

from ..gauss_newton.model import Curvature
from ..methods.base import Context
from ..objectives.base import Point
from .stages.dense import dense_step, dense_system, guess_rank, sketch_height
from .stages.factors import step_coordinates
from .stages.krylov import MOST_ITERATIONS, krylov_step
from .stages.precision import float32_suffices

# CG is slow once it has averaged this many products over this many steps.
_SLOW_PRODUCTS, _STEPS = 4, 3
# A dense step is worth this many slow CG steps, and always this many products.
_WORTH, _CHEAP = 20, 8
# A sketch grows as λ falls. It is given up once no CG step could be slow enough to pay for it.
_DEAREST = _WORTH * MOST_ITERATIONS
# An exact solve on one batch can build steep fronts between its points, so it is worth less until
# the loss has fallen to this share of its first value.
_WORTH_ON_A_BATCH, _SETTLED = 2, 1e-4


def gauss_newton_step(
    point: Point, context: Context, *, model: Curvature, fraction: float = 1.0
) -> Point | None:
    """Only this fraction of the solution is tried."""
    state, costs = context.state.gauss_newton, model.costs()
    narrow = float32_suffices(point, context, costs)
    dtype = torch.float32 if narrow else point.x.dtype
    coordinates = step_coordinates(point, context, model, dtype)
    guess_rank(context, coordinates)
    system = None
    height, budget = sketch_height(context), _dense_budget(point, context) * costs.product
    if model.dense_cost(height, budget) < budget:
        system = dense_system(point, model, coordinates, height, narrow=narrow)
    state.dense = system is not None
    if system is not None:
        return dense_step(point, context, system, fraction)
    context.state.curvature = "gauss-newton (kronecker)"
    trial, products = krylov_step(point, context, model, coordinates, fraction)
    state.recent_products = (*state.recent_products, products)[-_STEPS:]
    return trial


def is_spent(context: Context, model: Curvature) -> bool:
    """Whether CG is slow, a product costs more than a gradient, and no dense solve will pay."""
    if context.state.gauss_newton.dense or not _slow_products(context):
        return False
    if (costs := model.costs()).product < costs.gradient:
        return False
    budget = _DEAREST * costs.product
    return not model.dense_cost(sketch_height(context), budget) < budget


def _dense_budget(point: Point, context: Context) -> float:
    """In products."""
    if context.state.gauss_newton.dense:
        return _DEAREST
    first = context.state.annealing.first_value
    early = context.streaming and abs(point.value) > _SETTLED * abs(first or 0.0)
    return max((_WORTH_ON_A_BATCH if early else _WORTH) * _slow_products(context), _CHEAP)


def _slow_products(context: Context) -> float:
    """The mean number of products in the last steps if that is many, and otherwise 0."""
    recent = context.state.gauss_newton.recent_products[-_STEPS:]
    mean = fmean(recent) if len(recent) == _STEPS else 0.0
    return mean if mean >= _SLOW_PRODUCTS else 0.0
