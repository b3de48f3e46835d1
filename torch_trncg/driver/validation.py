"""Watch a held-out value during a run, and end at the point where it was least."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from torch import Tensor

from ..closures.capture import Closure
from ..report import FINAL, Status
from ..watching.patience import Patience
from .session import Session
from .solver import Solver
from .state import State, snapshot

Validate = Callable[[], object]

AT_THE_BEST = (
    "The parameters are those of iteration {}, where validate gave its least value, {:.6g}."
)
NO_VALUE = "validate gave only NaN, so the parameters are the last ones."


@dataclass(frozen=True)
class _Checkpoint:
    state: State
    x: Tensor | None
    restore_buffers: Callable[[], None]


class Validation:
    """Keeps the best point by `validate`. With no session, only the solver's state is put back."""

    def __init__(
        self, validate: Validate, solver: Solver, session: Callable[[], Session] | None = None
    ) -> None:
        if not callable(validate):
            raise TypeError(f"validate must be a function of no arguments; got {validate!r}.")
        self._validate, self._solver, self._session = validate, solver, session
        self._patience = Patience()
        self._best: _Checkpoint | None = None
        self._ran_out, self._seen_at = False, -1

    def begin(self, closure: Closure | None) -> None:
        """Validate the start, which may be the best point, as when a model is trained further.

        A closure is called once, to find the buffers of the modules that it runs.
        """
        assert self._session is not None
        session = self._session()
        if closure is not None and not (
            self._solver.state.shown or self._solver.state.batches.is_on
        ):
            with session.entered(self._solver, closure, session.group):
                pass
        session.parameters.load(session.start())
        self.observe()

    def observe(self) -> bool:
        """Validate the current point, and return whether the run should stop."""
        session, state = self._session and self._session(), self._solver.state
        if state.counts.iterations == self._seen_at:
            return False
        self._seen_at = state.counts.iterations
        value = _number(self._validate())
        value = session.mean_over_ranks(value) if session else value
        self._solver.history._note_held_out(state.counts.iterations, value)
        if self._patience.improves(value, self._solver.report().loss):
            x, restore = (
                (session.start(), session.buffers_now()) if session else (None, lambda: None)
            )
            self._best = _Checkpoint(snapshot(state), x, restore)
        self._ran_out = self._patience.exhausted
        return self._ran_out

    def finish(self) -> None:
        """Go back to the best point. The counts keep the work that was done after it."""
        solver, best = self._solver, self._best
        now = solver.state
        status = Status.EARLY_STOP if self._ran_out and not solver.done else now.status
        if best is None:
            solver.stop(status, f"{now.detail} {NO_VALUE}".strip())
            return
        detail = AT_THE_BEST.format(best.state.counts.iterations, self._patience.best)
        best.restore_buffers()
        if best.state.counts.iterations == now.counts.iterations:
            solver.stop(status, f"{now.detail} {detail}".strip())
            return
        solver.state = replace(best.state, counts=now.counts, work=now.work, checks=now.checks)
        # A final status was of another point.
        solver.stop(Status.EARLY_STOP if status in FINAL else status, detail)
        if self._session and best.x is not None:
            parameters = self._session().parameters
            parameters.load(best.x)
            if current := best.state.current:
                parameters.leave_gradient(current.gradient.times(solver.options.sign))


def _number(value: object) -> float:
    if isinstance(value, Tensor | np.ndarray) and np.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"validate must return one number, lower being better; got {value!r}.")
    return float(value)
