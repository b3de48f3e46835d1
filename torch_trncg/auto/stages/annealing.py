"""How much of each step to take, when every step sees other data.

A step that suits its batch also fits that batch's noise. Once the noise is all that is left, the
loss at entry stops falling and each gradient opposes the last step, which is the test of Pflug
(1983). Shorter steps then average the noise away. Data without noise never shows both signs for
long, and keeps its full steps.
"""

import math

from ...linalg.vectors import dot
from ...objectives.base import Point
from .state import AnnealingState, GaussNewtonState

_LEAST_FRACTION = 1e-3
# A window lasts for this many batches at least, and for this many whole steps' worth of them.
_LEAST_WINDOW, _WHOLE_STEPS = 10, 4
# Steps grow again once the next batch's slope along them keeps this share of their own batch's.
_AGREEMENT = 0.5
# The ratio test on a step's own batch is too hopeful, and would drive λ down until each step fits
# its batch. So λ stays above this share of the loss, which vanishes by itself on clean data.
_DAMPING_FLOOR = 0.1


def observe(state: AnnealingState, point: Point) -> None:
    """Take note of a new batch at entry."""
    state.first_value = state.first_value or point.value
    state.count += 1
    state.total += point.value
    state.squares += point.value * point.value
    if state.last_step is not None:
        state.opposition += dot(point.gradient, state.last_step)
    if state.count >= max(_LEAST_WINDOW, _WHOLE_STEPS / state.fraction):
        _end_window(state)


def hold_damping(state: AnnealingState, point: Point, solver: GaussNewtonState) -> None:
    if solver.damping and solver.scale:
        floor = min(_DAMPING_FLOOR * abs(point.value), solver.scale)
        solver.damping = max(solver.damping, floor * math.sqrt(state.fraction))


def shortened(state: AnnealingState, point: Point, trial: Point | None) -> Point | None:
    """The present share of a step that was proposed whole."""
    if trial is None or state.fraction == 1:
        return trial
    shorter = point.moved_by(state.fraction * (trial.x - point.x))
    return shorter if shorter.value < point.value and shorter.is_valid else None


def record(state: AnnealingState, point: Point, trial: Point | None) -> None:
    state.last_step = None
    if trial is not None:
        # In units of the slope on its own batch, so that no one batch outvotes the rest.
        step = trial.x - point.x
        state.last_step = step / (abs(dot(point.gradient, step)) or math.inf)


def _end_window(state: AnnealingState) -> None:
    mean = state.total / state.count
    error = math.sqrt(max(state.squares / state.count - mean * mean, 0.0) / state.count)
    if state.last_mean is not None:
        falling = state.last_mean - mean > error
        if state.opposition > 0 and not falling:
            state.fraction = max(state.fraction / 2, _LEAST_FRACTION)
        elif state.opposition < -_AGREEMENT * state.count:
            state.fraction = min(state.fraction * 2, 1.0)
    state.last_mean = mean
    state.count, state.total, state.squares, state.opposition = 0, 0.0, 0.0, 0.0
