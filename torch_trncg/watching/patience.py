"""When a held-out value has clearly stopped falling."""

import math
from dataclasses import dataclass

# A run goes on past its best point for this many times the iterations that it took to get there,
# and never few: a physics-informed loss often rises for a long while before it falls far.
_PATIENCE, _LEAST_WAIT = 2, 60
# A gain of less than this share of what is left, or of the fall so far, is no reason to wait anew.
_SLIGHT = 1e-4


@dataclass
class Patience:
    """It sees one value for each iteration, the start's first."""

    best: float = math.inf
    best_at: int = 0
    count: int = -1
    _first: float = math.nan
    _level: float = math.inf
    _gained_at: int = 0

    def improves(self, value: float) -> bool:
        """Of equal values the later is better, since its training loss is lower. NaN never is."""
        self.count += 1
        self._first = self._first if math.isfinite(self._first) else value
        if value < self._level - _SLIGHT * min(abs(value), abs(self._first - value)):
            self._level, self._gained_at = value, self.count
        if better := value <= self.best:
            self.best, self.best_at = value, self.count
        return better

    @property
    def exhausted(self) -> bool:
        return self.count - self._gained_at > max(_LEAST_WAIT, _PATIENCE * self._gained_at)
