"""A quasi-Newton proposal with a line search, for a loss with no Gauss-Newton model.

Where the matrix fits it is BFGS with the self-scaling of Oren and Luenberger (1974), limited to
shrinking as Al-Baali (1998) advises. Otherwise it is L-BFGS.
"""

import torch
from torch import Tensor

from ...linalg.lbfgs import inverse_product, is_curved
from ...linalg.vectors import dot, norm, widen
from ...objectives.base import Point
from .line_search import line_search
from .state import AutoContext, SecantState

# Past this size, updating the dense matrix costs more than it saves.
_LARGEST_DENSE = 3000
_HISTORY = 50


def secant_step(point: Point, context: AutoContext) -> Point | None:
    state, g = context.state.secant, widen(point.gradient)
    context.state.curvature = "quasi-newton"
    direction = _direction(state, g)
    if direction is None or not dot(g, direction) < 0:
        state.inverse, state.steps, state.changes = None, (), ()
        direction = g * (-(state.length or 1.0) / point.grad_norm)
    found = line_search(point, direction, context)
    if found is None:
        context.state.secant = SecantState()
        return None
    trial, scale = found
    step, change = widen(trial.x) - widen(point.x), widen(trial.gradient) - g
    state.length = norm(step)
    if is_curved(step, change):
        # A quarter of the limit: Algorithm 4 or the Gauss-Newton model may need the rest.
        _learn(state, step, change, -scale * dot(g, step), context.options.memory_limit // 4)
    return trial


def _direction(state: SecantState, g: Tensor) -> Tensor | None:
    if state.inverse is not None:
        return -(state.inverse @ g)
    if not state.steps:
        return None
    y = state.changes[-1]
    size = dot(state.steps[-1], y) / dot(y, y)
    return -inverse_product(state.steps, state.changes, lambda vector: size * vector, g)


def _learn(state: SecantState, s: Tensor, y: Tensor, sBs: float, memory: int) -> None:
    n, sy = len(s), dot(s, y)
    # The old matrix outlives the update, so that a failed step can be undone.
    if n > _LARGEST_DENSE or 2 * n * s.nbytes > memory:
        kept = max(min(_HISTORY, memory // (2 * s.nbytes)), 1)
        state.steps, state.changes = (*state.steps, s)[-kept:], (*state.changes, y)[-kept:]
        return
    inverse, growth = state.inverse, max(sBs / sy, 1.0)
    if inverse is None:
        inverse, growth = torch.diag(torch.full_like(s, sy / dot(y, y))), 1.0
    Hy = growth * (inverse @ y)
    partner = s * (0.5 * (1 + dot(y, Hy) / sy) / sy) - Hy / sy
    state.inverse = torch.addmm(
        inverse, torch.stack([s, partner], 1), torch.stack([partner, s]), beta=growth
    )
