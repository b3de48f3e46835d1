"""One run: its state, its iteration, and its report. Every entry point drives one of these."""

import math
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from torch import Tensor

from ..auto.annealing import Annealing
from ..auto.contest import Contest
from ..auto.overfitting import FITS_NOISE, Overfitting
from ..auto.safeguard import safeguard_step
from ..auto.steps.base import StepContext
from ..auto.steps.newton import hessian_name
from ..budget import Budget, Limits, Memory
from ..graph.nodes import ignored_warning
from ..least_squares.sample import Sample
from ..linalg.devices import CPU
from ..linalg.vectors import norms
from ..methods.base import Context, Outcome
from ..methods.newton import Newton
from ..methods.newton_cg import NewtonCG
from ..methods.trace import Trace
from ..objectives.base import CheckResults
from ..objectives.point import Point
from ..options import Options
from ..report import CHANGING, FINAL, Report, Status
from ..stochastic.step import NAME, StochasticStep
from ..watching.history import History
from . import termination
from .recognition import has_changed
from .reporting import report_of
from .resuming import Resumption
from .state import Iterate, State, bounds_digest, snapshot
from .termination import StoppingRule

# One iteration of each method. That of `auto` runs where its proposals do too little.
METHODS: dict[str, Callable[[Point, Context], Outcome]] = {
    "auto": safeguard_step,
    "newton-cg": lambda point, context: NewtonCG(context).iterate(point),
    "newton": lambda point, context: Newton(context).iterate(point),
    "trace": lambda point, context: Trace(context).iterate(point),
}


class NotFinite(ValueError):
    """The loss or its gradient is NaN or infinite at the point where a step starts."""


