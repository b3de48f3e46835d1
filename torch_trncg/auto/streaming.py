"""The proposal for data that changes at every step."""

import math

from ..gauss_newton.model import Curvature
from ..methods.base import Context
from ..objectives.base import Point
from .gauss_newton import gauss_newton_step
from .rivalry import Proposal
from .stages import annealing
from .stages.averaged import averaged_step

# The ratio test on a step's own batch is too hopeful, and would drive λ down until each step fits
# its batch. So λ stays above this share of the loss, which vanishes by itself on clean data.
_DAMPING_FLOOR = 0.1


def streaming_step(
    point: Point, context: Context, model: Curvature | str, general: Proposal
) -> Point | None:
    """`general` is the proposal for a loss with no Gauss-Newton model."""
    if not isinstance(model, str) and model.classifies:
        return averaged_step(point, context, model)
    state, solver = context.state.annealing, context.state.gauss_newton
    annealing.observe(state, point)
    if isinstance(model, str):
        trial = _shortened(point, general(point, context), state.fraction)
    else:
        if solver.damping and solver.scale:
            floor = min(_DAMPING_FLOOR * abs(point.value), solver.scale)
            solver.damping = max(solver.damping, floor * math.sqrt(state.fraction))
        trial = gauss_newton_step(point, context, model=model, fraction=state.fraction)
    annealing.record(state, point, trial)
    return trial


def _shortened(point: Point, trial: Point | None, fraction: float) -> Point | None:
    if trial is None or fraction == 1:
        return trial
    shorter = point.moved_by(fraction * (trial.x - point.x))
    return shorter if shorter.value < point.value and shorter.is_valid else None
