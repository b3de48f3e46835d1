"""The coordinates of a step: Kronecker factors that are kept up to date, and units outside them."""

from dataclasses import dataclass
from itertools import compress

import torch
from torch import Tensor

from ...gauss_newton.model import Curvature
from ...graph.gradient_cost import factorization_flops
from ...kronecker.coordinates import Coordinates
from ...kronecker.factors import Factor, block_widths, factor_sizes, refreshed, unit_trace
from ...kronecker.moments import split_moments
from ...linalg.vectors import widen
from ...methods.base import Context
from ...objectives.point import Point
from ...units.equilibration import outlier_units, widest_units
from ...units.sizes import FEW, extents

# While the loss is large, a few parameters are damped by their relative change: at least as if one
# that doubled would add this many times the loss. Otherwise one of low curvature diverges.
_LEAST_CURVATURE = 1e4


@dataclass
class KroneckerFactors:
    """The two Kronecker factors of each layer, for the layout that `key` describes."""

    key: str = ""
    factors: tuple[Factor, ...] = ()
    # The steps since each factor was computed, and the running moments that it is computed from.
    ages: tuple[int, ...] = ()
    moments: tuple[Tensor, ...] = ()

    def rotated(
        self, point: Point, context: Context, model: Curvature, dtype: torch.dtype
    ) -> Coordinates:
        """The factors' eigenbases. Each is renewed once that costs half a gradient a step."""
        layout, budget = model.layout, point.objective.budget
        widths = block_widths(layout, budget.memory.kronecker_factors, point.x.itemsize)
        if (key := repr((layout.layers, widths, dtype))) != self.key or not self.moments:
            self.key, self.factors, self.ages, self.moments = key, (), (), ()
        work = refresh_work(model, widths)
        due = [not self.ages or self.ages[side] / 2 >= own for side, own in enumerate(work)]
        budget.charge(sum(compress(work, due)))
        wanted = [width * refresh for width, refresh in zip(widths, due, strict=True)]
        sums = model.moments(wanted, context.generator(point.x.device), dtype)
        moments, traces, diagonal = split_moments(sums)
        # Averaging steadies a moment that is estimated from random signs.
        self.moments = tuple(
            (unit_trace(new) + unit_trace(old)) / 2 if fresh else old
            for new, old, fresh in zip(moments, self.moments or moments, due, strict=True)
        )
        self.factors = refreshed(self.factors, self.moments, due, layout)
        self.ages = tuple(1 if fresh else self.ages[side] + 1 for side, fresh in enumerate(due))
        coordinates = Coordinates.rotated(layout, self.factors, traces, diagonal)
        return coordinates.in_units(_units(point, coordinates, context))


def refresh_work(model: Curvature, widths: list[int]) -> list[float]:
    """The gradients that it costs to compute each factor, in blocks of these widths."""
    sides = zip(factor_sizes(model.layout), widths, strict=True)
    return [factorization_flops(*side) / model.costs().gradient for side in sides]


def _units(point: Point, coordinates: Coordinates, context: Context) -> Tensor | None:
    """Units for parameters in no matrix, from J's column norms (Marquardt, 1963; Moré, 1978)."""
    layout = coordinates.source
    if not (layout.outside_size or any(layer.is_vector for layer in layout.layers)):
        return None
    (in_step, in_z), diagonal = coordinates.unshared, widen(coordinates.diagonal)
    curvature = diagonal[in_z].nan_to_num_(0.0)
    shared, eps = len(diagonal) - len(in_z), point.objective.eps
    if shared or layout.size > FEW:
        in_matrices = diagonal.index_fill(0, in_z, 0).sum()
        typical = in_matrices / shared if shared else curvature[curvature > 0].nanmedian()
        own = outlier_units(curvature, typical)
        if not own.is_cpu or bool((own > 1).any()):
            own = own.minimum(widest_units(point.x, eps)[in_step])
    else:
        widest = extents(point.x, context.state.start, eps)[in_step]
        own = curvature.maximum(_LEAST_CURVATURE * (abs(point.value) or 1.0) / widest**2).rsqrt()
    if bool((own == 1).all()):
        return None
    return own.new_ones(layout.size).index_copy_(0, in_step, own)
