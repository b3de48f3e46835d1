"""Measure a function along one axis: the distance over which it bends, and its real rounding.

Second differences at two spacings agree only where neither rounding nor bending spoils them, so a
ladder of spacings finds the best (after Gill, Murray, Saunders and Wright, 1983).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

# No simple ratio, so that two differences of a few ulps cannot agree by chance.
_RATIO = 4.3
_MOST_RUNGS = 26
# Differences that agree this well are in the range where the function is a parabola.
_RESOLVED = 0.02
# How many rungs without improvement end the search in one direction.
_PATIENCE = 2


@dataclass(frozen=True)
class Axis:
    length: float
    # The rounding that was seen in the values, and the relative error of the best difference.
    noise: float = 0.0
    error: float = 0.0


@dataclass(frozen=True)
class Survey:
    """What was measured at one point. Entries with no axis have their magnitudes as lengths."""

    x: Tensor
    value: float
    lengths: Tensor
    axes: Sequence[Axis]

    def covers(self, x: Tensor) -> bool:
        return float(((x - self.x) / self.lengths).abs().max()) < 0.5

    def noise_at(self, value: float) -> float:
        noise = max((axis.noise for axis in self.axes), default=0.0)
        return noise * min(abs(value / self.value), 1.0) if self.value else noise

    @property
    def error(self) -> float:
        return max((axis.error for axis in self.axes if axis.noise), default=0.0)


def survey_axis(
    bend: Callable[[float], float], position: float, value: float, guess: float, eps: float
) -> Axis:
    """`bend(t)` is the second difference at a spacing of t, for the entry at this position."""
    ladder = _Ladder(bend, position, value, 2 * eps**0.25 * guess, eps)
    good = min(30 * math.sqrt(eps), _RESOLVED)
    best, blurred = 0, abs(ladder.bend(0)) <= 1e-3 * abs(value)
    for direction in (1, -1) if blurred else (-1, 1):
        misses = 0
        for rung in range(direction, direction * _MOST_RUNGS, direction):
            if ladder.error(best) <= good or misses == _PATIENCE or ladder.ends(rung, direction):
                break
            if ladder.error(rung) < 0.7 * ladder.error(best):
                best, misses = rung, 0
            elif ladder.error(best) < _RESOLVED or ladder.is_far(rung, direction):
                misses += 1
    if not ladder.error(best) < _RESOLVED:
        # No parabola shows. If the function bends all the same, a short step errs the least.
        steep = ladder.lowest_steep(math.sqrt(eps) * abs(value), math.sqrt(eps) * abs(position))
        return Axis(guess * _RATIO**steep)
    return Axis(ladder.spacing(best) / (2 * eps**0.25), ladder.noise(best), ladder.error(best))


class _Ladder:
    def __init__(
        self,
        bend: Callable[[float], float],
        position: float,
        value: float,
        first: float,
        eps: float,
    ) -> None:
        self._bend, self._value, self._first = bend, abs(value), first
        self._ulp, self._rounding = 2 * math.ulp(position) * (eps / math.ulp(1)), eps * abs(value)
        self._bends: dict[int, float] = {}

    def spacing(self, rung: int) -> float:
        """A whole number of ulps, so that the entry moves by just this much."""
        spacing = self._first * _RATIO**rung
        return spacing - math.remainder(spacing, self._ulp)

    def bend(self, rung: int) -> float:
        if rung not in self._bends:
            spacing = self.spacing(rung)
            self._bends[rung] = self._bend(spacing) if spacing else 0.0
        return self._bends[rung]

    def error(self, rung: int) -> float:
        """Of this rung's second difference, by the one below it."""
        bend = self.bend(rung)
        if not (0 < abs(bend) < math.inf and self.spacing(rung - 1)):
            return math.inf
        lower = self.bend(rung - 1) * (self.spacing(rung) / self.spacing(rung - 1)) ** 2
        error = (abs(bend - lower) + _RATIO**2 * self._rounding) / abs(bend)
        return error if error < math.inf else math.inf

    def ends(self, rung: int, direction: int) -> bool:
        last = self.bend(rung - direction)
        return not last if direction < 0 else not math.isfinite(last)

    def is_far(self, rung: int, direction: int) -> bool:
        return direction > 0 and abs(self.bend(rung)) > self._value

    def lowest_steep(self, least_bend: float, least_spacing: float) -> int:
        steep = (rung for rung, bend in self._bends.items() if not abs(bend) <= least_bend)
        return min([0, *(rung for rung in steep if self.spacing(rung) > least_spacing)])

    def noise(self, best: int) -> float:
        """What the lower rungs miss of the parabola, if rounding is what drove the search up."""
        curvature = self.bend(best) / self.spacing(best) ** 2
        lower = [rung for rung in self._bends if rung < best - 1 and best > 0]
        misses = [abs(self.bend(rung) - curvature * self.spacing(rung) ** 2) for rung in lower]
        return max(filter(math.isfinite, misses), default=0.0)
