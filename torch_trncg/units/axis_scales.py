"""Measure a function along one axis: the distance over which it is a parabola, and its noise.

Second differences at two spacings agree only where both rounding and truncation are small, so a
geometric series of spacings finds the best (after Gill, Murray, Saunders and Wright, 1983).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

# The ratio of successive spacings. It is no simple one, so that differences of a few ulps cannot
# agree by chance.
_RATIO = 4.3
_MOST_LEVELS = 26
# Differences that agree this well are in the range where the function is a parabola.
_RESOLVED = 0.02
# How many levels without improvement end the search in one direction.
_PATIENCE = 2


@dataclass(frozen=True)
class Axis:
    length: float
    # The rounding that was seen in the values, and the relative error of the best difference.
    noise: float = 0.0
    error: float = 0.0


@dataclass(frozen=True)
class AxisScales:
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


def measure_axis(
    difference: Callable[[float], float], position: float, value: float, guess: float, eps: float
) -> Axis:
    """Measure one axis, where `difference(t)` is the second difference at a spacing of t."""
    differences = _SecondDifferences(difference, position, value, 2 * eps**0.25 * guess, eps)
    good = min(30 * math.sqrt(eps), _RESOLVED)
    best, is_small = 0, abs(differences.difference(0)) <= 1e-3 * abs(value)
    for direction in (1, -1) if is_small else (-1, 1):
        misses = 0
        for level in range(direction, direction * _MOST_LEVELS, direction):
            if (
                differences.error(best) <= good
                or misses == _PATIENCE
                or differences.ends(level, direction)
            ):
                break
            if differences.error(level) < 0.7 * differences.error(best):
                best, misses = level, 0
            elif differences.error(best) < _RESOLVED or differences.is_far(level, direction):
                misses += 1
    if not differences.error(best) < _RESOLVED:
        # No parabola shows. If the function is curved all the same, a short step errs the least.
        steep = differences.lowest_steep(
            math.sqrt(eps) * abs(value), math.sqrt(eps) * abs(position)
        )
        return Axis(guess * _RATIO**steep)
    return Axis(
        differences.spacing(best) / (2 * eps**0.25),
        differences.noise(best),
        differences.error(best),
    )


class _SecondDifferences:
    def __init__(
        self,
        difference: Callable[[float], float],
        position: float,
        value: float,
        first: float,
        eps: float,
    ) -> None:
        self._difference, self._value, self._first = difference, abs(value), first
        self._ulp, self._rounding = 2 * math.ulp(position) * (eps / math.ulp(1)), eps * abs(value)
        self._known: dict[int, float] = {}

    def spacing(self, level: int) -> float:
        """This level's spacing, in whole ulps so that the entry moves by exactly that much."""
        spacing = self._first * _RATIO**level
        return spacing - math.remainder(spacing, self._ulp)

    def difference(self, level: int) -> float:
        if level not in self._known:
            spacing = self.spacing(level)
            self._known[level] = self._difference(spacing) if spacing else 0.0
        return self._known[level]

    def error(self, level: int) -> float:
        """The error of this level's second difference, judged by the level below it."""
        difference = self.difference(level)
        if not (0 < abs(difference) < math.inf and self.spacing(level - 1)):
            return math.inf
        lower = self.difference(level - 1) * (self.spacing(level) / self.spacing(level - 1)) ** 2
        error = (abs(difference - lower) + _RATIO**2 * self._rounding) / abs(difference)
        return error if error < math.inf else math.inf

    def ends(self, level: int, direction: int) -> bool:
        last = self.difference(level - direction)
        return not last if direction < 0 else not math.isfinite(last)

    def is_far(self, level: int, direction: int) -> bool:
        return direction > 0 and abs(self.difference(level)) > self._value

    def lowest_steep(self, least_difference: float, least_spacing: float) -> int:
        steep = (
            level
            for level, difference in self._known.items()
            if not abs(difference) <= least_difference
        )
        return min([0, *(level for level in steep if self.spacing(level) > least_spacing)])

    def noise(self, best: int) -> float:
        """What the lower levels miss of the parabola, if rounding is what drove the search up."""
        difference, spacing = self.difference(best), self.spacing(best)
        lower = [level for level in self._known if level < best - 1 and best > 0]
        misses = [
            abs(self.difference(level) - difference * (self.spacing(level) / spacing) ** 2)
            for level in lower
        ]
        return max(filter(math.isfinite, misses), default=0.0)
