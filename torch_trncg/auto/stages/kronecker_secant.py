"""L-BFGS that starts from the Kronecker factors, for a model on which G does not pay.

A gradient costs about as much as a product through autograd. Unlike a product with G it sees all
of the curvature, and what it shows carries over from one step to the next.
"""

import math

from torch import Tensor

from ...gauss_newton.model import Curvature
from ...ledger import CALL
from ...linalg.vectors import inner
from ...objectives.base import Point
from .factors import rotated_coordinates
from .secant import descend
from .state import AutoContext, SecantState

# The factors are trusted down to this share of the curvature along the last steps, or of G's mean.
_SHIFT, _FIRST_SHIFT = 0.3, 0.1


def kronecker_steps(
    point: Point, context: AutoContext, count: int, *, model: Curvature
) -> Point | None:
    context.state.curvature = "quasi-newton (kronecker)"
    coordinates = rotated_coordinates(point, context, model, point.x.dtype)
    if not 0 < coordinates.scale < math.inf:
        return None

    def first(state: SecantState, vector: Tensor) -> Tensor:
        if not (state.steps and state.travel):
            return coordinates.solve(vector, _FIRST_SHIFT * coordinates.scale)
        shift = _SHIFT * state.stiffness / state.travel
        s, y = state.steps[-1][-1], state.changes[-1][-1]
        rotated = coordinates.reduce(y)
        size = inner(s, y) / inner(rotated, rotated / (coordinates.diagonal + shift))
        return size * coordinates.solve(vector, shift)

    layers = model.layout.layers
    widths = [factor.basis.shape[-1] for factor in coordinates.factors]
    sides = zip(layers, widths[::2], widths[1::2], strict=True)
    flops = sum(30 * CALL + 6 * layer.size * (left + right) for layer, left, right in sides)
    return descend(point, context, count, first, flops)
