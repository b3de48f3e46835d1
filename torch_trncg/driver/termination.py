"""Every rule that ends a step or a run.

A stopping rule says how long one call of `step` goes on. `conclude` gives the status of the point
where an iteration ends. The limits of `run` are the budget's, and end an iteration from inside.
"""

import math
from dataclasses import dataclass, replace

import torch

from ..auto.accelerated import Accelerated
from ..auto.contest import Contest
from ..auto.safeguard import optimality
from ..auto.verification import find_lower_point, verified
from ..budget import CHECK_WORK, PRODUCT_WORK, LimitReached
from ..least_squares.growth import Trend
from ..least_squares.review import RISE
from ..least_squares.sample import Sample
from ..linalg.vectors import norm, widen
from ..methods.base import Context, Outcome
from ..methods.trust_region import STILL_CURVED
from ..objectives.point import Point
from ..report import CHANGING, NEW_ROWS, Status
from .lbfgs_options import DEFAULT_CHANGE, DEFAULT_GRAD, LBFGSOptions

# A step may do this many times the work of LBFGS's. Its calls still keep to `max_eval`.
_WORK_RATIO = 1.4
# LBFGS's default tolerances are absolute, and stop many fits that have digits to gain. So once they
# are met, polishing goes on for this share of the work, or the longer one if it halves the loss.
_POLISHING, _LONG_POLISHING = 0.25, 1.5
# The tolerances were met by chance if the loss then falls this many times faster than they ask.
_BY_CHANCE = 100
# A step is tested for unboundedness once it is a quarter as long as this, or as `max_radius`.
_LONG_STEP = 1e20
# The loss on new rows has stopped falling after this many overfitted samples without a gain, or
# after as many as came before the last gain.
_PATIENCE = 12
# Stochastic steps on terms end once twice their work would not divide the loss by this, as judged
# from more than this many windows.
_LEAST_GAIN, _LEAST_WINDOWS = 1.01, 3


class StoppingRule:
    """The rule of `TRNCG`: a step is a number of iterations, and only `conclude` ends the run."""

    def __init__(self, iterations: int = 1) -> None:
        self._iterations = iterations

    def starts_iteration(self, *, is_sample: bool) -> bool:
        self._iterations -= 1
        return self._iterations >= 0

    def goes_on(self, before: Point, after: Point) -> bool:
        """Whether the step goes on. It is asked after each move, also within an iteration."""
        return True

    def starts_safeguard(self, point: Point) -> bool:
        """Whether to run Algorithm 4, now that the proposals have stopped lowering the loss."""
        return True

    def absorbs(self, limit: LimitReached) -> bool:
        """Whether this limit ends only the step."""
        return False

    def ending(self) -> tuple[Status, str] | None:
        """The status with which the rule ends the run, and its detail."""
        return None


@dataclass
class LBFGSState:
    """What one step of `compat.LBFGS` leaves to the next."""

    # The work that earlier steps left unused, or below 0, that they overspent.
    unused: float = 0.0
    # The run's work when the present loss began, and when the tolerances were met on it.
    started_at: float = 0.0
    met_at: float | None = None
    met_value: float = 0.0
    tolerances: tuple[float, ...] = ()
    # How many steps in a row have had nothing to do.
    idle: int = 0


