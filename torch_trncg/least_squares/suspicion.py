"""Tell from its residuals that the answer to a differential equation may be false.

A false solution leaves the true one through a thin layer. The residual there may be tiny, but it is
as large as the derivatives that the equation should balance. Elsewhere they cancel to many digits.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..graph.nodes import backward
from .inspection import Meter
from .objective import TermsObjective
from .sample import Sample, TermSample
from .subset import Subset
from .terms import NamedTerm, Rows, selected

# The new points that are looked at, and the neighbours of a fixed point towards which they lie.
_POINTS, _NEIGHBOURS = 4096, 6
# Between fixed points the mean square must be this many times that on them.
_GAP = 100.0
# A thin layer is `_LAYER` of the points, if they hold over `_MOST` of the mean square.
_LAYER, _MOST = 0.1, 0.8
# The least ratio of the residual to the equation's derivatives, where the residual is large. The
# second is for a thin layer, which a solved equation has too at a shock.
_IMBALANCE, _LAYER_IMBALANCE = 0.002, 0.02
# Below this share of its first value, or its rounding, a term counts as solved.
_SOLVED = 1e-13

_BETWEEN = (
    "suspects a false solution: the term {name!r} has a mean square of {own:.1e} on its points and "
    "{new:.1e} between them, most of all near {where}. Give it a sampler or more points, and scale "
    "the inputs and outputs to about 1. {remedy}"
)
_THIN_LAYER = (
    "suspects a false solution: the loss has stopped falling, and {share:.0%} of the term {name!r} "
    "lies in a thin layer near {where}, where its equation does not hold. {remedy}"
)
_ADD_FIELD = "Pass field= to its Term, for pseudo-time steps. See docs/hard-equations.md."
_HAS_FIELD = "Check its sign, or try a shorter interval. See docs/hard-equations.md."


@dataclass(frozen=True)
class _Profile:
    """How a term's residual is spread over new points."""

    value: float
    first_value: float
    # The share of the value in a thin layer, and the residual over the derivatives where it lies.
    share: float
    imbalance: float
    where: str


def suspicion(
    objective: TermsObjective,
    sample: Sample,
    values: Sequence[float],
    x: Tensor,
    start: Tensor,
    *,
    is_level: bool,
) -> str:
    """A warning about the terms with the most derivatives, which are the equations, or nothing."""
    most = max((own.cost.derivatives for own in sample.terms if own.size), default=0)
    evaluator = objective.evaluator

    def of(term: NamedTerm, own: TermSample, value: float) -> str:
        if not (term.weight and own.size > _NEIGHBOURS and own.cost.derivatives == most):
            return ""
        # Tensors other than the points hold data, which is noisy, and is unknown between them.
        floats = [tensor for tensor in term.tensors if tensor.is_floating_point()]
        has_data = len(floats) > 1 and not all(tensor.requires_grad for tensor in floats)
        if has_data or not (is_level or own.size <= _POINTS):
            return ""
        found = _profile(objective, term, own, x, start)
        least = max(_SOLVED, evaluator.parameters.eps) * found.first_value
        if not (found.value > least and found.imbalance > _IMBALANCE):
            return ""
        remedy = _HAS_FIELD if term.field else _ADD_FIELD
        facts = {"name": term.name, "where": found.where, "remedy": remedy}
        if term.tensors and found.value > _GAP * value:
            return _BETWEEN.format(own=value, new=found.value, **facts)
        is_thin = is_level and found.share > _MOST and found.imbalance > _LAYER_IMBALANCE
        return _THIN_LAYER.format(share=found.share, **facts) if is_thin else ""

    if not most:
        return ""
    texts = evaluator.run(lambda: [*map(of, objective.terms, sample.terms, values)], 0, x)
    return next(filter(None, texts), "")


def _profile(
    objective: TermsObjective, term: NamedTerm, own: TermSample, x: Tensor, start: Tensor
) -> _Profile:
    evaluator = objective.evaluator
    home, count = evaluator.parameters.home, min(_POINTS, 8 * own.cost.tile)
    rows = Subset.of(term, count, home).rows(term, home)
    rows = rows if term.sampler or len(rows[0]) < term.size else _between(rows, count)
    found = evaluator.tiled(lambda part: _with_imbalance(term, part), (2,), rows, own.cost.tile, x)
    first = evaluator.tiled(
        term.squares, (), tuple(t[:: count // 64 + 1] for t in rows), own.cost.tile, start
    )
    squares, ratios = found.nan_to_num_(0.0).unbind(1)
    total, worst = squares.sum(), squares.topk(max(int(_LAYER * len(squares)), 1))
    point = _points(rows)[int(worst.indices[0])].flatten()[:6].tolist()
    where = f"({', '.join(f'{entry:.3g}' for entry in point)})"
    shares = float(worst.values.sum() / total), float(squares @ ratios / total)
    return _Profile(float(squares.mean()), float(first.nanmean()), *shares, where)


def _with_imbalance(term: NamedTerm, rows: Rows) -> Tensor:
    """Each row's mean square, and its residual over Σ|derivative·∂residual/∂derivative|."""
    with Meter() as meter:
        residuals = term.residuals(rows).flatten(1)
    squares = residuals.detach().square()
    own = [d for call in meter.derivatives for d in call if d.shape[:1] == (len(residuals),)]
    slopes = backward([residuals], own, [residuals.detach()])
    parts = (
        (slope.conj() * d.detach()).abs().reshape(len(d), -1).sum(1)
        for slope, d in zip(slopes, own, strict=True)
        if slope is not None
    )
    sizes = sum(parts, 0 * squares[:, 0])
    return torch.stack(
        [squares.mean(1), (squares.sum(1) / sizes).nan_to_num_(0.0, 0.0).clamp_(max=1)], 1
    )


def _between(rows: Rows, count: int) -> Rows:
    """Random points on the segments between near neighbours. Whole numbers keep one end's value."""
    points = _points(rows).detach().cpu().double().reshape(len(rows[0]), -1)
    points = points / points.std(0).clamp(min=torch.finfo(points.dtype).tiny)
    first = torch.arange(count, device="cpu") % len(points)
    nearest = torch.cdist(points, points).topk(_NEIGHBOURS + 1, largest=False).indices
    second = nearest[first, torch.randint_like(first, 1, _NEIGHBOURS + 1)]
    shares = torch.rand(count, dtype=torch.float32, device="cpu")
    return tuple(
        a.lerp(b, shares.to(a).view(-1, *[1] * (a.dim() - 1))) if a.is_floating_point() else a
        for a, b in zip(selected(rows, first), selected(rows, second), strict=True)
    )


def _points(rows: Rows) -> Tensor:
    return next((tensor for tensor in rows if tensor.requires_grad), rows[0])
