"""Which proposal to make: the best that the problem's structure allows, unless its rival wins."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from ..graph.layout import Layout
from ..methods.base import Context
from ..methods.newton import largest_dense_size
from ..methods.state import MethodState
from ..objectives.base import Point
from .gauss_newton import gauss_newton_step, is_spent
from .rivalry import Proposal, Rivalry
from .stages.exact import exact_newton_step, newton_cg_step
from .stages.kronecker_secant import secant_stage_step
from .stages.secant import secant_step
from .streaming import streaming_step

# Up to this size the whole Hessian costs less than learning it from gradients would.
_FEW_PARAMETERS = 30
OUTRUN = "The Gauss-Newton matrix misses curvature that matters here, and this model did better."


def propose(point: Point, context: Context) -> Point | None:
    state, size = context.state, len(point.x)
    exact = size <= largest_dense_size(context.options) and (
        size <= _FEW_PARAMETERS or point.objective.has_hessian
    )
    general: Proposal = exact_newton_step if exact else secant_step
    model = point.curvature()
    state.curvature_note = model if isinstance(model, str) else _note_on(model.layout)
    if context.streaming:
        return streaming_step(point, context, model, general)
    if isinstance(model, str):
        if exact:
            return general(point, context)
        return _compete(point, context, general, newton_cg_step)

    rival = general
    if not exact and model.layout.has_matrices:
        rival = partial(secant_stage_step, model=model)
        if is_spent(context, model) and (trial := rival(point, context)):
            return trial
    if state.rivalry.swapped:
        state.curvature_note = OUTRUN
    trial = _compete(point, context, partial(gauss_newton_step, model=model), rival)
    if trial is None and exact:
        # A badly scaled fit can defeat a damping that is the same for every parameter.
        with _unreported(state):
            return exact_newton_step(point, context)
    return trial


def _note_on(layout: Layout) -> str:
    if not layout.has_matrices or layout.loose_size <= layout.size / 10:
        return ""
    return (
        f"{layout.loose_size:,} of {layout.size:,} parameters are outside the "
        "layers that the optimizer can read, and have only a diagonal preconditioner."
    )


def _compete(point: Point, context: Context, favourite: Proposal, rival: Proposal) -> Point | None:
    rivalry = Rivalry(context.state.rivalry)
    if context.state.rivalry.challenging:
        with _unreported(context.state):
            if trial := rivalry.play(point, context, favourite, rival):
                return trial
    return rivalry.play(point, context, favourite, rival)


@contextmanager
def _unreported(state: MethodState) -> Iterator[None]:
    """A passing trial of another model does not change the one that the report names."""
    named = state.curvature, state.curvature_note
    yield
    state.curvature, state.curvature_note = named
