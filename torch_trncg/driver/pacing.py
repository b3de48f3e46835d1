"""A step as LBFGS's users know it: a budget of work, and two tolerances that end it early."""

import math
from dataclasses import dataclass

from ..auto.stages.state import Terms
from ..ledger import CALL, STREAMED, Ledger
from ..objectives.base import Point

DEFAULT_GRAD, DEFAULT_CHANGE = 1e-7, 1e-9
# A step may do this much more work than LBFGS's would. Closure calls still keep to `max_eval`.
_GENEROSITY = 1.4
# In flops, a few milliseconds: a script that makes hundreds of optimizers pays it for each.
_ALLOWANCE = 2e8
# A line search takes about this many evaluations.
_SEARCH = 1.1
# LBFGS's default tolerances are absolute, and stop many fits that have digits to gain. Once they
# are met the run goes on for this share of its work, or for the second in the dense stage, which
# is then far ahead.
_OVERTIME, _DENSE_OVERTIME = 0.25, 1.5
# Tolerances were met by chance if the loss then falls this many times faster than they ask.
_FLUKE = 100


@dataclass(frozen=True)
class Budget:
    """LBFGS's options."""

    max_iter: float
    max_eval: float
    tolerance_grad: float
    tolerance_change: float
    history_size: int
    searches: bool

    @property
    def evaluations(self) -> float:
        """About how many LBFGS makes in a step that its tolerances do not end."""
        if self.searches:
            return min(1 + _SEARCH * self.max_iter, self.max_eval + 1)
        return max(min(self.max_iter, self.max_eval), 1)

    @property
    def iterations(self) -> float:
        return max((self.evaluations - 1) / _SEARCH if self.searches else self.evaluations, 1)


@dataclass
class Pace:
    """What one such step leaves to the next. Work is in gradients."""

    credit: float = 0.0
    # The work on the present loss, and what it was when the tolerances were first met.
    work: float = 0.0
    met_at: float | None = None
    met_value: float = 0.0
    # The iterations that LBFGS would have made by now.
    iterations: float = 0.0
    # How many steps in a row have had nothing to do.
    idle: int = 0
    # Those that `met_at` refers to.
    tolerances: tuple[float, ...] = ()


class Pacer:
    """Says how long one step goes on."""

    def __init__(self, budget: Budget, pace: Pace, ledger: Ledger, point: Point) -> None:
        self._budget, self._pace, self._objective = budget, pace, point.objective
        history = min(pace.iterations + budget.iterations / 2, budget.history_size)
        # LBFGS's two loops make five calls for each pair, and read it twice.
        self._algebra = 40 * CALL + history * (2.5 * CALL + STREAMED * point.x.nbytes / 2)
        overhead = ledger.overhead(self._algebra)
        self.grant = _GENEROSITY * (
            ledger.price.plain * budget.evaluations + overhead * budget.iterations
        )
        self._free = ledger.free(_ALLOWANCE)
        # The first evaluation is this step's work too.
        self._start = self._objective.work - ledger.price.plain
        self._booked = self._start
        self.in_debt = pace.credit + self.grant < self.grant / 4
        self.dense = self.ordered_to_stop = False
        pace.credit += self.grant

    @property
    def terms(self) -> Terms:
        history, late = self._budget.history_size, self._pace.met_at is not None
        return Terms(_ALLOWANCE, True, self.in_debt, history, self._algebra, self.goes_on, late)

    @property
    def share_used(self) -> float:
        return (self._objective.work - self._start) / self.grant

    @property
    def settled(self) -> bool:
        pace = self._pace
        if self.ordered_to_stop or pace.met_at is None:
            return self.ordered_to_stop
        overtime = _DENSE_OVERTIME if self.dense else _OVERTIME
        return pace.work > (1 + overtime) * pace.met_at + self._free

    @property
    def exhausted(self) -> bool:
        return self._pace.credit <= 0 or self._objective.calls_left < (3 if self.dense else 1)

    def goes_on(self, before: Point, after: Point) -> bool:
        self.note(before, after)
        self._objective.must_move = False
        return not (self.settled or self.exhausted)

    def note(self, before: Point | None, after: Point) -> None:
        """Book the work so far, and apply LBFGS's tests to a move, or to the point at entry."""
        budget, pace = self._budget, self._pace
        work, self._booked = self._objective.work - self._booked, self._objective.work
        pace.credit -= work
        pace.work += work
        # The largest entry is at least the root mean square, so it seldom has to be found.
        flat = after.grad_norm <= budget.tolerance_grad * math.sqrt(len(after.x))
        flat = flat and float(after.gradient.abs().max()) <= budget.tolerance_grad
        change = math.inf if before is None else before.value - after.value
        least = max(budget.tolerance_change, self._objective.eps * abs(after.value))
        if pace.met_at is None:
            # A dense step does the work of many of LBFGS's, and is judged by its gain for each.
            if flat or change <= least * (max(work, 1) if self.dense else 1):
                pace.met_at, pace.met_value = pace.work, after.value
        elif not flat and pace.met_value - after.value > _FLUKE * least * max(
            pace.work - pace.met_at, 1
        ):
            pace.met_at = None
        # A tolerance looser than the default is a wish to stop early.
        self.ordered_to_stop |= flat and budget.tolerance_grad > DEFAULT_GRAD
        self.ordered_to_stop |= DEFAULT_CHANGE < budget.tolerance_change >= change

    def close(self) -> None:
        """Credit that was not used is kept only up to the work done: LBFGS may have stopped too."""
        pace = self._pace
        pace.iterations += self._budget.iterations * min(self.share_used, 1)
        pace.credit = min(pace.credit, pace.work)
