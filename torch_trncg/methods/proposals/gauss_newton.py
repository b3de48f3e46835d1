"""The Gauss-Newton proposal: preconditioned CG while that is quick, and then a dense solve."""

from statistics import fmean

import torch

from ...curvature.model import Curvature, DenseSystem
from ...linalg.vectors import wide_dtype
from ...objectives.base import Point
from ..base import Context
from .dense_stage import dense_step
from .krylov_stage import krylov_step
from .precision import float32_suffices

# CG is slow once it has averaged this many products over this many steps.
_SLOW_PRODUCTS, _STEPS = 4, 5
# A dense step is worth this many slow CG steps, and always this many products.
_WORTH, _CHEAP = 20, 8


def gauss_newton_step(point: Point, context: Context, *, model: Curvature) -> Point | None:
    state = context.state.gauss_newton
    system = _dense_system(point, context, model)
    state.dense = system is not None
    if system is not None:
        context.state.curvature = "gauss-newton (dense)"
        return dense_step(point, context, system)
    context.state.curvature = "gauss-newton (kronecker)"
    if model.layout.loose_size > model.layout.size / 10:
        context.state.curvature_note = (
            f"{model.layout.loose_size:,} of {model.layout.size:,} parameters are outside the "
            "layers that the optimizer can read, and have only a diagonal preconditioner."
        )
    trial, products = krylov_step(point, context, model)
    state.recent_products = (*state.recent_products, products)[-_STEPS:]
    return trial


def _dense_system(point: Point, context: Context, model: Curvature) -> DenseSystem | None:
    state, costs = context.state.gauss_newton, model.costs()
    recent = fmean(state.recent_products) if len(state.recent_products) == _STEPS else 0.0
    products = _WORTH * recent if recent >= _SLOW_PRODUCTS else _CHEAP
    budget = float("inf") if state.dense else products * costs.product
    dtype = torch.float32 if float32_suffices(point, context, costs) else wide_dtype(point.x.device)
    system = model.dense(point.gradient, budget, dtype)
    if system is not None:
        point.objective.work += costs.dense / costs.gradient
    return system
