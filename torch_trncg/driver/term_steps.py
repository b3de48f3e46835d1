"""Steps on a `LeastSquares`: an iteration on a sample or on small batches, and then its review."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..budget import Limits
from ..closures.capture import Closure
from ..least_squares.growth import Trend
from ..least_squares.terms import LeastSquares
from ..report import Status
from . import term_checks, termination
from .lbfgs_options import LBFGSOptions
from .sampling import Sampling
from .session import Session
from .solver import Solver
from .term_batches import UPDATES, stochastic_iteration

# Runs the steps that are not stochastic, on a sample's closure.
Exact = Callable[[Closure], object]


class TermSteps:
    def __init__(self, session: Session, solver: Solver) -> None:
        self._session, self._solver = session, solver
        self._sampling = Sampling(session, solver)
        self._evaluator, self._objective = self._sampling.evaluator, self._sampling.objective

    def step(self, loss: LeastSquares, iterations: int, limits: Limits) -> Any:
        """Take a step of `TRNCG`, and return the loss at entry."""
        exact = partial(self._session.step, self._solver, iterations=1, limits=limits)
        returned = []
        for _ in range(iterations):
            returned.append(self._iteration(loss, exact, limits.deadline))
            if self._solver.done:
                break
        return returned[0]

    def lbfgs_step(self, loss: LeastSquares, options: LBFGSOptions) -> tuple[Any, float | None]:
        """Take a step of `LBFGS`. Also returns the share of the budget used, or None if idle."""
        solver, returned, left = self._solver, [], 1.0
        share: float | None = None

        def exact(closure: Closure) -> None:
            nonlocal share
            sample = solver.state.sample
            until = sample.balance_at if sample.is_balanced else math.inf
            own = options.shortened(left), until if sample.is_whole else 0.0
            share = self._session.lbfgs_step(solver, closure, *own)

        for _ in range(options.max_eval + 1):
            before, share = solver.state.counts.closure_evals, None
            returned.append(self._iteration(loss, exact, math.inf))
            (made,) = self._evaluator.mean([solver.state.counts.closure_evals - before])
            left -= max(left * (share or 0.0), made / (options.max_eval + 1))
            if solver.done or left <= 0 or not options.max_iter:
                break
        is_idle = share is None and len(returned) == 1 and made < UPDATES
        return returned[0], None if is_idle else min(1 - left, 1.0)

    def certify(self, loss: LeastSquares) -> None:
        """Test for a minimum on all rows, weighted by the loss's own factors."""
        self._sampling.take_up(loss, certifies=True)
        if (sample := self._solver.state.sample).is_whole:
            self._session.certify(self._solver, self._objective.closure(sample))
        else:
            self._solver.stop(Status.RUNNING, "A sampler has no last row, so no minimum is proved.")
        self._sampling.show_all_rows()

    def finish(self, loss: LeastSquares, limits: Limits) -> None:
        """At the end of a run, report all rows, and check for a false solution."""
        solver, state = self._solver, self._solver.state
        ending = state.status, state.detail
        self._sampling.take_up(loss)
        solver.stop(*ending)  # The first sample is drawn only now if no iteration was kept.
        if not (state.sample.is_whole and state.shown is None):
            self._sampling.show_all_rows(limits.deadline)
        loss._factors = self._factors(loss)
        term_checks.after_run(solver, self._sampling)

    def _iteration(self, loss: LeastSquares, exact: Exact, deadline: float) -> Tensor:
        solver, state, sampling = self._solver, self._solver.state, self._sampling
        with solver.history._timed():
            sampling.take_up(loss)
            term_checks.resume(solver)
            loss._factors, flat = self._factors(loss), self._session.parameters
            returned = torch.tensor(solver.report().loss, dtype=flat.dtype, device=flat.device)
            if solver.done and not state.sample.is_whole and not sampling.reopens():
                return returned
            self._evaluator.deadline, last = deadline, (state.status, state.counts.iterations)
            if state.sample.takes_all:
                sampling.review(sampling.best)
            if state.contest.runs_stochastic:
                stochastic_iteration(self._session, solver, sampling)
            elif state.sample.is_whole:
                returned = self._on_all_rows(exact)
            else:
                self._on_a_sample(exact)
            if not solver.done or last != (state.status, state.counts.iterations):
                term_checks.after_iteration(solver, sampling)
            loss._factors = self._factors(loss)
            solver.history._amend(solver.report())
        return returned

    def _on_all_rows(self, exact: Exact) -> Tensor:
        state, self._evaluator.deadline = self._solver.state, math.inf
        state.shown = None
        exact(self._objective.closure(state.sample))
        self._sampling.balance(self._sampling.best, is_due=self._solver.done)
        self._sampling.show_all_rows()
        if not state.is_resampled:
            state.shown = None
        return self._session.returned

    def _on_a_sample(self, exact: Exact) -> None:
        solver, state = self._solver, self._solver.state
        work, self._evaluator.deadline = state.work.total, math.inf
        with self._session.working_at(state.sample.origin):
            exact(self._objective.closure(state.sample))
            assert state.current is not None
            is_solved, flops = solver.done, (state.work.total - work) * state.work.gradient.flops
            # The status was of the sample alone, and must not outlast an error in the review.
            solver.stop(Status.RUNNING)
            had_phase = state.sample.phase is not None
            self._sampling.review(state.current.x, flops, was_fitted=True)
        if not (had_phase or state.sample.is_whole):
            gap = solver.report().loss / (state.current.value or sys.float_info.min)
            self._conclude(gap, is_solved=is_solved)

    def _conclude(self, gap: float, *, is_solved: bool) -> None:
        state = self._solver.state
        sample, ending = termination.after_review(state.sample, gap, is_solved=is_solved)
        if self._evaluator.anywhere(sample.takes_all):
            state.sample = replace(sample, takes_all=True, trend=Trend())
            state.contest.end()
            return
        state.sample = sample
        if ending:
            self._sampling.show_all_rows()
            self._solver.stop(*ending)

    def _factors(self, loss: LeastSquares) -> dict[str, float]:
        terms = self._solver.state.sample.terms
        return {own.name: own.factor for own in terms} if loss.balance or loss._factors else {}
