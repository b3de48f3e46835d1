"""Keep a run's state in step with its `LeastSquares`: the sample, the best point and the report."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..auto.contest import MOST_WIDTH, SMALL, Contest, is_equation
from ..least_squares import pseudo_time
from ..least_squares.derivatives import Mass
from ..least_squares.evaluator import Evaluator
from ..least_squares.growth import Trend
from ..least_squares.objective import TermsObjective
from ..least_squares.review import Evaluation
from ..least_squares.sample import Checks, Phase, Sample
from ..least_squares.terms import LeastSquares
from ..objectives.point import differs
from ..report import ESTIMATE, Status
from ..units.sizes import FEW
from . import termination
from .session import Session
from .solver import Solver
from .state import Shown, TermValue

# A pool has one sample's rows for each `_GRADIENTS_A_POOL` gradients of work, within these limits.
_LEAST_POOL, _MOST_POOL, _GRADIENTS_A_POOL = 3, 8, 10
# After stochastic steps, exact ones start on this many first samples' rows. They gain little until
# their samples have grown, so they may add `_PATIENCE` times the run's work before they are judged.
# Where rows have many residuals J is costly, so that is `_COSTLY_PATIENCE` until the loss halves.
_RESTART, _PATIENCE, _COSTLY_PATIENCE = 4, 7.0, 0.3
# The last pass over all rows may always take these flops, which are about a tenth of a second's.
_FREE_PASS = 1e10


class Sampling:
    def __init__(self, session: Session, solver: Solver) -> None:
        self._session, self._solver = session, solver
        self.evaluator = Evaluator(session.parameters, session.group)
        self.objective = TermsObjective(self.evaluator, solver.memory, solver.options.seed)

    @property
    def best(self) -> Tensor:
        best = self._solver.state.sample.best
        return self._session.start() if best is None else best

    @property
    def first(self) -> Tensor:
        """The point at which the run began on these terms, within the present bounds."""
        start, box = self._solver.state.sample.checks.start, self._session.box
        return self._start if start is None else box.project(start) if box else start

    def take_up(self, loss: LeastSquares, *, certifies: bool = False) -> None:
        """Draw a first sample unless the state has one that fits, and follow edits."""
        solver, state, objective = self._solver, self._solver.state, self.objective
        if solver.options.maximize:
            raise ValueError("A LeastSquares can only be minimised. Leave out maximize=True.")
        self.evaluator.box, self.evaluator.deadline = self._session.box, math.inf
        x = self._session.start()
        if (planned := objective.take_up(loss, state.sample)) is not None:
            if certifies:
                planned = objective.to_certify(planned, loss)
            elif planned.is_balanced:
                planned = objective.balanced(planned, x, 1.0, state.work.total)
            self._begin(replace(planned, checks=Checks(x)), x)
        elif state.sample.best is not None and not torch.equal(x, state.sample.best):
            edited = replace(state.sample, checks=replace(state.sample.checks, start=x))
            state.sample = replace(edited, origin=x, best=x, values=(), trend=Trend())
            solver.follow_edit()
            solver.stop(Status.RUNNING)
            self.review(x)
        if termination.has_stopped(state.sample.trend) and not (solver.done or state.sample.phase):
            state.sample = replace(state.sample, trend=Trend())

    def begin_again(self, masses: Sequence[Mass], filled: str | None, *, is_early: bool) -> None:
        """Begin with the fields that were found, and with points between those of one term.

        The run goes back to its first parameters, unless it is too early for a sharp layer.
        """
        state, x = self._solver.state, self.best if is_early else self.first
        planned = self.objective.remedied(state.sample, masses, filled)
        if is_early:
            planned = replace(planned, phase=Phase(pseudo_time.PLAIN - 1))
        elif planned.is_balanced:
            planned = self.objective.balanced(planned, x, 1.0, state.work.total)
        self._begin(planned, x)
        self._session.parameters.load(x)

    def reopens(self) -> bool:
        """Whether a finished run goes on, because its samplers or its terms have changed."""
        state = self._solver.state
        assert state.shown is not None
        found = self.objective.on_all_rows(state.sample, self.best)
        if changed := differs(found.loss, state.shown.value, self._session.parameters.eps**0.5):
            terms = tuple(replace(own, hard=None) for own in state.sample.terms)
            state.sample = replace(state.sample, terms=terms, trend=Trend())
            self._solver.stop(Status.RUNNING)
            self.review(self.best)
        return changed

    def review(self, x: Tensor, flops: float = 0.0, *, was_fitted: bool = False) -> None:
        """Judge on new rows the point that these flops have reached, and draw the next sample."""
        solver, state, objective = self._solver, self._solver.state, self.objective
        gradient = objective.flops(state.sample)
        # Stochastic steps do not use the sample, so their pool may be smaller than it.
        least = 0.25 if state.contest.runs_stochastic else _LEAST_POOL
        ratio = min(max(flops / gradient / _GRADIENTS_A_POOL, least), _MOST_POOL)
        review = objective.review(state.sample, ratio, solver.next_seed())
        reached = review.at(x)
        if state.sample.phase and was_fitted:
            verdict = pseudo_time.judged(review, reached, self._start)
        else:
            verdict = review.judged(reached, self._start, was_fitted=was_fitted)
        sample, best = verdict.sample, verdict.best
        state.work.total += 2 * review.flops / gradient
        if was_fitted:
            state.auto.selection.revise(verdict.gain)
        level = min((best if was_fitted else reached).loss, 1e300)
        is_unproved = sample.width > MOST_WIDTH and 2 * level > state.contest.stochastic.level
        patience = _COSTLY_PATIENCE if is_unproved else _PATIENCE
        if flops and state.contest.observe(level, flops + 2 * review.flops, 1, patience):
            terms = (t.resized(max(t.count, _RESTART * t.cost.first_count)) for t in sample.terms)
            sample = replace(sample, terms=tuple(terms))
            sample = objective.review(sample, _LEAST_POOL, solver.next_seed()).first(best.x)[0]
        self._adopt(sample, best)
        self._session.parameters.load(best.x)
        self.balance(best.x, is_due=False)
        self.show(best)

    def balance(self, x: Tensor, *, is_due: bool) -> None:
        """Measure the factors again if that is due. If they change, a final status is undone."""
        solver, state = self._solver, self._solver.state
        sample = state.sample
        if not sample.is_balanced or not (is_due or state.work.total >= sample.balance_at):
            return
        fall = state.method.start_value / (solver.report().loss or math.inf)
        state.sample = self.objective.balanced(sample, x, fall, state.work.total)
        if state.sample.balancings > sample.balancings:
            state.is_resampled = True
            solver.stop(Status.RUNNING)

    def show_all_rows(self, deadline: float = math.inf) -> None:
        """Report the loss on all rows. A point that is worse there than the start is dropped."""
        solver, state, objective = self._solver, self._solver.state, self.objective
        flops, sample = _FREE_PASS + state.contest.work / 4, state.sample
        found, is_exact = objective.by_deadline(sample, self.best, deadline, flops)
        has_risen = not found.loss <= (math.inf if sample.phase else state.method.start_value)
        if has_risen and state.method.start is not None and not sample.is_whole:
            sample = replace(sample, best=self._start, values=(), takes_all=is_exact)
            review = objective.review(sample, _MOST_POOL, solver.options.seed)
            verdict = review.judged(reached := review.at(found.x), self._start, was_fitted=False)
            if verdict.best is not reached:
                self._adopt(verdict.sample, found := verdict.best)
                self._session.parameters.load(found.x)
        self.show(found)
        if not is_exact:
            solver.stop(state.status, f"{state.detail} {ESTIMATE}".strip())

    def show(self, found: Evaluation) -> None:
        """Put this evaluation in the report, weighted by the present factors."""
        state, sample = self._solver.state, self._solver.state.sample
        loss = self.objective.loss_of(sample, found.values, found.x)
        state.shown = Shown(found.x, loss, state.current.grad_norm if state.current else math.nan)
        state.terms = tuple(
            TermValue(own.name, value, own.count, own.factor if sample.is_balanced else None)
            for own, value in zip(sample.terms, found.values, strict=True)
        )

    @property
    def _start(self) -> Tensor:
        """The run's first point, within the present bounds."""
        start, box = self._solver.state.method.start, self._session.box
        return self.best if start is None else box.project(start) if box else start

    def _begin(self, planned: Sample, x: Tensor) -> None:
        """Draw the first sample of a plan. Any final status was that of another loss."""
        solver = self._solver
        self._adopt(*self.objective.review(planned, _LEAST_POOL, solver.next_seed()).first(x))
        solver.state.contest = self._new_contest()
        solver.follow_edit()
        solver.stop(Status.RUNNING)

    def _new_contest(self) -> Contest:
        options, sample = self._solver.options, self._solver.state.sample
        derivatives = max(own.cost.derivatives for own in sample.terms)
        applies = (size := self._session.parameters.size) > FEW and options.method == "auto"
        if not applies or sample.is_whole or sample.phase or is_equation(derivatives, sample.width):
            return Contest(is_over=True)
        return Contest(runs_stochastic=sample.width > MOST_WIDTH and size > SMALL)

    def _adopt(self, sample: Sample, best: Evaluation) -> None:
        state = self._solver.state
        shapes = [
            [(own.count, own.anchor is None) for own in s.terms] for s in (sample, state.sample)
        ]
        if self.evaluator.anywhere(shapes[0] != shapes[1]):
            state.work.recount_at = 0
        # LBFGS's budget for one sample is not carried over to the next.
        state.sample, state.is_resampled, state.lbfgs.unused = sample, True, 0.0
        if sample.is_whole:
            state.contest.end()
        self.show(best)
