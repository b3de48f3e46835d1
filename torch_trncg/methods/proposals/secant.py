"""A quasi-Newton proposal with a line search, for a loss with no Gauss-Newton model.

Where the matrix fits it is BFGS with the self-scaling of Oren and Luenberger (1974), limited to
shrinking as Al-Baali (1998) advises. Otherwise it is the L-BFGS of Liu and Nocedal (1989).
"""

import math

import torch
from torch import Tensor

from ...linalg.vectors import dot, norm, widen
from ...objectives.base import Point
from ..base import Context
from ..region import ratio
from ..state import SecantState
from ..tolerances import visible_decrease
from .limits import MOST_TRIALS, acceptable, longest_step

# Past this size, updating the dense matrix costs more than it saves.
_LARGEST_DENSE = 3000
_HISTORY = 50
# Wolfe's curvature condition: look further while the slope is still this steep.
_STEEP, _EXTEND = 0.9, 4.0


def secant_step(point: Point, context: Context) -> Point | None:
    state, g = context.state.secant, widen(point.gradient)
    context.state.curvature = "quasi-newton"
    direction = _direction(state, g)
    if direction is None or not dot(g, direction) < 0:
        state.inverse, state.steps, state.changes = None, (), ()
        direction = g * (-(state.length or 1.0) / point.grad_norm)
    found = _line_search(point, direction, context)
    if found is None:
        context.state.secant = SecantState()
        return None
    trial, scale = found
    step, change = widen(trial.x) - widen(point.x), widen(trial.gradient) - g
    state.length = norm(step)
    if dot(step, change) > 1e-12 * state.length * norm(change):
        # A quarter of the limit: Algorithm 4 or the Gauss-Newton model may need the rest.
        _learn(state, step, change, -scale * dot(g, step), context.options.memory_limit // 4)
    return trial


def _line_search(point: Point, direction: Tensor, context: Context) -> tuple[Point, float] | None:
    slope = dot(widen(point.gradient), direction)
    visible = visible_decrease(point, context, context.state.findings.hessian_norm)
    longest = longest_step(point, context) / norm(direction)
    scale, best = min(1.0, longest), None
    for _ in range(MOST_TRIALS):
        predicted = -slope * min(scale, 1.0) * (1 - min(scale, 1.0) / 2)
        if not predicted > visible:
            break
        trial = point.moved_by(scale * direction)
        if acceptable(point, trial, ratio(point, trial, predicted), context):
            if best and trial.value >= best[0].value:
                break
            best = trial, scale
            steep = dot(widen(trial.gradient), direction) < _STEEP * slope
            if not steep or scale * _EXTEND > longest:
                break
            scale *= _EXTEND
        elif best:
            break
        else:
            # The least point of the parabola through what is known, within safe bounds.
            rise = trial.value - point.value - slope * scale
            fraction = -slope * scale / (2 * rise) if 0 < rise < math.inf else 0.25
            longest, scale = scale / 2, scale * min(max(fraction, 0.1), 0.5)
    return best


def _direction(state: SecantState, g: Tensor) -> Tensor | None:
    if state.inverse is not None:
        return -(state.inverse @ g)
    if not state.steps:
        return None
    pairs = [(s, y, 1 / torch.dot(s, y)) for s, y in zip(state.steps, state.changes, strict=True)]
    direction, weights = -g, []
    for s, y, rho in reversed(pairs):
        weights.append(rho * torch.dot(s, direction))
        direction.addcmul_(y, weights[-1], value=-1)
    _, y, rho = pairs[-1]
    direction /= rho * torch.dot(y, y)
    for (s, y, rho), weight in zip(pairs, reversed(weights), strict=True):
        direction.addcmul_(s, weight - rho * torch.dot(y, direction))
    return direction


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
