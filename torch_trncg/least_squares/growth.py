"""How many rows each term gets. The rule sees only numbers, which are the same on every rank.

If a step gained too little of its fall in log(loss) on unseen rows, it was overfitting the sample,
and the terms that lagged most for their cost grow. A loss that stays level on both, as on a
plateau, is no reason to grow.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import mul

GROWTH = 1.4
# The share of the sample's fall that the pool must get. Growth about doubles a step's cost.
_LEAST_POOL_SHARE = 0.15
# A sample counts as a gain if the loss on new rows has fallen by this share.
_GAIN = 0.05


@dataclass(frozen=True)
class Progress:
    """One term's weighted value before a step and after it, on its sample and on a new pool."""

    sample_before: float
    sample: float
    pool_before: float
    pool: float
    # The arithmetic of one gradient on the sample's rows.
    flops: float


def should_grow(terms: Sequence[Progress]) -> list[bool]:
    """Which samples should grow."""
    before = sum(t.sample_before for t in terms)
    left = sum(t.sample for t in terms) / before if before else 1.0
    if sum(t.pool for t in terms) <= sum(t.pool_before for t in terms) * left**_LEAST_POOL_SHARE:
        return [False] * len(terms)
    lags = [
        (t.pool - t.pool_before * t.sample / (t.sample_before or math.inf)) / (t.flops or math.inf)
        for t in terms
    ]
    return [not lag < max(lags) / 3 for lag in lags]


@dataclass(frozen=True)
class Trend:
    """How the loss on new rows has fallen, in samples that gained and samples that failed."""

    # Each term's value at the last gain, and the overfitted samples until then and since.
    best: tuple[float, ...] = ()
    failures_before: int = 0
    failures: int = 0

    @property
    def has_slowed(self) -> bool:
        """Whether the failures since the last gain have reached half of those before it."""
        return self.failures >= self.failures_before // 2

    def has_stopped(self, patience: int) -> bool:
        """Whether the failures since the last gain exceed the patience, and those before it."""
        return self.failures > max(patience, self.failures_before)

    def after(self, values: Sequence[float], weights: Sequence[float], *, failed: bool) -> "Trend":
        """The trend after these values. Old and new ones get the same weights, the present."""
        now = sum(map(mul, weights, values))
        best = sum(map(mul, weights, self.best))
        if not self.best or now < (1 - _GAIN) * best:
            return Trend(tuple(values), self.failures_before + self.failures + failed)
        return replace(self, failures=self.failures + failed)