class Solver:
    def __init__(self, options: Options, state: State | None = None) -> None:
        self.options, self.state = options, state or State()
        self.history, self._resumption = History(), Resumption()
        self.stochastic = StochasticStep(defaultdict(dict))
        # Whether the loss has changed since the last iteration.
        self._is_new_loss = False
        self._borrower: weakref.ref[Point] | None = None
        # Whether the program has asked for a whole run, as it does on data that stays.
        self.expects_fixed_data = False
        # Whether the program judges the run by held-out data of its own.
        self.is_validated = False

    @property
    def done(self) -> bool:
        status = self.state.status
        return status in FINAL or (status is Status.EARLY_STOP and self.state.overfitting.is_seen)

    @property
    def is_sample(self) -> bool:
        """Whether the next iteration takes the loss for one sample of many.

        A loss that changes at every step may also be a sequence of problems, each to be solved. So
        only the first iteration on each is a sample's, unless a network is seen to fit noise.
        """
        if self.options.stochastic is not None:
            return self.options.stochastic
        return self.keeps_changing and (self._is_new_loss or self._fits_noise)

    @property
    def keeps_changing(self) -> bool:
        stochastic = self.options.stochastic
        return self.state.changes > 1 if stochastic is None else stochastic

    @property
    def memory(self) -> Memory:
        return Memory(self.options.memory_limit)

    @property
    def allows_batches(self) -> bool:
        return self.options.method == "auto" and self.options.stochastic is not False

    @property
    def accumulates(self) -> bool:
        return self.state.counts.iterations < self.state.batches.accumulates_until

    def end_batches(self, x: Tensor) -> None:
        """Let exact steps start from x, where the model is, as on fixed data."""
        state, batches = self.state, self.state.batches
        state.current, state.changes, state.auto.annealing = None, 0, Annealing()
        batches.is_on, batches.is_testing, batches.trial = False, False, None
        batches.origin, batches.origin_loss = x, batches.level

    def end_terms(self) -> None:
        """Let the next step start from the model, and not from a point that terms have kept."""
        state = self.state
        if not state.sample.terms:
            return
        if state.shown is not None:
            state.current, state.changes = None, 0
        state.contest, state.shown, state.sample, state.terms = Contest(), None, Sample(), ()

    def follow_edit(self) -> None:
        """Let stochastic steps on terms go on from the model, and not from their own iterate."""
        self.state.contest.keeps_iterate = self.state.batches.is_on = False

    def budget(self, calls: float = math.inf, history_size: int = 0) -> Budget:
        memory = Memory(self.options.memory_limit, history_size)
        return Budget(self.state.counts, self.state.work, memory, Limits(calls=calls))

    def next_seed(self) -> int:
        return Context(self.options, self.state.method).generator(CPU).initial_seed()

    def count_stochastic_iteration(self, grad_norm: float | None = None) -> None:
        """Record an iteration that the solver did not make. A loop gives its gradient's norm."""
        state = self.state
        state.counts.iterations += 1
        state.method.curvature, state.method.curvature_note = NAME, ""
        self.stop(Status.RUNNING, CHANGING * (state.batches.is_on and state.batches.has_changed))
        state.batches.grad_norm = math.nan if grad_norm is None else grad_norm
        if grad_norm is not None or not state.batches.is_on:
            self.history._add(self.report())

    @contextmanager
    def unreported(self) -> Iterator[None]:
        """Leave the block's iterations out of the report, the history and the warnings."""
        state, method = self.state, self.state.method
        before = state.counts.iterations, self.history, state.detail, method.curvature
        self.history, warned = History(), state.checks.warned
        try:
            with ignored_warning("torch-trncg"):
                yield
        finally:
            state.checks.warned = warned
            state.counts.iterations, self.history, detail, state.method.curvature = before
            self.stop(Status.RUNNING, detail)

    def restart(self) -> None:
        """Forget what depends on the parameters, but for the stochastic steps' own state."""
        old, self._resumption = self.state, Resumption()
        self.state = State(
            counts=old.counts,
            checks=CheckResults(warned=old.checks.warned),
            batches=old.batches.for_new_parameters(),
            largest_lr=old.largest_lr,
        )

    def enter(self, point: Point) -> None:
        """Take up the run at a point. The loss, the parameters or both may have changed."""
        self.options.check_size(len(point.x))
        state, method = self.state, self.state.method
        same_x = self._recognise(point)
        _require_finite(point)
        is_resampled, state.is_resampled = state.is_resampled, False
        self._is_new_loss = not is_resampled and self._has_changed(point, same_x=same_x)
        state.changes = state.changes + 1 if self._is_new_loss else 0
        if is_new := is_resampled or self._is_new_loss or not same_x:
            self._resumption, state.auto.safeguard_due = Resumption(), False
            state.overfitting = Overfitting(flops=state.overfitting.flops)
            state.lbfgs.started_at, state.lbfgs.met_at = state.work.total, None
        if is_new or not self.done:
            self.stop(Status.UNBOUNDED if point.is_unbounded else Status.RUNNING)
            method.findings = replace(method.findings, min_eigenvalue=None)
        if method.start is None:
            method.restart_at(point)
        if cost := point.objective.gradient_cost:
            point.objective.budget.set_gradient_cost(cost)
        state.current = Iterate.of(point)

    def iterate(self, point: Point, rule: StoppingRule) -> Point:
        """One accepted iteration. It returns the same point if there is none to be had."""
        point.objective.errors.last = ""
        end = self._accelerated_iteration(point, rule) if self.options.method == "auto" else None
        if end is None:
            end = self._trust_region_iteration(point)
        self._is_new_loss = False
        if end is not point:
            self.state.counts.iterations += 1
            if self._stops_at_noise and self.state.overfitting.observe(end, self.state.method):
                self.stop(Status.EARLY_STOP, FITS_NOISE)
            self.history._add(replace(self.report(), terms=None, rows=None, factors=None))
            rule.goes_on(point, end)
        return end

    def certify(self, point: Point) -> None:
        self._commit(termination.certified(point, Context(self.options, self.state.method)))

    def stop(self, status: Status, detail: str = "") -> None:
        self.state.status, self.state.detail = status, detail

    def report(self) -> Report:
        return report_of(self.state, self.options, keeps_changing=self.keeps_changing)

    @property
    def _stops_at_noise(self) -> bool:
        """Whether all of the data is in view, and the program has not asked for the minimum."""
        state, options = self.state, self.options
        is_whole = state.sample.is_whole or not state.sample.terms
        is_fixed = not (self.keeps_changing or state.batches.trial)
        is_default = options.method == "auto" and not (
            options.requests_certificate or self.is_validated
        )
        return is_whole and is_fixed and is_default and not self.done

    @property
    def _fits_noise(self) -> bool:
        return self.state.auto.annealing.sees_noise and self.state.work.gradient.layered

    def _accelerated_iteration(self, point: Point, rule: StoppingRule) -> Point | None:
        auto, has_work = self.state.auto, point.objective.budget.remaining > 0
        context = StepContext(
            self.options,
            self.state.method,
            reader=auto.reader,
            goes_on=rule.goes_on,
            is_new_loss=self._is_new_loss,
            is_sample=self.is_sample,
            avoids_setup=not (self.is_sample or has_work),
        )
        if not auto.needs_safeguard(point, context):
            with self._transaction(point):
                if trial := auto.propose(point, context):
                    return self._commit(termination.after_move(point, trial, context))
        if self.keeps_changing:
            # Certifying one sample would cost thousands of products and prove nothing.
            return self._commit(termination.on_changed_loss(point))
        return None if rule.starts_safeguard(point) else point

    def _trust_region_iteration(self, point: Point) -> Point:
        if self._borrower and self._borrower() is point:
            point.forget_gradient()
            _require_finite(point)
        with self._transaction(point):
            context, auto = Context(self.options, self.state.method), self.state.auto
            outcome, auto.safeguard_due = METHODS[self.options.method](point, context), False
            if outcome.point is point and (self.state.changes or self.options.stochastic):
                return self._commit(termination.on_changed_loss(point))
            return self._commit(termination.conclude(point, outcome, context, auto))

    @contextmanager
    def _transaction(self, point: Point) -> Iterator[None]:
        """Run an iteration. If it raises, the methods' state is put back."""
        state, objective = self.state, point.objective
        before = snapshot(state.method), snapshot(state.auto)
        try:
            with self._resumption.attempt(objective, self.options), objective.budget.iteration():
                yield
        except BaseException:
            state.method, state.auto = before
            raise

    def _commit(self, outcome: Outcome) -> Point:
        state = self.state
        if self.options.method != "auto" or not state.method.curvature:
            state.method.curvature = hessian_name(outcome.point)
        state.current = Iterate.of(outcome.point)
        self.stop(outcome.status, outcome.detail)
        return outcome.point

    def _recognise(self, point: Point) -> bool:
        """Whether this is the last point, within the same bounds.

        If it has the last value too, it borrows the last gradient, which saves a backward pass.
        Another loss can have that value, so no verdict rests on a borrowed gradient.
        """
        last = self.state.current
        if last is None or last.bounds != bounds_digest(point):
            return False
        distance, point.x_norm = norms((point.x != last.x).to(point.x), point.x)
        is_settled = self.done or self.state.batches.is_on or not last.grad_norm
        self._borrower = None
        if not (distance or is_settled or self.keeps_changing) and point.value == last.value:
            point.derivative, point.grad_norm = last.gradient, last.grad_norm
            self._borrower = weakref.ref(point)
        return not distance

    def _has_changed(self, point: Point, *, same_x: bool) -> bool:
        """Whether the loss at the last point has changed. It is not tested after new bounds."""
        last = self.state.current
        if last is None or last.bounds != bounds_digest(point):
            return False
        is_random = bool(self.options.stochastic)
        return has_changed(point, last, self.state.method, same_x=same_x, is_random=is_random)


def _require_finite(point: Point) -> None:
    if not point.is_valid:
        culprit = "gradient" if math.isfinite(point.value) else "loss"
        raise NotFinite(
            f"The {culprit} is NaN or infinite at the current parameters, which were left "
            "unchanged. Look for NaN in the data, or a log, sqrt or division at zero."
        )
