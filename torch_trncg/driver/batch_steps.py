"""Steps on a closure. Where its data keeps changing, stochastic steps compete with exact ones."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import torch

from ..auto import stochastic
from ..auto.contest import MOST_WIDTH, Contest, is_costly
from ..auto.selection import Selection
from ..auto.stochastic import Stochastic
from ..budget import LimitReached, Limits
from ..closures.capture import Closure
from ..closures.gradient import Gradient
from ..least_squares.sample import Sample
from ..linalg.vectors import norm
from ..objectives.batch import Batch
from ..objectives.point import differs
from ..report import CHANGING, Status
from .lbfgs_options import LBFGSOptions
from .session import Session
from .solver import NotFinite, Solver
from .state import Shown

# Once in this many steps, stochastic steps test whether the data has stopped changing.
_TEST_INTERVAL = 32
# The least number of batches whose mean loss makes one point of a learning curve.
_LEAST_EXACT, _LEAST_STOCHASTIC = 2, 12


class BatchSteps:
    def __init__(self, session: Session, solver: Solver) -> None:
        self._session, self._solver = session, solver

    def step(self, closure: Closure, iterations: int, limits: Limits) -> Any:
        """Take a step of `TRNCG`, and return the closure's first result."""
        if self._takes_stochastic_step(closure, limits):
            return self._session.returned
        exact = partial(self._session.step, self._solver, closure, iterations, limits)
        self._exact_step(exact, solves=iterations > 1)
        return self._session.returned

    def lbfgs_step(self, closure: Closure, options: LBFGSOptions) -> tuple[Any, float | None]:
        """Like `step`, and also the share of the budget that was used, or None if idle."""
        if self._takes_stochastic_step(closure, Limits()):
            return self._session.returned, 1.0
        exact = partial(self._session.lbfgs_step, self._solver, closure, options)
        share = self._exact_step(exact, solves=True)
        return self._session.returned, share

    def finish(self, closure: Closure, limits: Limits) -> None:
        """Do nothing, since a closure's report is complete after each step."""

    def _takes_stochastic_step(self, closure: Closure, limits: Limits) -> bool:
        solver, state = self._solver, self._solver.state
        if state.sample.terms:
            solver.end_batches()
            state.sample, state.terms = Sample(), ()
        if state.shown is not None:
            self._follow_edits(state.shown)
        if not state.contest.runs_stochastic:
            return False
        if limits.deadline < math.inf and self._session.any_rank(perf_counter() > limits.deadline):
            raise LimitReached(Status.MAX_TIME)
        if not (is_new := self._stochastic_step(closure)):
            solver.end_batches()
        return is_new

    def _follow_edits(self, shown: Shown) -> None:
        state = self._solver.state
        if not torch.equal(x := self._session.start(), shown.x):
            state.shown = replace(shown, x=x)
            state.stochastic = state.stochastic and state.stochastic.moved_to(x)
            state.current = state.current and replace(state.current, x=x)

    def _exact_step(self, exact: Callable[[], Any], *, solves: bool) -> Any:
        session, solver, state = self._session, self._solver, self._solver.state
        shown, work = state.shown, state.work.total
        # Until exact steps are ahead, the model keeps the average.
        is_trial = shown is not None and state.contest.stochastic_leads
        try:
            with session.working_at(state.current.x if is_trial and state.current else None):
                state.shown = shown if is_trial else None
                result = exact()
        except NotFinite:
            if not solver.keeps_changing:
                raise
            return self._warn_of_nan()
        if solver.has_batches(solves=solves):
            self._observe(
                session.entry_value, (state.work.total - work) * state.work.gradient.flops
            )
        elif state.contest.work:
            state.contest, state.stochastic = Contest(), None
        if state.stochastic and state.shown and state.contest.stochastic_leads:
            session.parameters.load(state.shown.x)
            state.shown = replace(state.shown, value=session.entry_value)
        else:
            state.shown = None
        return result

    def _observe(self, loss: float, flops: float) -> None:
        state = self._solver.state
        contest, cost = state.contest, state.work.gradient
        is_wide = cost.layered and cost.width > MOST_WIDTH
        if not contest.work and (is_wide or is_costly(cost)):
            contest.runs_stochastic = contest.stochastic_leads = True
            contest.work, state.auto.selection = flops, Selection()
            # With wide rows Gauss-Newton steps overfit a batch, unless the loss is an equation.
            contest.is_over = is_wide and not cost.differentiates
        else:
            contest.observe(loss, flops, _LEAST_EXACT, 0.0)

    def _stochastic_step(self, closure: Closure) -> bool:
        """Take a stochastic step. For a repeated batch, do nothing and return False."""
        session, solver, state = self._session, self._solver, self._solver.state
        flat, flops = session.parameters, state.work.gradient.flops
        leads = state.contest.stochastic_leads
        own = state.stochastic or Stochastic.start(session.start(), flat, flops, solver.memory)
        is_tested = own.last_x is not None and not solver.options.stochastic
        is_tested &= own.count % _TEST_INTERVAL == 0 or solver.expects_fixed_data
        # Several calls need their random numbers replayed.
        calling = own.calling if leads and not is_tested else replace(own.calling, is_plain=False)
        with session.batch(solver, closure, calling) as batch:
            held, replay = batch.model_state.start, batch.model_state.replay
            batch.model_state.batches_a_call = own.probe_interval if leads else 1
            # The program sees the loss of the model that it holds.
            held_value = math.nan if leads else batch.value(held)
            if (update := own.after(batch, flat, session.box)) is None:
                self._warn_of_nan()
                return True
            if leads and own.probes:
                # Running statistics come from the average alone, which was evaluated last.
                replay.finish_recording()
            elif leads:
                replay.undo_statistics()
            if is_tested and self._is_repeated(batch, own):
                return False
            new = state.stochastic = update.state
            cost = flops + own.update_flops(flat)
            state.work.total += cost / flops
            if state.contest.observe(new.unseen_value, cost, _LEAST_STOCHASTIC, 0.0):
                state.current = state.current and replace(state.current, x=new.average)
            x = new.average if state.contest.stochastic_leads else held
            value = update.value if leads else held_value
            batch.model_state.keep(x, Gradient(update.gradient))
            state.shown = Shown(x, value, norm(update.gradient))
            solver.count_iteration(stochastic.NAME, CHANGING)
        return True

    def _is_repeated(self, batch: Batch, own: Stochastic) -> bool:
        """Whether this batch gives the last one's loss at the last one's point."""
        assert own.last_x is not None
        value = batch.value(own.last_x, is_trial=True)
        return not differs(value, own.last_value, 16 * self._session.parameters.eps)

    def _warn_of_nan(self) -> None:
        self._solver.state.checks.warn(
            "batch",
            "skips each batch whose loss or gradient is NaN or infinite, and has met one. Look "
            "for NaN in the data, or a log, sqrt or division at zero.",
            stacklevel=6,
        )
