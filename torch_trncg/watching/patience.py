"""When a held-out value has clearly stopped falling."""

import math
from collections import deque

# A run goes on past its last gain for at least this many iterations, and for this many times those
# that it took to get there.
_SHORT_WAIT = 25, 2
# A physics-informed value often rises for a long while before it falls far. So the wait is this
# where there is a sign of that.
_LONG_WAIT = 100, 4
# The signs: the value has not yet halved, the training loss has since fallen this many times over,
# or the value is lower than this many iterations ago.
_LOSS_RATIO, _TREND = 3, 5
# A gain of less than this share of what is left, or of the fall so far, is no reason to wait anew.
_SLIGHT = 1e-4


class Patience:
    """The rule for an early stop. It sees one value for each iteration, the start's first."""

    def __init__(self) -> None:
        self.best = self._level = math.inf
        self._first = self._loss = self._loss_at_gain = math.nan
        self._count, self._gained_at = -1, 0
        self._recent: deque[float] = deque(maxlen=_TREND + 1)

    def improves(self, value: float, training_loss: float) -> bool:
        """Record a value, and say if it is the best. A tie goes to the later, and NaN loses."""
        self._count, self._loss = self._count + 1, abs(training_loss)
        self._recent.append(value)
        self._first = self._first if math.isfinite(self._first) else value
        if value < self._level - self._slight(value):
            self._level, self._gained_at, self._loss_at_gain = value, self._count, self._loss
        if better := value <= self.best:
            self.best = value
        return better

    @property
    def exhausted(self) -> bool:
        then, now = self._recent[0], self._recent[-1]
        may_fall = (
            self._first - self.best < abs(self._first) / 2
            or self._loss < self._loss_at_gain / _LOSS_RATIO
            or now < then - 100 * self._slight(now)
        )
        least, multiple = _LONG_WAIT if may_fall else _SHORT_WAIT
        return self._count - self._gained_at > max(least, multiple * self._gained_at)

    def _slight(self, value: float) -> float:
        return _SLIGHT * min(abs(value), abs(self._first - value))
