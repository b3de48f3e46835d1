"""Before a run ends, look for a lower point in the ways that derivatives at one point miss."""

from dataclasses import replace

from ..budget import ADVANCE
from ..methods.base import Context, Outcome
from ..methods.drift import SIGNIFICANT
from ..methods.state import Findings
from ..methods.tolerances import rounding
from ..objectives.differences import measure_noise
from ..objectives.point import Point
from ..report import Status
from .accelerated import Accelerated
from .axis_search import Plateau, search_axes, significant_change
from .safeguard import safeguard_step
from .steps.base import StepContext
from .steps.newton import ExactNewton

# The most steps that are tried before the axes are searched.
_PROPOSALS = 10


def at_exact_zeros(point: Point, context: Context) -> Point | None:
    """The point with its vanishing entries set to 0, if that is significantly lower.

    A loss that is least at 0 has no rounding to stop at, and would fall until it underflows.
    """
    objective, start = point.objective, context.state.start
    if point.value <= 0 or point.value > objective.eps * context.state.start_value:
        return None
    scale = 1.0 if start is None else float(start.abs().max())
    vanishing = (point.x.abs() < objective.eps**0.25 * scale) & (point.gradient != 0)
    trial = point.moved_by(-point.x * vanishing) if vanishing.any() else point
    return trial if trial.value < point.value / 2 else None


def find_lower_point(point: Point, context: Context, fresh: Accelerated) -> Point | Plateau | None:
    """Try a new optimizer's steps, since this run's damping or scales may have stalled it."""
    state = replace(context.state, findings=Findings())
    state.restart_at(point)
    steps = StepContext(replace(context.options, method="auto"), state, reader=fresh.reader)
    current, budget, significant = point, point.objective.budget, significant_change(point)
    last = budget.spent + ADVANCE
    for _ in range(_PROPOSALS):
        if budget.spent > last or (trial := fresh.selection.propose(current, steps)) is None:
            break
        gain = point.value - (current := trial).value
        # Further out the loss may have more rounding than here.
        if gain > significant and (trial.is_unbounded or gain > significant_change(trial)):
            return current
    return search_axes(point, significant)


def polished(point: Point, context: Context) -> Point | None:
    """An exact Newton step, if it halves the gradient where CG has stalled on ill-conditioning."""
    if len(point.x) > min(context.products_left(point), context.options.largest_dense_size):
        return None
    trial = ExactNewton().step(point, context, cautious=False)
    return trial if trial and trial.grad_norm < point.grad_norm / 2 else None


def verified(outcome: Outcome, context: Context, auto: Accelerated) -> Outcome:
    """The outcome, unless some other step or an axis search lowers the loss significantly.

    A tolerance given as a number keeps the paper's meaning, so meeting it needs no more.
    """
    point, options, is_auto = outcome.point, context.options, context.options.method == "auto"
    if is_auto and outcome.status is Status.STALLED:
        outcome = _after_stall(outcome, context, auto)
    if outcome.point is not point:
        return outcome
    stalled = outcome.status is Status.STALLED
    if (not is_auto) if stalled else options.grad_tol:
        return outcome
    if (zeroed := at_exact_zeros(point, context)) and (zeroed.is_valid or zeroed.value == 0):
        # If that minimum has no gradient, more steps could only approach it until they underflow.
        return Outcome(zeroed) if zeroed.is_valid else outcome
    fresh = Accelerated(reader=replace(auto.reader))
    found = find_lower_point(point, context, fresh)
    if found is None:
        return outcome
    if isinstance(found, Plateau):
        return Outcome(point, Status.STALLED, str(found))
    if not is_auto:
        detail = (
            "This method's steps have stopped short of a minimum, as they do where parameters "
            'differ much in size. Use method="auto", or rescale the parameters.'
        )
        return Outcome(point, Status.STALLED, detail)
    vars(auto).update(vars(fresh))
    context.state.findings = Findings()
    context.state.restart_at(found)
    return Outcome(found)


def _after_stall(outcome: Outcome, context: Context, auto: Accelerated) -> Outcome:
    point, assumed = outcome.point, rounding(outcome.point)
    if measure_noise(point) > SIGNIFICANT * assumed:
        # The loss is noisier than was assumed, so steps that it cannot show may yet be right.
        outcome = safeguard_step(point, context)
    if outcome.status is Status.STALLED and (trial := polished(point, context)):
        auto.safeguard_due = True
        return Outcome(trial)
    return outcome