class LBFGSRule(StoppingRule):
    """The rule of `LBFGS`: a step is a budget of work. Only the tolerances make a run `SETTLED`.

    With `certifies`, the user has asked for a certificate, and the default tolerances end nothing.
    """

    def __init__(
        self, options: LBFGSOptions, state: LBFGSState, point: Point, *, certifies: bool
    ) -> None:
        self._options, self._state, self._certifies = options, state, certifies
        self._budget = budget = point.objective.budget
        self._unit = options.iteration_work(point, budget.total + options.evaluations / 2)
        self._step_work = _WORK_RATIO * self._unit * options.evaluations
        # The evaluation at entry is this step's work too.
        self._start = budget.spent - budget.work.gradient.fused_share
        budget.limit(work=self._start + self._step_work + state.unused)
        self._spent, self._first_value, self._value = budget.spent, point.value, point.value
        self._stops_now = self._moved = self._lacks_calls = False
        # Whether the iteration that is running had the step's calls to itself.
        self._had_all_calls = True
        self._test(point, math.inf)

    @property
    def is_settled(self) -> bool:
        return self._stops_now or self._polishing_left < 0

    def starts_iteration(self, *, is_sample: bool) -> bool:
        """Whether to iterate again. On a noisy sample, a second move would only fit its noise."""
        return not self.is_settled and not (self._moved and (self._is_spent or is_sample))

    def goes_on(self, before: Point, after: Point) -> bool:
        if after.value < self._first_value:
            self._moved = self._budget.limits_trials = True
        self._test(after, before.value - after.value)
        return not (self.is_settled or self._is_spent)

    def starts_safeguard(self, point: Point) -> bool:
        """Whether the products of Algorithm 4 fit in what is left of the step and polishing."""
        self._test(point, 0.0)
        # The search for a lower point, with which a run ends, costs about as much as the check.
        least_work = 2 * CHECK_WORK + PRODUCT_WORK * min(len(point.x), 8)
        self._stops_now |= self._polishing_left < least_work
        if not self._certifies:
            self._budget.limits_trials, self._had_all_calls = True, self._budget.calls <= 2
            work = min(self._polishing_left, max(self._budget.remaining, self._step_work))
            self._budget.limit(hvps=self._budget.counts.hvps + 1 + work / PRODUCT_WORK)
        return not self.is_settled

    def absorbs(self, limit: LimitReached) -> bool:
        if limit.status is Status.MAX_HVPS or (self._had_all_calls and not self._moved):
            self._stops_now = self._state.met_at is not None
            self._lacks_calls = limit.status is Status.MAX_ITER
        # The next step repeats this iteration, and is charged for it again.
        self._budget.limit(work=max(self._budget.spent, self._budget.limits.work))
        return True

    def ending(self) -> tuple[Status, str] | None:
        if self.is_settled:
            return Status.SETTLED, ""
        detail = "To test whether this is a minimum, raise max_eval or call certify."
        return (Status.STALLED, detail) if self._lacks_calls else None

    def finish(self, *, done: bool) -> float:
        """The share of the step's budget that counts as used."""
        budget = self._budget
        # LBFGS may have stopped early too, so no more is kept than the work that has been done.
        self._state.unused = min(budget.remaining, budget.total - self._state.started_at)
        early = done or not self._moved
        return min((budget.spent - self._start) / self._step_work, 1.0) if early else 1.0

    @property
    def _is_spent(self) -> bool:
        return self._budget.remaining <= 0 or self._budget.calls_left < 1

    @property
    def _polishing_left(self) -> float:
        state, budget = self._state, self._budget
        if state.met_at is None or self._certifies:
            return math.inf
        share = _LONG_POLISHING if 0 <= self._value < state.met_value / 2 else _POLISHING
        # A few milliseconds are always allowed, since nobody would notice them.
        work = share * (state.met_at - state.started_at) + budget.in_gradients(1e8)
        return state.met_at + work - budget.total

    def _test(self, point: Point, change: float) -> None:
        """Apply LBFGS's two tests. A tolerance of 0 is never met; a loose one skips polishing."""
        options, state, budget = self._options, self._state, self._budget
        work, self._spent, self._value = budget.spent - self._spent, budget.spent, point.value
        # The largest entry is at least the root mean square, so it seldom has to be found.
        small_rms = point.grad_norm < options.tolerance_grad * math.sqrt(len(point.x))
        small_gradient = small_rms and float(point.gradient.abs().max()) <= options.tolerance_grad
        least = max(options.tolerance_change, point.objective.eps * abs(point.value))
        # A move that does the work of many of LBFGS's is judged by its gain for each.
        iterations = max(work / self._unit / 2, 1)
        small_change = options.tolerance_change > 0 and change <= least * iterations
        if state.met_at is None:
            if small_gradient or small_change:
                state.met_at, state.met_value = budget.total, point.value
        elif not small_gradient:
            needed = _BY_CHANCE * least * max(budget.total - state.met_at, 1)
            state.met_at = None if state.met_value - point.value > needed else state.met_at
        self._stops_now |= small_gradient and options.tolerance_grad > DEFAULT_GRAD
        self._stops_now |= DEFAULT_CHANGE < options.tolerance_change >= change


