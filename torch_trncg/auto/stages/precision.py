"""When float32 is enough for the Gauss-Newton algebra. It halves the cost of the kernels."""

import torch

from ...gauss_newton.model import Costs
from ...objectives.base import Point
from .state import AutoContext

# Below this many flops a gradient, the calls cost more than the arithmetic.
_WORTH_NARROWING = 1e7
# Squares of numbers within this range neither overflow nor underflow.
_SAFE_RANGE = 1e15
_EPS = torch.finfo(torch.float32).eps


def float32_suffices(point: Point, context: AutoContext, costs: Costs) -> bool:
    """Rounding perturbs G by at most about eps/2 times its trace, which λ must outweigh."""
    return _outweighs(point, context, costs, _EPS / 2)


def float32_holds(point: Point, context: AutoContext, costs: Costs) -> bool:
    """Whether numbers of λ's size are well within its range."""
    return _outweighs(point, context, costs, 0.0)


def _outweighs(point: Point, context: AutoContext, costs: Costs, share: float) -> bool:
    state = context.state.gauss_newton
    if not (state.damping and state.scale and costs.gradient > _WORTH_NARROWING):
        return False
    trace = state.scale * len(point.x)
    sizes = trace, point.grad_norm, state.damping
    in_range = all(1 / _SAFE_RANGE < size < _SAFE_RANGE for size in sizes)
    return in_range and state.damping > share * trace
