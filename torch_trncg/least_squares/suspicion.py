"""Measure how far a differential equation is from holding, at points that the steps have not seen.

The imbalance is the mean size of the residual over that of the equation's derivative terms. In a
true solution those cancel to many digits. A false one leaves it through a thin layer, whose
residual may be tiny but is as large as the derivatives there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..errors import is_out_of_memory
from .between import NEIGHBOURS, between, has_data, points_of
from .derivatives import Mass, Meter, coefficients, is_sum_of_derivatives, joined, masses
from .objective import TermsObjective
from .sample import Sample, TermSample
from .scales import advice_on_scales
from .subset import Subset
from .terms import NamedTerm, Rows

# The most new points that are looked at, and the rows on which the form of a term is read.
_POINTS, _FEW = 4096, 64
# There is a gap if the mean square between fixed points is this many times that on them.
_GAP = 100.0
# A thin layer is `_LAYER` of the points, if they hold over `_MOST` of the mean square.
_LAYER, _MOST = 0.1, 0.6
# The imbalance that a solution may have. Errors grow at an unstable state, and in pseudo-time all
# beyond a small residual is false. Other solutions may have singular corners, or noisy data.
_IN_PHASE, _IN_TIME, _OTHERWISE, _WITH_DATA = 0.002, 0.01, 0.1, 0.5
# The same between fixed points. A source that is read from a table is inexact between all of them.
_THIN_GAP, _WIDE_GAP = 0.002, 0.2
# Derivatives count as at least this share of the first residual, since a solution may be constant.
_LEAST_SIZE = 1e-4
# A badly scaled problem counts as solved once its residuals are below this share of the first.
_SOLVED = 1e-3


@dataclass(frozen=True)
class Finding:
    """What new points show of one equation. All ranks have the same figures."""

    name: str
    imbalance: float
    # Whether the imbalance is too large for a solution.
    fails: bool
    # Whether it holds far better on its fixed points, and whether it can take points between them.
    has_gap: bool
    can_fill: bool
    # The point with the largest residual.
    where: str
    # Each term's M, if the equation is one in time that can have unstable states.
    masses: tuple[Mass, ...]
    # What to rescale, if the network's numbers are far from 1 and the problem is unsolved.
    scales: str = ""


def examine(
    objective: TermsObjective, sample: Sample, values: Sequence[float], x: Tensor, start: Tensor
) -> Finding | None:
    """The finding for the equation that holds least at x, or None if no term is an equation.

    Conditions take derivatives too. The equations are the terms whose points vary in the most
    coordinates, and among those the ones with the most derivatives.
    """
    evaluator, terms = objective.evaluator, objective.terms

    def few_rows(term: NamedTerm, own: TermSample) -> Rows:
        home, counts = evaluator.parameters.home, term.weight and own.cost.derivatives
        return Subset.of(term, _FEW, home).rows(term, home) if counts else ()

    rows = evaluator.run(lambda: [*map(few_rows, terms, sample.terms)], 0)
    dimensions = evaluator.mean([*map(_dimension, rows)])
    if not max(dimensions):
        return None
    rows = [own if d == max(dimensions) else () for own, d in zip(rows, dimensions, strict=True)]
    orders = [own.cost.derivatives * bool(few) for own, few in zip(sample.terms, rows, strict=True)]
    equations = [number for number, order in enumerate(orders) if order == max(orders)]
    in_time = evaluator.run(partial(_masses, objective, rows, equations[0]), 0, x)
    in_time = () if evaluator.anywhere(not in_time) else in_time
    findings = [_finding(objective, sample, n, values[n], x, start, in_time) for n in equations]
    found = max(findings, key=lambda own: (own.fails, own.imbalance))
    miss = max(v * (not own.cost.derivatives) for v, own in zip(values, sample.terms, strict=True))
    advice = partial(advice_on_scales, terms[equations[0]], rows[equations[0]], miss)
    if not evaluator.anywhere(bool(scales := evaluator.run(advice, 0, x))):
        return found
    # A network that cannot resolve its inputs meets the equation, and misses the conditions.
    first = objective.review(replace(sample, takes_all=False), 1, 0).at(start).loss
    left = math.sqrt(objective.loss_of(sample, values, x) / (first or math.inf))
    if not found.fails and left < _SOLVED:
        return found
    return replace(found, imbalance=max(found.imbalance, left), fails=True, scales=scales)


def _dimension(rows: Rows) -> int:
    """The coordinates that take more than two values, as that of a pair of walls does not."""
    if not rows or len(rows[0]) <= NEIGHBOURS:
        return 0
    return sum(len(column.unique()) > 2 for column in points_of(rows).T)


def _masses(objective: TermsObjective, rows: Sequence[Rows], leading: int) -> tuple[Mass, ...]:
    """Each term's M for the leading equation's time, or none if pseudo-time cannot help."""
    pairs = zip(objective.terms, rows, strict=True)
    calls = [(partial(term.residuals, own), own) for term, own in pairs]
    found = [masses(call, points_of(own)) if own else {} for call, own in calls]
    time, flat = next(iter(found[leading]), None), objective.evaluator.parameters
    if time is None or all(is_sum_of_derivatives(call, flat) for call, own in calls if own):
        return ()
    return tuple(own.get(time, ()) for own in found)


def _finding(
    objective: TermsObjective,
    sample: Sample,
    number: int,
    value: float,
    x: Tensor,
    start: Tensor,
    in_time: tuple[Mass, ...],
) -> Finding:
    evaluator, term, own = objective.evaluator, objective.terms[number], sample.terms[number]

    def measure() -> tuple[list[float], str]:
        rows, found, is_between = _on_new_points(objective, term, own, x)
        some = tuple(tensor[:_FEW] for tensor in rows)
        first = evaluator.tiled(term.squares, (), some, own.cost.tile, start)
        squares, sizes = found.nan_to_num(0.0).unbind(1)
        worst = squares.topk(math.ceil(_LAYER * len(squares)))
        point = points_of(rows)[int(worst.indices[0]), :6].tolist()
        means = squares.sqrt().mean(), sizes.mean(), first.sqrt().nanmean(), squares.mean()
        is_thin = worst.values.sum() > _MOST * squares.sum()
        flags = [bool(is_thin), has_data(rows), is_between]
        return [*map(float, means), *flags], ", ".join(f"{entry:.3g}" for entry in point)

    figures, where = evaluator.run(measure, 0, x)
    residual, size, first, new_value, thin, data, are_between = evaluator.mean(figures)
    has_gap = bool(are_between) and new_value > _GAP * value
    # In u″ = 0, or in a penalty on a derivative, nothing can cancel.
    is_single = math.isclose(residual, size, rel_tol=1e-5)
    imbalance = residual / ((first if is_single else size + _LEAST_SIZE * first) or math.inf)
    if data:
        allowed = _WITH_DATA if thin else math.inf
    elif has_gap:
        allowed = _THIN_GAP if thin else _WIDE_GAP
    elif is_single or not (thin or sample.has_fields):
        # A residual that is spread out comes from noise, or from a term that is a weak penalty.
        allowed = math.inf
    elif in_time:
        allowed = _IN_PHASE if sample.phase else _IN_TIME
    else:
        allowed = _OTHERWISE
    can_fill = has_gap and are_between == 1 and not data
    return Finding(term.name, imbalance, imbalance > allowed, has_gap, can_fill, where, in_time)


def _on_new_points(
    objective: TermsObjective, term: NamedTerm, own: TermSample, x: Tensor
) -> tuple[Rows, Tensor, bool]:
    """The points, their `_sizes`, and whether they lie between fixed ones."""
    evaluator, most = objective.evaluator, min(_POINTS, 8 * own.cost.tile)
    if term.size > NEIGHBOURS and not term.sampler:
        try:
            rows = between(term.tensors, most)
            found = evaluator.tiled(partial(_sizes, term), (2,), rows, own.cost.tile, x)
            if found[:, 0].isfinite().all():
                return rows, found, True
        except Exception as error:
            # A term may be defined only on its own points, as one that reads a table is.
            if isinstance(error, RuntimeError) and is_out_of_memory(error):
                raise
    home = evaluator.parameters.home
    rows = Subset.of(term, min(4 * own.count, most), home).rows(term, home)
    return rows, evaluator.tiled(partial(_sizes, term), (2,), rows, own.cost.tile, x), False


def _sizes(term: NamedTerm, rows: Rows) -> Tensor:
    """Each row's mean square, and Σ|derivative·∂(its root)/∂derivative|."""
    with Meter() as meter:
        residuals = term.residuals(rows).flatten(1)
    squares = residuals.detach().square().mean(1)
    if not (derivatives := meter.derivatives(len(residuals))):
        return torch.stack([squares, squares.sqrt()], 1)
    slopes = coefficients(residuals, derivatives, residuals.detach() / residuals.shape[1])
    sizes = (slopes * joined([own.value.detach() for own in derivatives])).abs().sum(1)
    return torch.stack([squares, sizes.to(squares) / squares.sqrt()], 1)
