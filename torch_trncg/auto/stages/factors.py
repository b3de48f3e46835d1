"""Keep the Kronecker factors fresh enough, at a bounded share of a step's work."""

import torch
from torch import Tensor

from ...gauss_newton.model import Curvature
from ...kronecker.coordinates import Coordinates
from ...kronecker.factors import block_widths, factor_sizes, refreshed, unit_trace
from ...kronecker.moments import split_moments
from ...linalg.vectors import widen
from ...objectives.base import Point
from ...units.sizes import FEW
from ...units.stiffness import within_latitude
from .state import AutoContext

# In flops for each cube of a block's width: its moment and its eigendecomposition.
_REFRESH_COST = 14
# The share of the old moment in the new. Averaging steadies one that comes from random signs.
_KEPT = 0.5
# Stretching whitens each layer's inputs, and frees the weights between their directions. With
# fewer residuals than this for each of those, the model would fit its samples and miss what lies
# between them (Wadia et al., 2021).
_RESIDUALS_A_WEIGHT = 20


def step_coordinates(
    point: Point, context: AutoContext, model: Curvature, dtype: torch.dtype
) -> Coordinates:
    """The directions are counted at the start, since training unfolds even a line into many."""
    state = context.state.gauss_newton.factors
    coordinates = rotated_coordinates(point, context, model, dtype)
    if state.stretched is None:
        freed = coordinates.input_directions**2
        state.stretched = model.costs().residuals >= _RESIDUALS_A_WEIGHT * freed
    return coordinates.stretched() if state.stretched else coordinates


def rotated_coordinates(
    point: Point, context: AutoContext, model: Curvature, dtype: torch.dtype
) -> Coordinates:
    state, layout = context.state.gauss_newton.factors, model.layout
    sizes = factor_sizes(layout)
    widths = block_widths(layout, context.options.memory_limit // 2, point.x.itemsize)
    if (key := repr((layout.layers, widths, dtype))) != state.key or not state.moments:
        state.key, state.factors, state.ages, state.moments = key, (), (), ()
    gradient = model.costs().gradient
    due = [
        not state.ages or state.ages[side] * gradient / 2 >= _REFRESH_COST * size * width**2
        for side, (size, width) in enumerate(zip(sizes, widths, strict=True))
    ]
    wanted = [width * refresh for width, refresh in zip(widths, due, strict=True)]
    sums = model.moments(wanted, context.generator(point.x.device), dtype)
    moments, traces, diagonal = split_moments(sums)
    state.moments = tuple(
        unit_trace(new).lerp(unit_trace(old), _KEPT) if fresh else old
        for new, old, fresh in zip(moments, state.moments or moments, due, strict=True)
    )
    state.factors = refreshed(state.factors, state.moments, due, layout)
    state.ages = tuple(1 if fresh else state.ages[side] + 1 for side, fresh in enumerate(due))
    coordinates = Coordinates.rotated(layout, state.factors, traces, diagonal)
    return coordinates.in_units(_units(coordinates, context))


def _units(coordinates: Coordinates, context: AutoContext) -> Tensor | None:
    """From the largest that each column of J has been, as Moré (1978) advises."""
    state, layout = context.state.units, coordinates.source
    if not (layout.outside_size or any(layer.is_vector for layer in layout.layers)):
        return None
    (in_step, in_z), diagonal = coordinates.unshared, widen(coordinates.diagonal)
    stiffness, past = diagonal[in_z].nan_to_num_(0.0), state.gauss_newton
    if past is not None and past.shape == stiffness.shape:
        stiffness = stiffness.maximum(past)
    state.gauss_newton = stiffness
    if shared := len(diagonal) - len(in_z):
        own = within_latitude(stiffness, diagonal.index_fill(0, in_z, 0).sum() / shared)
    elif layout.size <= FEW:
        own = torch.where(stiffness > 0, stiffness.rsqrt(), 1.0)
    else:
        own = within_latitude(stiffness, stiffness[stiffness > 0].nanmedian())
    if bool((own == 1).all()):
        return None
    return own.new_ones(layout.size).index_copy_(0, in_step, own)
