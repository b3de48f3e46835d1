"""The function along one parameter's axis at a time."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from ..units.axis_scales import AxisScales, measure_axis
from ..units.sizes import magnitudes, singles
from .point import Point

# No axis is measured without this many calls to spare for each.
_CALLS_AN_AXIS = 16
# Scales are sought from the reciprocal of this up to it.
_WIDEST = 1e35


def change_at(point: Point, index: int, position: float) -> float:
    """How the value changes when one entry moves to this position, or to its bound."""
    objective, x = point.objective, point.x.clone()
    objective.budget.check_time()
    objective.budget.require_calls(1)
    x[index] = position if abs(position) <= torch.finfo(x.dtype).max else position * math.inf
    return objective.value_at(objective.box.project(x) if objective.box else x) - point.own_value


def positions_from(
    point: Point, index: int, side: int, first: float, growth: float = 1e3
) -> Iterator[float | None]:
    """Positions ever further to one side, over every scale. After a bound comes None."""
    x, info, box = float(point.x[index]), torch.finfo(point.x.dtype), point.objective.box
    end = float((box.upper if side > 0 else box.lower)[index]) if box else side * math.inf
    offset = max(first, 2 * info.eps * abs(x), info.tiny) if first else 1 / _WIDEST
    while offset < min(_WIDEST * max(abs(x), 1), info.max / 4):
        if side * (x + side * offset - end) >= 0:
            yield from (end, None) if end != x else (None,)
            return
        yield x + side * offset
        # Skip the offsets that are too small to be a parameter's scale.
        offset = max(offset * growth, 1 / _WIDEST)


def feasible_interval(point: Point, index: int) -> tuple[float, float]:
    """The least and the greatest offset within the bounds."""
    if (box := point.objective.box) is None:
        return -math.inf, math.inf
    position = float(point.x[index])
    return float(box.lower[index]) - position, float(box.upper[index]) - position


def lengths_at(point: Point, *, afresh: bool = False) -> Tensor:
    """How far each entry can move before the function is no longer near its parabola."""
    objective, last, x = point.objective, point.objective.axis_scales, point.x
    if last and (last.x is x or (not afresh and last.covers(x))):
        return last.lengths
    alone = singles(objective.sizes, objective.most_measured_axes)
    if objective.budget.calls_left < _CALLS_AN_AXIS * len(alone):
        return magnitudes(x, [])
    lengths, axes = magnitudes(x, alone), []
    for index, position, guess in zip(
        alone, x[alone].tolist(), lengths[alone].tolist(), strict=True
    ):
        difference = partial(_difference, point, index, *feasible_interval(point, index))
        guess = _responsive(point, index, guess)
        axes.append(measure_axis(difference, position, point.value, guess, objective.eps))
    lengths[alone] = lengths.new_tensor([axis.length for axis in axes])
    objective.axis_scales = AxisScales(x, point.value, lengths, axes)
    return lengths


def _responsive(point: Point, index: int, guess: float) -> float:
    """The guess, or else the first larger offset at which the value changes noticeably."""
    least, most = feasible_interval(point, index)
    x, noticeable = float(point.x[index]), math.sqrt(point.objective.eps) * abs(point.own_value)
    for position in positions_from(point, index, 1 if most >= -least else -1, guess):
        if position is None or not abs(change_at(point, index, position)) <= noticeable:
            return guess if position is None else max(abs(position - x), guess)
    return guess


def _difference(point: Point, index: int, least: float, most: float, spacing: float) -> float:
    """A second difference, one-sided beside a bound."""
    position = float(point.x[index])

    def change(offset: float) -> float:
        return change_at(point, index, position + offset)

    if spacing <= min(-least, most):
        return change(spacing) + change(-spacing)
    if 2 * spacing > max(-least, most):
        return math.inf if least < most else 0.0
    side = spacing if most > -least else -spacing
    return change(2 * side) - 2 * change(side)
