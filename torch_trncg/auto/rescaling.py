"""Run a method of the true Hessian in the problem's own units, and report in the user's."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.vectors import norm, widen
from ..methods.base import Context
from ..methods.rescaled import Rescaled
from ..methods.state import Findings
from ..methods.tolerances import x_scale
from ..objectives.axes import lengths_at
from ..objectives.point import Point
from ..options import Options
from ..units.equilibration import equilibrated, hessian_scales, widest_units
from ..units.sizes import FEW, extents, singles

# A parameter that barely matters would jump far, so a cautious unit is at most this share of it.
_CAUTION = 0.1


@dataclass(frozen=True)
class View:
    """A point and a context in other units, or the user's own where those will do."""

    point: Point
    context: Context

    def restate_findings(self) -> None:
        """Convert the tolerances and the eigenvalue that were found to the user's units."""
        view, state = self.point, self.context.state
        if not isinstance(view, Rescaled):
            return
        found, (least, most) = state.findings, map(float, view.units.aminmax())
        stretch = view.base.grad_norm / view.grad_norm if view.grad_norm else 1 / most
        smallest = found.min_eigenvalue
        curvature_tol = found.curvature_tol and found.curvature_tol / least / least
        if smallest is not None and len(view.x) <= FEW:
            if curvature_tol and _least_eigenvalue(view) > (found.curvature_tol or 0):
                # A definite matrix is so in any units.
                curvature_tol = min(curvature_tol, view.objective.eps**0.25)
            smallest = _least_eigenvalue(view.base)
        elif smallest is not None:
            smallest /= (least if smallest > 0 else most) ** 2
        plain_scale = x_scale(view.base, replace(self.context, least_x_scale=None))
        shrinkage = x_scale(view, self.context) / plain_scale if plain_scale else 0.0
        state.findings = Findings(
            found.grad_tol and found.grad_tol * stretch,
            curvature_tol,
            smallest,
            found.hessian_norm * shrinkage * shrinkage,
        )


def in_own_units(
    point: Point, context: Context, *, whole: bool = False, cautious: bool = False
) -> View:
    """The point in units that even out its curvature. Cautious ones are for steps, not tests."""
    state, options, objective = context.state, context.options, point.objective
    if options.initial_radius is not None or options.max_radius != Options.max_radius:
        # A radius that the user gave is a length in their own units.
        return View(point, context)
    if whole or has_whole_hessian(point):
        matrix, widest = point.hessian(), extents(point.x, state.start, objective.eps)
        level = max(abs(point.value), state.start_value * (1 if cautious else objective.eps)) or 1.0
        widest = _CAUTION * widest if cautious else _wide_enough_to_test(point, widest, level)
        scales = hessian_scales(matrix, widen(point.gradient), level, widest)
        units = (level / scales).sqrt_().nan_to_num_(1.0).clamp_(1e-100, 1e100)
        return _view(Rescaled(point, units, matrix), context, level)
    found = equilibrated(
        point.product,
        widest_units(point.x, objective.eps),
        _groups(point) if objective.budget.work.gradient.layered else None,
        context.generator(point.x.device),
    )
    level = max(state.start_value, 1.0)
    if found is None:
        return View(point, replace(context, loss_unit=level))
    return _view(Rescaled(point, found), context, level)


def has_whole_hessian(point: Point) -> bool:
    size, objective = len(point.x), point.objective
    fits = size <= objective.budget.memory.largest_hessian
    return fits and (size <= FEW or objective.has_hessian)


def rounded_sizes(point: Point, context: Context) -> Tensor:
    """|x| for judging rounding, with a floor from the start for a loss that vanishes at x = 0."""
    eps, state, sizes = point.objective.eps, context.state, point.x.abs()
    if state.start is None or abs(point.value) > eps * state.start_value:
        return sizes
    return sizes.maximum(math.sqrt(eps) * state.start.abs())


def _least_eigenvalue(point: Point) -> float:
    matrix, free = point.hessian(), point.interior
    return float(torch.linalg.eigvalsh(matrix if free is None else matrix[free][:, free])[0])


def _wide_enough_to_test(point: Point, widest: Tensor, level: float) -> Tensor:
    """The limits on the units, widened to measured lengths where a curvature looks too slight."""
    widest = widest.clamp(min=point.objective.eps**-0.25)
    curvature = point.hessian().diagonal().abs()
    if bool(((curvature > 0) & (curvature * widest**2 < level)).any()):
        return widest.maximum(lengths_at(point))
    return widest


def _view(point: Rescaled, context: Context, level: float) -> View:
    floor = norm(rounded_sizes(point.base, context) / point.units)
    options = replace(context.options, grad_tol=None, curvature_tol=None, max_radius=1e100)
    return View(point, replace(context, options=options, loss_unit=level, least_x_scale=floor))


def _groups(point: Point) -> list[int]:
    """The sizes of the groups that share a unit: each of a network's tensors, and each constant."""
    alone, groups, start = set(singles(point.objective.sizes)), [], 0
    for size in point.objective.sizes:
        groups += [1] * size if start in alone else [size]
        start += size
    return [size for size in groups if size]
