"""Steps on a `LeastSquares`: an iteration on a sample or on small batches, and then its review."""

import math
import os
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from operator import mul
from typing import Any

import torch
from torch import Tensor

from ..auto import stochastic
from ..auto.contest import MOST_WIDTH, Contest, is_equation
from ..auto.stochastic import Stochastic
from ..budget import Limits
from ..closures.capture import Closure
from ..least_squares.evaluator import Evaluator
from ..least_squares.growth import Trend
from ..least_squares.objective import TermsObjective
from ..least_squares.review import Evaluation
from ..least_squares.sample import Sample
from ..least_squares.terms import LeastSquares
from ..objectives.base import differs
from ..objectives.batch import Batch
from ..report import ESTIMATE, Status
from ..units.sizes import FEW
from . import termination
from .lbfgs_options import LBFGSOptions
from .session import Session
from .solver import Solver
from .state import Shown, TermValue

# A pool has the rows of this many samples, and more after an iteration of more gradients.
_LEAST_POOL, _MOST_POOL, _GRADIENTS_A_POOL = eval(os.environ.get("POOL", "3, 8, 10"))
# The updates in one iteration of stochastic steps.
_UPDATES = 40
# The share of the run's work that other steps get after stochastic ones, since a sample must grow.
_PATIENCE = 0.3
_RESTART = 4
# The last pass over all rows may always take these flops, which are about a tenth of a second's.
_FREE_PASS = 1e10


