"""Keep the Kronecker factors fresh enough, at a bounded share of a step's work."""

import torch

from ...curvature.kronecker import Factor, Preconditioner, block_widths, factor_sizes
from ...curvature.model import Curvature
from ...curvature.moments import split_moments
from ...objectives.base import Point
from ..base import Context

# In flops for each cube of a block's width: its moment and its eigendecomposition.
_REFRESH_COST = 14


def preconditioner(
    point: Point, context: Context, model: Curvature, dtype: torch.dtype
) -> Preconditioner:
    state, layout = context.state.gauss_newton.factors, model.layout
    sizes = factor_sizes(layout)
    widths = block_widths(layout, context.options.memory_limit // 2, point.x.itemsize)
    if (key := repr((layout.layers, widths, dtype))) != state.key:
        state.key, state.factors, state.ages = key, (), ()
    gradient = model.costs().gradient
    due = [
        not state.ages or state.ages[side] * gradient / 2 >= _REFRESH_COST * size * width**2
        for side, (size, width) in enumerate(zip(sizes, widths, strict=True))
    ]
    wanted = [width * refresh for width, refresh in zip(widths, due, strict=True)]
    sums = model.moments(wanted, context.generator(point.x.device), dtype)
    moments, traces, diagonal = split_moments(sums)
    state.factors = tuple(
        Factor.of(moments[side], size) if due[side] else state.factors[side]
        for side, size in enumerate(sizes)
    )
    state.ages = tuple(1 if fresh else state.ages[side] + 1 for side, fresh in enumerate(due))
    return Preconditioner(layout, state.factors, traces, diagonal)
