"""When float32 is enough for the Gauss-Newton algebra. It halves the cost of the kernels."""

import torch

from ...gauss_newton.model import Costs
from ...objectives.base import Point
from .state import AutoContext

# Below this many flops a gradient, the calls cost more than the arithmetic.
_WORTH_NARROWING = 1e7
# Squares of numbers within this range neither overflow nor underflow.
_SAFE_RANGE = 1e15


def float32_suffices(point: Point, context: AutoContext, costs: Costs) -> bool:
    """Rounding perturbs G by at most about eps/2 times its trace, which λ must outweigh."""
    state = context.state.gauss_newton
    if not (state.damping and state.scale and costs.gradient > _WORTH_NARROWING):
        return False
    trace = state.scale * len(point.x)
    in_range = all(1 / _SAFE_RANGE < size < _SAFE_RANGE for size in (trace, point.grad_norm))
    return in_range and _SAFE_RANGE > state.damping > torch.finfo(torch.float32).eps / 2 * trace