class TermSteps:
    def __init__(self, session: Session, solver: Solver) -> None:
        self._session, self._solver = session, solver
        self._evaluator = Evaluator(session.parameters, session.group)
        self._objective = TermsObjective(self._evaluator, solver.memory, solver.options.seed)

    def step(self, loss: LeastSquares, iterations: int, limits: Limits) -> Any:
        """Returns the loss at entry, on the sample."""
        exact, returned = partial(self._session.step, self._solver, iterations=1, limits=limits), []
        for _ in range(iterations):
            returned.append(self._iteration(loss, exact, limits.deadline))
            if self._solver.done:
                break
        return returned[0]

    def lbfgs_step(self, loss: LeastSquares, options: LBFGSOptions) -> tuple[Any, float | None]:
        """Iterate until the budget is used up. Also returns the share that was, or None if idle."""
        solver, returned, left = self._solver, [], 1.0
        shares: list[float | None] = []

        def exact(closure: Closure) -> None:
            sample = solver.state.sample
            until = sample.balance_at if sample.is_balanced else math.inf
            own = options.shortened(left), until if sample.is_whole else 0.0
            shares.append(self._session.lbfgs_step(solver, closure, *own))

        for _ in range(options.max_eval + 1):
            before, shares = solver.state.counts.closure_evals, [None]
            returned.append(self._iteration(loss, exact, math.inf))
            (made,) = self._evaluator.mean([solver.state.counts.closure_evals - before])
            left -= max(left * (shares[-1] or 0.0), made / (options.max_eval + 1))
            if solver.done or left <= 0 or not options.max_iter:
                break
        is_idle = shares[-1] is None and len(returned) == 1 and left > 0
        return returned[0], None if is_idle else min(1 - left, 1.0)

    def _iteration(
        self, loss: LeastSquares, exact: Callable[[Closure], Any], deadline: float
    ) -> Any:
        """`exact` runs the steps that are not stochastic, on a sample's closure."""
        solver, state = self._solver, self._solver.state
        with solver.history._timed():
            self._take_up(loss, deadline)
            if solver.done and state.shown and self._objective.has_samplers and not self._reopens():
                return self._shown_loss()
            if state.sample.takes_all:
                self._review(self._best, 0.0, was_fitted=False)
            if state.contest.runs_stochastic:
                returned = self._stochastic_iteration()
            else:
                returned = self._exact_iteration(exact)
            loss._factors = self._factors(loss)
            solver.history._amend(solver.report())
        return returned

    def certify(self, loss: LeastSquares) -> None:
        """On all rows, with the factors that the loss has."""
        factors, state = loss._factors, self._solver.state
        self._take_up(loss, takes_all=True)
        terms = (replace(own, factor=factors.get(own.name, 1.0)) for own in state.sample.terms)
        state.sample, loss._factors = replace(state.sample, terms=tuple(terms)), factors
        if state.sample.is_whole:
            self._session.certify(self._solver, self._objective.closure(state.sample))
        else:
            self._solver.stop(Status.RUNNING, "A sampler has no last row, so no minimum is proved.")
        self._show(self._objective.on_all_rows(state.sample, self._best, math.inf)[0])

    def finish(self, loss: LeastSquares, limits: Limits) -> None:
        """Report all rows, if time allows. Unless they show a fault, no iterate changes."""
        solver, state = self._solver, self._solver.state
        self._take_up(loss)
        if state.sample.is_whole and state.terms and state.shown is None:
            return
        most = math.inf if limits.deadline == math.inf else _FREE_PASS + state.contest.work / 4
        found, is_exact = self._objective.on_all_rows(state.sample, self._best, most)
        if (start := state.method.start) is not None and not state.sample.is_whole:
            if not found.loss <= state.method.start_value:
                sample = replace(state.sample, best=start, takes_all=is_exact)
                review = self._objective.review(sample, _MOST_POOL, solver.options.seed)
                reached = review.at(found.x)
                sample, best, _ = review.judged(reached, start, solver.memory, was_fitted=False)
                if best is not reached:
                    self._adopt(sample, found := best)
        self._show(found)
        if not is_exact:
            solver.stop(state.status, f"{state.detail} {ESTIMATE}".strip())

    @property
    def _best(self) -> Tensor:
        best = self._solver.state.sample.best
        return self._session.start() if best is None else best

    def _take_up(
        self, loss: LeastSquares, deadline: float = math.inf, *, takes_all: bool = False
    ) -> None:
        """Draw a first sample unless the state has one that fits, and follow the program's edits."""
        solver, state, objective = self._solver, self._solver.state, self._objective
        if solver.options.maximize:
            raise ValueError("A LeastSquares can only be minimised. Leave out maximize=True.")
        self._evaluator.box, self._evaluator.deadline = self._session.box, math.inf
        x = self._session.start()
        if (planned := objective.take_up(loss, state.sample)) is not None:
            planned = replace(planned, takes_all=planned.takes_all or takes_all)
            if planned.is_balanced:
                planned = objective.balanced(planned, x, 1.0, state.work.total)
            self._adopt(*objective.review(planned, _LEAST_POOL, solver.next_seed()).first(x), False)
            state.contest, state.stochastic = self._new_contest(), None
        elif state.sample.best is not None and not torch.equal(x, state.sample.best):
            state.sample = replace(state.sample, origin=x, best=x, values=(), trend=Trend())
            state.stochastic = state.stochastic and state.stochastic.moved_to(x)
            solver.stop(Status.RUNNING)
        if termination.has_stopped(state.sample.trend) and not solver.done:
            state.sample = replace(state.sample, trend=Trend())
        self._evaluator.deadline, loss._factors = deadline, self._factors(loss)

    def _new_contest(self) -> Contest:
        options, sample = self._solver.options, self._solver.state.sample
        width = max(own.cost.width for own in sample.terms)
        derivatives = max(own.cost.derivatives for own in sample.terms)
        applies = options.method == "auto" and self._session.parameters.size > FEW
        if not applies or sample.is_whole or is_equation(derivatives, width):
            return Contest(is_over=True)
        return Contest(runs_stochastic=width > MOST_WIDTH)

    def _reopens(self) -> bool:
        """The same seed gives the same rows, unless the sampler or the terms have changed."""
        state = self._solver.state
        assert state.shown is not None
        found, _ = self._objective.on_all_rows(state.sample, self._best, math.inf)
        if changed := differs(found.loss, state.shown.value, self._session.parameters.eps**0.5):
            terms = tuple(replace(own, hard=None) for own in state.sample.terms)
            state.sample = replace(state.sample, terms=terms, trend=Trend())
            self._solver.stop(Status.RUNNING)
            self._review(self._best, 0.0, was_fitted=False)
        return changed

    def _exact_iteration(self, exact: Callable[[Closure], Any]) -> Any:
        session, solver, state = self._session, self._solver, self._solver.state
        sample, work = state.sample, state.work.total
        state.shown = None if sample.is_whole else state.shown
        with session.working_at(sample.origin):
            exact(self._objective.closure(sample))
            returned = session.returned
            assert state.current is not None
            x, is_solved, work = state.current.x, solver.done, state.work.total - work
            # An iteration that has been paid for is reviewed, whatever the time.
            self._evaluator.deadline = math.inf
            if sample.is_whole:
                self._balance(x, is_due=is_solved)
                self._show(self._objective.on_all_rows(state.sample, x, math.inf)[0])
                state.shown = None
                return returned
            # The status was of the sample alone, and must not outlast an error in the review.
            solver.stop(Status.RUNNING)
            flops = work * state.work.gradient.flops
            self._review(x, flops, was_fitted=True)
            self._conclude(is_solved=is_solved)
        return returned

    def _stochastic_iteration(self) -> Any:
        """The updates that the deadline leaves undone are made in the next call."""
        solver, state, flat = self._solver, self._solver.state, self._session.parameters
        evaluator, returned, sample = self._evaluator, self._shown_loss(), state.sample
        first = sum(t.cost.of(min(t.cost.first_count, t.size)) for t in sample.terms)
        (flops,) = evaluator.mean([first])
        own = state.stochastic or Stochastic.start(self._best, flat, 2 * flops, solver.memory)
        # A batch's arithmetic costs as much as its calls and its update.
        multiple = float(os.environ.get("BM", 1)) * (1 + 2 * own.flops(flat, 0.0) / flops)
        flops *= (1 + multiple) / 2

        def update() -> None:
            current = state.stochastic = own
            batches = self._objective.batches(sample, _UPDATES, multiple)
            for closure in islice(batches, own.batches % _UPDATES, None):
                evaluator.check_time()
                batch = Batch(
                    closure,
                    evaluator.model_state,
                    current.calling,
                    state.counts,
                    lambda _: evaluator.ranks,
                )
                found = current.after(batch, flat, self._session.box)
                current = found.state if found else current
                current = state.stochastic = replace(current, batches=current.batches + 1)

        evaluator.run(update, solver.options.seed + 7919 * (1 + own.batches // _UPDATES))
        assert state.stochastic is not None
        evaluator.deadline = math.inf
        state.work.total += _UPDATES
        self._review(
            state.stochastic.average, _UPDATES * (flops + own.flops(flat, 0.0)), was_fitted=False
        )
        solver.count_iteration(stochastic.NAME)
        if termination.ends_stochastic_steps(state.contest):
            state.contest.end()
        return returned

    def _review(self, x: Tensor, flops: float, *, was_fitted: bool) -> None:
        """Of the point that an iteration of these flops has reached."""
        solver, state, objective = self._solver, self._solver.state, self._objective
        gradient = objective.flops(state.sample)
        ratio = min(max(flops / gradient / _GRADIENTS_A_POOL, _LEAST_POOL), _MOST_POOL)
        review = objective.review(state.sample, ratio, solver.next_seed())
        start = self._best if state.method.start is None else state.method.start
        reached = review.at(x)
        sample, best, before = review.judged(reached, start, solver.memory, was_fitted=was_fitted)
        state.work.total += 2 * review.flops / gradient
        if was_fitted:
            state.auto.selection.revise(before.loss, best.loss)
        if flops:
            level = (best if was_fitted else reached).loss
            if state.contest.observe(min(level, 1e300), flops + 2 * review.flops, 1, _PATIENCE):
                # A first sample would only overfit a point that has seen so many rows.
                terms = (
                    t.resized(max(t.count, _RESTART * t.cost.first_count)) for t in sample.terms
                )
                sample = objective.review(
                    replace(sample, terms=tuple(terms)), _LEAST_POOL, solver.next_seed()
                ).first(best.x)[0]
        if os.environ.get("V"):
            print(
                f"{state.counts.iterations} {state.method.curvature[:22]:22} W={state.contest.work:.2g} g={flops / gradient:.0f} now={reached.loss:.2e} best={before.loss:.2e} rows={[t.count for t in sample.terms]} lam={state.auto.selection.steps.levenberg_marquardt.damping:.1e} f={[f'{t.factor:.1e}' for t in sample.terms]}"
            )
        self._adopt(sample, best)
        self._balance(best.x, is_due=False)
        self._show(best)

    def _conclude(self, *, is_solved: bool) -> None:
        solver, state = self._solver, self._solver.state
        assert state.shown is not None and state.current is not None
        gap = state.shown.value / (state.current.value or sys.float_info.min)
        state.sample, ending = termination.after_review(state.sample, gap, is_solved=is_solved)
        state.sample = replace(
            state.sample, takes_all=self._evaluator.anywhere(state.sample.takes_all)
        )
        if state.sample.takes_all or state.sample.is_whole:
            state.contest.end()
        elif ending:
            self._show(self._objective.on_all_rows(state.sample, self._best, math.inf)[0])
            solver.stop(*ending)

    def _balance(self, x: Tensor, *, is_due: bool) -> None:
        """A status stands only if the factors do."""
        solver, state = self._solver, self._solver.state
        sample = state.sample
        if not sample.is_balanced or not (is_due or state.work.total >= sample.balance_at):
            return
        fall = state.method.start_value / (solver.report().loss or math.inf)
        state.sample = self._objective.balanced(sample, x, fall, state.work.total)
        if state.sample.balancings > sample.balancings:
            state.is_resampled = True
            solver.stop(Status.RUNNING)

    def _adopt(self, sample: Sample, best: Evaluation, moves: bool = True) -> None:
        state = self._solver.state
        if [own.count for own in sample.terms] != [own.count for own in state.sample.terms]:
            state.work.recount_at = 0
        # LBFGS's budget for one sample is not carried over to the next.
        state.sample, state.is_resampled, state.lbfgs.unused = sample, True, 0.0
        if sample.is_whole:
            state.contest.end()
        if moves:
            self._session.parameters.load(best.x)
        self._show(best)

    def _show(self, found: Evaluation) -> None:
        state, terms = self._solver.state, self._solver.state.sample.terms
        weights = [
            t.weight * own.factor for t, own in zip(self._objective.terms, terms, strict=True)
        ]
        loss = sum(map(mul, weights, found.values))
        flat = self._session.parameters
        loss += float(flat.penalty(found.x)) if flat.decays else 0.0
        state.shown = Shown(found.x, loss, state.current.grad_norm if state.current else math.nan)
        state.terms = tuple(
            TermValue(own.name, value, own.count, own.factor if state.sample.is_balanced else None)
            for own, value in zip(terms, found.values, strict=True)
        )

    def _factors(self, loss: LeastSquares) -> dict[str, float]:
        terms = self._solver.state.sample.terms
        return {own.name: own.factor for own in terms} if loss.balance or loss._factors else {}

    def _shown_loss(self) -> Tensor:
        flat = self._session.parameters
        return torch.tensor(self._solver.report().loss, dtype=flat.dtype, device=flat.home)
