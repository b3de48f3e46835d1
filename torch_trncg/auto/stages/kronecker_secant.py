"""L-BFGS that starts from the Kronecker factors, for a model on which G does not pay.

A gradient costs about as much as a product through autograd. Unlike a product with G it sees all
of the curvature, and what it shows carries over from one step to the next.
"""

import math

from torch import Tensor

from ...gauss_newton.model import Curvature
from ...kronecker.coordinates import Coordinates
from ...linalg.lbfgs import inverse_product, is_curved
from ...linalg.vectors import dot, widen
from ...objectives.base import Point
from .factors import rotated_coordinates
from .line_search import line_search
from .state import AutoContext, SecantState

# The factors are refreshed once a step, after this many iterations.
_ITERATIONS, _HISTORY = 10, 10
# They are trusted down to this share of the curvature along the last steps, or of G's mean.
_SHIFT, _FIRST_SHIFT = 0.3, 0.1


def secant_stage_step(point: Point, context: AutoContext, *, model: Curvature) -> Point | None:
    context.state.curvature = "quasi-newton (kronecker)"
    coordinates = rotated_coordinates(point, context, model, point.x.dtype)
    if not 0 < coordinates.scale < math.inf:
        return None
    state, current = context.state.secant, point
    kept = max(min(_HISTORY, context.options.memory_limit // (8 * widen(point.x).nbytes)), 1)
    for _ in range(_ITERATIONS):
        g = widen(current.gradient)
        if (found := line_search(current, _direction(state, coordinates, g), context)) is None:
            state.steps, state.changes = (), ()
            break
        step, change = widen(found[0].x) - widen(current.x), widen(found[0].gradient) - g
        if is_curved(step, change):
            state.steps = (*state.steps, step)[-kept:]
            state.changes = (*state.changes, change)[-kept:]
        current = found[0]
    return None if current is point else current


def _direction(state: SecantState, coordinates: Coordinates, g: Tensor) -> Tensor:
    shift, size = _FIRST_SHIFT * coordinates.scale, 1.0
    if state.steps:
        curvatures = list(map(dot, state.steps, state.changes))
        shift = _SHIFT * sum(curvatures) / sum(map(dot, state.steps, state.steps))
        y = coordinates.reduce(state.changes[-1])
        size = curvatures[-1] / dot(y, y / (coordinates.diagonal + shift))

    def first(vector: Tensor) -> Tensor:
        return size * widen(coordinates.solve(vector, shift))

    return -inverse_product(state.steps, state.changes, first, g)
