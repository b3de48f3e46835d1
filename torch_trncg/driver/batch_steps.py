"""Steps on a closure: exact ones, or stochastic ones where `Batches` says so."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import torch

from ..auto.annealing import Annealing
from ..auto.contest import MOST_WIDTH, is_costly, is_equation
from ..budget import LimitReached, Limits
from ..closures.capture import Closure
from ..closures.chunked import Chunked
from ..closures.refusals import Accumulation
from ..objectives.trial_errors import is_numerical
from ..report import Status
from ..stochastic.guard import ALL_SKIPPED, MOST_SKIPPED
from ..units.sizes import FEW
from .batches import MANY_REPEATS, Trial
from .closure_updates import stochastic_step
from .lbfgs_options import LBFGSOptions
from .session import Session
from .side_calls import compare, try_step
from .solver import NotFinite, Solver
from .updates import warn_of_nan

# Whether a trial of exact steps is due is asked once in this many steps, since ranks must agree.
_TRIAL_INTERVAL = 8
# Noise ends exact steps once it has shortened them to this share. One halving may be chance.
_NOISY = 1 / 8
# Below the first of these shares of its first loss, a model needs the short steps of trained
# weights. Below the second even those would undo its precision, so exact steps go on.
_TRAINED, _PRECISE = 1e-2, 1e-6


class _NeedsStochasticStep(Exception):
    """Ends an exact step before its first move, since the data calls for a stochastic one."""


class BatchSteps:
    def __init__(self, session: Session, solver: Solver) -> None:
        self._session, self._solver = session, solver

    def step(self, closure: Closure, iterations: int, limits: Limits) -> Any:
        """Take a step of `TRNCG`, and return the closure's first result."""
        exact = partial(self._session.step, self._solver, closure, iterations, limits)
        self._step(closure, exact, limits, solves=iterations > 1 or isinstance(closure, Chunked))
        return self._session.returned

    def lbfgs_step(self, closure: Closure, options: LBFGSOptions) -> tuple[Any, float | None]:
        """Like `step`, and also the share of the budget that was used, or None if idle."""
        exact = partial(self._session.lbfgs_step, self._solver, closure, options)
        share = self._step(closure, exact, Limits(), solves=True)
        return self._session.returned, share

    def finish(self, closure: Closure, limits: Limits) -> None:
        """Do nothing, since a closure's report is complete after each step."""

    def _step(
        self, closure: Closure, exact: Callable[..., Any], limits: Limits, *, solves: bool
    ) -> Any:
        """`solves` says that the program asks each step to solve its loss, as LBFGS does."""
        session, solver, state = self._session, self._solver, self._solver.state
        solver.end_terms()
        may_open = not (solves or solver.expects_fixed_data) or solver.options.stochastic
        if not state.batches.is_on:
            state.batches.is_on = bool(solver.allows_batches and may_open and self._opens(closure))
        elif not solver.allows_batches or self._is_fixed(closure):
            solver.end_batches(session.start())
        if not state.batches.is_on:
            try:
                return self._exact_step(exact, solves=solves)
            except _NeedsStochasticStep:
                self._begin_batches()
        if limits.deadline < math.inf and session.any_rank(perf_counter() > limits.deadline):
            raise LimitReached(Status.MAX_TIME)
        with solver.history._timed():
            stochastic_step(session, solver, closure)
            self._try_exact_steps(closure)
        return 1.0

    def _opens(self, closure: Closure) -> bool:
        """Whether stochastic steps open the run. The loss seen here is the first of a test."""
        session, solver, state = self._session, self._solver, self._solver.state
        if session.refusal:
            return True
        if state.counts.iterations or state.method.start is not None or not self._has_matrices:
            return False
        compare(session, solver, closure)
        state.batches.is_testing = self._is_network and not solver.options.stochastic
        return self._is_network

    @property
    def _has_matrices(self) -> bool:
        return any(p.dim() > 1 for p in self._session.parameters.parameters)

    @property
    def _is_network(self) -> bool:
        """Whether this is a network, but not a physics-informed one, which gains from no batch."""
        cost = self._solver.state.work.gradient
        # Several matrices are a network too, of layers that the graph does not show.
        flat = self._session.parameters
        is_large = sum(p.dim() > 1 for p in flat.parameters) > 1 and flat.size > FEW
        return (cost.layered or is_large) and not is_equation(cost.differentiates, cost.width)

    def _is_fixed(self, closure: Closure) -> bool:
        """Now and then, evaluate the closures of successive steps at one point, and compare."""
        session, solver, state = self._session, self._solver, self._solver.state
        batches, iterations = state.batches, state.counts.iterations
        if solver.options.stochastic or solver.accumulates or session.refusal or batches.trial:
            return False
        if iterations < batches.test_at:
            return False
        state.current = state.current if batches.is_testing else None
        is_first = state.current is None
        try:
            compare(session, solver, closure, state.current.x if state.current else None)
        except Exception as error:
            # The last loss was defined at this point, so one that is not is another.
            if not is_numerical(error):
                raise
            batches.note_change(iterations)
            return False
        assert state.current is not None
        # A loss that is flat here, as a hinge can be, may be so on any batch.
        if state.changes or (batches.has_changed and not state.current.grad_norm):
            batches.note_change(iterations)
            return False
        batches.is_testing, batches.repeats = True, 0 if is_first else batches.repeats + 1
        return batches.is_fixed(is_trained=solver.stochastic.has_trained_weights)

    def _exact_step(self, exact: Callable[..., Any], *, solves: bool) -> Any:
        session, solver, state = self._session, self._solver, self._solver.state
        batches, last = state.batches, state.current
        if last is None and solver.allows_batches and not (state.counts.iterations or solves):
            batches.origin, batches.origin_loss = session.start(), math.nan
        elif last and batches.origin is not None and not torch.equal(session.start(), last.x):
            batches.origin = None

        def on_entry() -> None:
            batches.skipped = 0
            last_loss = last.value if last else math.nan
            if solver.allows_batches and self._calls_for_batches(last_loss, solves=solves):
                raise _NeedsStochasticStep

        try:
            return exact(on_entry=on_entry)
        except Accumulation:
            if solves or solver.expects_fixed_data or not solver.allows_batches:
                raise
            batches.origin = None
            raise _NeedsStochasticStep from None
        except NotFinite:
            if not (solver.keeps_changing or batches.trial):
                raise
        if (skipped := batches.skipped + 1) > MOST_SKIPPED:
            raise FloatingPointError(ALL_SKIPPED)
        batches.skipped = skipped
        return warn_of_nan(solver)

    def _calls_for_batches(self, last_loss: float, *, solves: bool) -> bool:
        """Whether the loss that exact steps have just been given is to get a stochastic one."""
        solver, state, loss = self._solver, self._solver.state, self._session.entry_value
        batches, has_changed = state.batches, state.changes > 0
        was_fixed = batches.repeats >= MANY_REPEATS or solver.expects_fixed_data
        is_stream = solver.keeps_changing or (has_changed and not batches.repeats)
        if has_changed:
            batches.note_change(state.counts.iterations)
        elif solver.expects_fixed_data:
            batches.repeats = MANY_REPEATS
        elif not math.isnan(last_loss):
            batches.repeats += 1
        if was_fixed and not has_changed:
            batches.origin = batches.trial = None
        if math.isnan(batches.origin_loss):
            batches.origin_loss = loss
        is_precise = 0 <= loss < _PRECISE * state.method.start_value
        if solver.keeps_changing and state.auto.annealing.fraction <= _NOISY and not is_precise:
            return True
        if batches.trial:
            batches.trial = batches.trial.after(loss, is_unseen=has_changed)
            return not batches.trial.is_ahead(state.work.total)
        if not self._is_network:
            # A loss that can be negative, such as a policy's, cannot show which steps are ahead.
            return is_stream and min(loss, last_loss) < 0 and not solves
        if solves:
            return bool(solver.options.stochastic)
        return solver.keeps_changing or (has_changed and not was_fixed)

    def _begin_batches(self) -> None:
        """Go on from the exact steps' point, unless this batch shows that they have not gained."""
        session, solver, batches = self._session, self._solver, self._solver.state.batches
        if batches.origin is not None and not 0 < 2 * session.entry_value < batches.origin_loss:
            session.parameters.load(batches.origin)
        elif solver.state.counts.iterations:
            has_fallen = 0 <= session.entry_value < _TRAINED * solver.state.method.start_value
            is_at_noise = solver.state.auto.annealing.fraction <= _NOISY
            solver.stochastic.restart(is_trained=has_fallen or is_at_noise)
            batches.first_loss, batches.tried_at = 0.0, solver.state.work.total
        batches.is_on, batches.origin, batches.trial = True, None, None
        batches.note_change(solver.state.counts.iterations)

    def _try_exact_steps(self, closure: Closure) -> None:
        """Take an exact step from a point of its own, which the model gets only if it wins."""
        session, solver, state = self._session, self._solver, self._solver.state
        batches, cost = state.batches, state.work.gradient
        if not batches.trial:
            is_cheap = cost.width <= MOST_WIDTH and not (is_costly(cost) or session.refusal)
            is_free = not (batches.is_testing or solver.accumulates)
            if state.counts.iterations % _TRIAL_INTERVAL or not (is_cheap and is_free):
                return
            if session.any_rank(not batches.deserves_trial(state.work.total)):
                return
            level, batches.tried_at = session.mean_over_ranks(batches.level), state.work.total
            batches.trial = Trial(session.start(), level, state.work.total, level)
            state.current, state.auto.annealing = None, Annealing()
        trial = batches.trial
        try:
            x = try_step(session, solver, closure, trial.x)
        except Exception as error:
            # Stochastic steps go on with a batch or a model that exact ones refuse.
            if not is_numerical(error):
                raise
            batches.trial = None
            return
        trial = replace(trial.after(session.entry_value, is_unseen=state.changes > 0), x=x)
        if trial.has_won(state.work.total):
            batches.is_on = False
            session.parameters.load(x)
        batches.trial = None if batches.is_on and trial.has_lost(state.work.total) else trial
