"""Which proposal to make: the best that the problem's structure allows, unless its rival wins."""

from functools import partial

from ...objectives.base import Point
from ..base import Context
from ..newton import largest_dense_size
from .exact import exact_newton_step, newton_cg_step
from .gauss_newton import gauss_newton_step
from .rivalry import Proposal, Rivalry
from .secant import secant_step
from .streaming import streaming_step

# Up to this size the whole Hessian costs less than learning it from gradients would.
_FEW_PARAMETERS = 30
OUTRUN = "The Gauss-Newton matrix misses curvature that matters here, and this model did better."


def propose(point: Point, context: Context) -> Point | None:
    state = context.state
    rivalry = Rivalry(state.rivalry)
    size = len(point.x)
    exact = size <= largest_dense_size(context.options) and (
        size <= _FEW_PARAMETERS or point.objective.has_hessian
    )
    general: Proposal = exact_newton_step if exact else secant_step
    favourite: Proposal
    rival: Proposal | None
    model = point.curvature()
    if isinstance(model, str):
        favourite, rival, note = general, None if exact else newton_cg_step, model
    else:
        favourite, rival = partial(gauss_newton_step, model=model), general
        note = OUTRUN if state.rivalry.swapped else ""
    if context.streaming:
        state.curvature_note = note
        return streaming_step(point, context, model, general)
    if rival is None:
        state.curvature_note = note
        return favourite(point, context)

    if state.rivalry.challenging:
        # A challenge does not change the model that the report names.
        named = state.curvature
        trial = rivalry.play(point, context, favourite, rival)
        state.curvature = named
        if trial is not None:
            return trial
    state.curvature_note = note
    trial = rivalry.play(point, context, favourite, rival)
    if trial is None and exact:
        # A badly scaled fit can defeat a damping that is the same for every parameter.
        return exact_newton_step(point, context)
    return trial
