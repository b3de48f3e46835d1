"""Move one parameter at a time, as far as it takes for the loss to respond.

Derivatives at one point cannot tell a minimum from a plateau, or from a parameter whose scale is
far larger than its value. This search assumes no scale.
"""

import math
import struct
from dataclasses import dataclass

from ..methods.drift import SIGNIFICANT
from ..objectives.axes import change_at, positions_from
from ..objectives.differences import measure_noise
from ..objectives.point import Point
from ..report import PLATEAU
from ..units.sizes import singles


@dataclass(frozen=True)
class Plateau:
    name: str
    position: float

    def __str__(self) -> str:
        return PLATEAU.format(name=self.name, position=self.position)


def significant_change(point: Point) -> float:
    return SIGNIFICANT * max(measure_noise(point), 4 * point.objective.eps * abs(point.value))


def search_axes(point: Point, significant: float) -> Point | Plateau | None:
    """A significantly lower point, or else the first axis that is flat on just one side."""
    # A network's saturated units are flat too, and are no fault.
    start, plateau, layered = point, None, point.objective.budget.work.gradient.layered
    for index in _axes(point):
        sides = [_first_response(point, index, side, significant) for side in (1, -1)]
        (position, change), other = sorted(sides, key=lambda pair: pair[1])
        if change < 0:
            point = _descend(point, index, position, change) or point
        elif change == 0 < other[1] and not (plateau or layered or 0 <= point.value <= significant):
            plateau = _plateau(point, index, position, *other)
    return plateau if point is start else point


def _axes(point: Point) -> list[int]:
    """The axes to search: small tensors' entries, and outside a network those of unusual size."""
    budget, sizes, alone = point.objective.budget, point.x.abs(), singles(point.objective.sizes)
    if budget.work.gradient.layered:
        return alone
    unusual = ~((sizes / sizes.median()).log10().abs() < 3)
    return sorted({*alone, *unusual.nonzero()[: int(budget.setup_allowance), 0].tolist()})


def _first_response(point: Point, index: int, side: int, least: float) -> tuple[float, float]:
    """The nearest position on this side where the loss changes by `least`, and that change.

    If there is none, the change is 0 and the position is where the flat stretch ends.
    """
    x, slope = float(point.x[index]), abs(float(point.derivative.vector[index]))
    first = min(4 * least / slope if slope else math.inf, abs(x) / 100)
    flat = x
    for position in positions_from(point, index, side, first):
        if position is None:
            return flat, 0.0
        if not abs(change := change_at(point, index, position)) <= least:
            break
        flat = position
    else:
        return side * math.inf, 0.0
    # A fall may lie between a flat position and a steep rise. Floats have 64 bits to bisect.
    for _ in range(0 if flat == x else 64):
        if change < 100 * least or (middle := _halfway(flat, position)) in (flat, position):
            break
        if abs(between := change_at(point, index, middle)) <= least:
            flat = middle
        else:
            position, change = middle, between
    if math.isfinite(change):
        return position, change
    # The edge of the domain ends the stretch as a bound does. An overflow far away does not.
    return flat if abs(position - x) <= 2 * abs(x) else side * math.inf, 0.0


def _plateau(point: Point, index: int, end: float, position: float, rise: float) -> Plateau | None:
    """The plateau, if the axis is flat from here to `end` and rises steeply on the other side.

    A minimum just inside a bound looks the same, but its rise grows only as a low power.
    """
    x = float(point.x[index])
    flat = math.isinf(end) or (
        end != x and not change_at(point, index, 2 * position - x) < 1e3 * rise
    )
    if flat and _has_slope(_moved(point, index, position), index):
        return Plateau(point.objective.name_of(index), x)
    return None


def _descend(point: Point, index: int, position: float, change: float) -> Point | None:
    """Go on while the loss falls. None if the fall is noise, or the gradient does not show it."""
    x = float(point.x[index])
    for further in positions_from(
        point, index, 1 if position > x else -1, 4 * abs(position - x), 4
    ):
        if further is None or not -math.inf < (lower := change_at(point, index, further)) < change:
            break
        position, change = further, lower
    trial = _moved(point, index, position)
    # A parameter that cancels out of the loss adds its own rounding to it, once it is large.
    if not (trial.is_valid and point.value - trial.value > significant_change(trial)):
        return None
    if not point.objective.has_gradient:
        return trial
    nearer = (_moved(point, index, x + (position - x) * share) for share in (1, 0.5))
    return trial if _has_slope(point, index) or any(_has_slope(p, index) for p in nearer) else None


def _has_slope(point: Point, index: int) -> bool:
    """Whether this partial derivative is nonzero. A masked entry's is zero everywhere."""
    return bool(point.derivative.vector[index].abs() > 0)


def _moved(point: Point, index: int, position: float) -> Point:
    x = point.x.clone()
    x[index] = position
    return point.moved_to(x)


def _halfway(a: float, b: float) -> float:
    """The middle float between a and b: their mean if close, and else their geometric mean."""
    bits = [
        int(math.copysign(1, v)) * struct.unpack("q", struct.pack("d", abs(v)))[0] for v in (a, b)
    ]
    middle = sum(bits) // 2
    return math.copysign(struct.unpack("d", struct.pack("q", abs(middle)))[0], middle)
