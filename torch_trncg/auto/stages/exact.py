"""Proposals from the true Hessian, for a loss with no Gauss-Newton model."""

from ...linalg.more_sorensen import ExactSubproblem
from ...linalg.vectors import widen
from ...methods.newton_cg import NewtonCG
from ...methods.region import Region, Step
from ...methods.tolerances import blur_by_entry, visible_decrease
from ...objectives.base import Point
from .rescaling import in_own_units
from .state import AutoContext


class _CautiousRegion(Region):
    """An exact step follows negative curvature to the boundary, so a wide start can leap basins."""

    first_radius = 0.1


def hessian_name(point: Point) -> str:
    return "hessian (differences)" if point.objective.uses_differences else "hessian"


def exact_newton_step(point: Point, context: AutoContext) -> Point | None:
    """The exact solution of the trust-region subproblem, with a radius of its own."""
    view = in_own_units(point, context, remembers=True)
    context.state.curvature = hessian_name(point)
    point, context = view.point, view.context
    exact = ExactSubproblem(hessian := point.hessian(), widen(point.gradient))
    blur = blur_by_entry(point, context, hessian.diagonal())
    visible = visible_decrease(point, context, 0.0) + blur

    def step(radius: float) -> Step | None:
        vector = exact.solve(radius).step
        decrease = exact.decrease(vector)
        # A last step too small to show in the loss still doubles the digits of x.
        return Step(vector, decrease) if decrease > blur else None

    region = _CautiousRegion(context.options, context.state.newton_region)
    if (trial := region.search(point, step, visible)) is None:
        region.reopen()
    return trial and trial.original


def newton_cg_step(point: Point, context: AutoContext) -> Point | None:
    view = in_own_units(point, context.within_funds(point))
    context.state.curvature = hessian_name(point)
    # Algorithm 4's own radius is in the user's units wherever its bound is promised.
    region = Region(view.context.options, context.state.newton_region)
    trial = NewtonCG(view.context, region).advance(view.point)
    return trial and trial.original
