"""Which stage of `auto` runs when. Each threshold stands here, with its reason.

In the order of "Which stage runs" in docs/how-it-works.md:

1. Data that changes takes one averaged step for a classifier, and otherwise a shortened one.
2. A loss with no Gauss-Newton model takes exact Newton steps if it is small, or quasi-Newton ones.
3. Otherwise stage one, CG, runs while it is quick.
4. Stage two, a dense solve, takes over once it costs less than the CG steps that it saves.
5. If CG is slow and stage two too dear, L-BFGS runs from the Kronecker factors.
6. Whenever progress is slow a rival gets a trial, and takes over if it gains more for its work.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from statistics import fmean

import torch

from ..gauss_newton.model import Curvature
from ..graph.layout import Layout
from ..objectives.base import Point
from ..objectives.readable import curvature_at
from .rivalry import Proposal, Rivalry, Rules
from .stages import annealing
from .stages.averaged import averaged_step
from .stages.dense import dense_step, dense_system, guess_rank, sketch_height
from .stages.exact import exact_newton_step, newton_cg_step
from .stages.factors import step_coordinates
from .stages.kronecker_secant import secant_stage_step
from .stages.krylov import MOST_ITERATIONS, krylov_step
from .stages.precision import float32_suffices
from .stages.secant import secant_step
from .stages.state import AutoContext, AutoState

# Up to this size the whole Hessian costs less than learning it from gradients would.
_FEW_PARAMETERS = 30
# CG is slow once it has averaged this many products over this many steps.
_SLOW_PRODUCTS, _STEPS = 4, 3
# A dense step gains about as much as this many slow CG steps.
_WORTH = 20
# A dense step of this many products is no dearer than any CG step with its trial.
_CHEAP = 8
# A sketch grows as λ falls. It is given up once no CG step could be slow enough to pay for it.
_DEAREST = _WORTH * MOST_ITERATIONS
# An exact solve on one batch can build steep fronts between its points, so it is worth less until
# the loss has fallen to this share of its first value.
_WORTH_ON_A_BATCH, _SETTLED = 2, 1e-4
_RIVALRY = Rules(
    # Single steps gain too unevenly to be compared.
    window=10,
    # A window that lowers the loss by less than this share has little to lose by a trial.
    slow=0.03,
    # The favourite's later steps tend to be its better ones, so the rival must clearly beat it.
    margin=2.0,
    # The wait doubles after each lost challenge, so challenges take a vanishing share of the work.
    first_respite=4.0,
    most_doublings=10,
)
OUTRUN = "The Gauss-Newton matrix misses curvature that matters here, and this model did better."


def propose(point: Point, context: AutoContext) -> Point | None:
    state, size = context.state, len(point.x)
    exact = size <= context.options.largest_dense_size and (
        size <= _FEW_PARAMETERS or point.objective.has_hessian
    )
    general: Proposal = exact_newton_step if exact else secant_step
    model = curvature_at(point)
    state.curvature_note = model if isinstance(model, str) else _note_on(model.layout)
    if context.streaming:
        return _on_changing_data(point, context, model, general)
    if isinstance(model, str):
        if exact:
            return general(point, context)
        return _compete(point, context, general, newton_cg_step)

    rival = general
    if not exact and model.layout.has_matrices:
        rival = partial(secant_stage_step, model=model)
        if _neither_stage_pays(context, model) and (trial := rival(point, context)):
            return trial
    if state.rivalry.swapped:
        state.curvature_note = OUTRUN
    trial = _compete(point, context, partial(_gauss_newton_step, model=model), rival)
    if trial is None and exact:
        # A badly scaled fit can defeat a damping that is the same for every parameter.
        with _unreported(state):
            return exact_newton_step(point, context)
    return trial


def _on_changing_data(
    point: Point, context: AutoContext, model: Curvature | str, general: Proposal
) -> Point | None:
    if not isinstance(model, str) and model.classifies:
        return averaged_step(point, context, model)
    state = context.state.annealing
    annealing.observe(state, point)
    if isinstance(model, str):
        trial = annealing.shortened(state, point, general(point, context))
    else:
        annealing.hold_damping(state, point, context.state.gauss_newton)
        trial = _gauss_newton_step(point, context, model=model, fraction=state.fraction)
    annealing.record(state, point, trial)
    return trial


def _gauss_newton_step(
    point: Point, context: AutoContext, *, model: Curvature, fraction: float = 1.0
) -> Point | None:
    """Stage one or stage two. Only this fraction of the solution is tried."""
    state, costs = context.state.gauss_newton, model.costs()
    narrow = float32_suffices(point, context, costs)
    dtype = torch.float32 if narrow else point.x.dtype
    coordinates = step_coordinates(point, context, model, dtype)
    guess_rank(context, coordinates)
    system = None
    height, budget = sketch_height(context), _dense_budget(point, context) * costs.product
    if model.dense_cost(height, budget) < budget:
        system = dense_system(point, model, coordinates, height, narrow=narrow)
    state.dense = system is not None
    if system is not None:
        return dense_step(point, context, system, fraction)
    trial, products = krylov_step(point, context, model, coordinates, fraction)
    state.recent_products = (*state.recent_products, products)[-_STEPS:]
    return trial


def _neither_stage_pays(context: AutoContext, model: Curvature) -> bool:
    """Whether CG is slow, a product costs more than a gradient, and no dense solve will pay."""
    if context.state.gauss_newton.dense or not _slow_products(context):
        return False
    if (costs := model.costs()).product < costs.gradient:
        return False
    budget = _DEAREST * costs.product
    return not model.dense_cost(sketch_height(context), budget) < budget


def _dense_budget(point: Point, context: AutoContext) -> float:
    """In products."""
    if context.state.gauss_newton.dense:
        return _DEAREST
    first = context.state.annealing.first_value
    early = context.streaming and abs(point.value) > _SETTLED * abs(first or 0.0)
    return max((_WORTH_ON_A_BATCH if early else _WORTH) * _slow_products(context), _CHEAP)


def _slow_products(context: AutoContext) -> float:
    """The mean number of products in the last steps if that is many, and otherwise 0."""
    recent = context.state.gauss_newton.recent_products[-_STEPS:]
    mean = fmean(recent) if len(recent) == _STEPS else 0.0
    return mean if mean >= _SLOW_PRODUCTS else 0.0


def _note_on(layout: Layout) -> str:
    if not layout.has_matrices or layout.loose_size <= layout.size / 10:
        return ""
    return (
        f"{layout.loose_size:,} of {layout.size:,} parameters are outside the "
        "layers that the optimizer can read, and have only a diagonal preconditioner."
    )


def _compete(
    point: Point, context: AutoContext, favourite: Proposal, rival: Proposal
) -> Point | None:
    rivalry = Rivalry(context.state.rivalry, _RIVALRY)
    if context.state.rivalry.challenging:
        with _unreported(context.state):
            if trial := rivalry.play(point, context, favourite, rival):
                return trial
    return rivalry.play(point, context, favourite, rival)


@contextmanager
def _unreported(state: AutoState) -> Iterator[None]:
    """A passing trial of another model does not change the one that the report names."""
    named = state.curvature, state.curvature_note
    yield
    state.curvature, state.curvature_note = named