def conclude(start: Point, outcome: Outcome, context: Context, auto: Accelerated) -> Outcome:
    """The status after an iteration on a loss that has not changed. `auto` may still move on."""
    if outcome.point is start:
        outcome = verified(outcome, context, auto)
    if outcome.point is not start:
        return after_move(start, outcome.point, context)
    if outcome.status is Status.STALLED and (error := start.objective.errors.last):
        detail = f"{outcome.detail} At points nearby the closure raised {error}"
        return replace(outcome, detail=detail.strip())
    return outcome


def after_move(start: Point, end: Point, context: Context) -> Outcome:
    unbounded = end.is_unbounded or _falls_without_bound(start, end, context.options.max_radius)
    return Outcome(end, Status.UNBOUNDED if unbounded else Status.RUNNING)


def on_changed_loss(point: Point) -> Outcome:
    return Outcome(point, Status.RUNNING, CHANGING)


def after_review(
    sample: Sample, gap: float, *, is_solved: bool
) -> tuple[Sample, tuple[Status, str] | None]:
    """The next sample, and any ending: without gains, take all fixed rows, and then stop.

    `gap` is the loss on new rows over that on the sample.
    """
    if not (is_solved or has_stopped(sample.trend)):
        return sample, None
    if any(own.drawn and own.size < math.inf for own in sample.terms):
        return replace(sample, takes_all=True), None
    # If new rows have a far higher loss, the sample was solved by chance, and counts for less.
    added = is_solved * (
        _PATIENCE // 3 if gap > RISE else _PATIENCE + sample.trend.failures_before + 1
    )
    trend = replace(sample.trend, failures=sample.trend.failures + added)
    has_samplers = any(own.size == math.inf for own in sample.terms)
    ending = (Status.STALLED, NEW_ROWS) if has_samplers and has_stopped(trend) else None
    return replace(sample, trend=trend), ending


def has_stopped(trend: Trend) -> bool:
    return trend.has_stopped(_PATIENCE)


def ends_stochastic_steps(contest: Contest) -> bool:
    """Whether doubling their work would gain under 1%. That rule makes their work finite."""
    curve = contest.stochastic
    return len(curve.levels) > _LEAST_WINDOWS and curve.is_slow(_LEAST_GAIN)


def certified(point: Point, context: Context) -> Outcome:
    """The status of a point that is not to be moved."""
    outcome = optimality(point, context)
    if outcome.status is Status.STALLED:
        curved = outcome.detail == STILL_CURVED
        reason = "There is negative curvature here" if curved else "The gradient is above grad_tol"
        return Outcome(point, Status.RUNNING, f"{reason}, so this is not a minimum.")
    found = None if context.options.grad_tol else find_lower_point(point, context, Accelerated())
    if isinstance(found, Point):
        detail = f"A few steps from here lower the loss by {point.value - found.value:.2g}"
        return Outcome(point, Status.RUNNING, f"{detail}, so this is not a minimum.")
    return outcome if found is None else Outcome(point, Status.RUNNING, str(found))


def _falls_without_bound(start: Point, end: Point, max_radius: float) -> bool:
    """Whether a very long step's direction leads ever lower, below zero, until numbers overflow."""
    long = min(max_radius, _LONG_STEP) / 4
    if start.x_norm + end.x_norm < long or norm(step := widen(end.x) - widen(start.x)) < long:
        return False
    last, largest = end, torch.finfo(end.x.dtype).max
    for power in range(1, math.floor(math.log(largest / 4 / max(norm(step), 1), 1e3)) + 1):
        further = start.moved_by(step * 1e3**power)
        if further.is_unbounded:
            return True
        if not further.value < last.value - (start.value - end.value):
            return False
        last = further
    return last is not end and last.value < 0
