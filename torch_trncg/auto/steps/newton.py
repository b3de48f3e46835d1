"""Steps from the true Hessian: exact where the whole matrix is cheap, and otherwise by CG."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...bounds.steps import BoxedModel
from ...budget import CHECK_WORK, PRODUCT_WORK
from ...linalg.dense import cholesky
from ...linalg.more_sorensen import ExactSubproblem
from ...linalg.vectors import dot, norm, widen
from ...methods.base import Context
from ...methods.drift import is_drift
from ...methods.newton_cg import NewtonCG
from ...methods.region import Region, TrialStep, ratio
from ...methods.state import RegionState
from ...methods.tolerances import noise_level, rounding_by_entry
from ...objectives.point import Point
from ...units.sizes import FEW
from ..model_reader import is_too_large
from ..rescaling import has_whole_hessian, in_own_units
from .base import WARM_UP, StepContext, shortened
from .corrections import GOOD, MOST_CORRECTIONS


@dataclass
class ExactNewton:
    """The exact solution of the trust-region subproblem."""

    region: RegionState = field(default_factory=RegionState)

    def setup_cost(self, point: Point, context: StepContext) -> float:
        # The model knows nothing of a clamp in the closure, so its steps would shrink there.
        if not has_whole_hessian(point) or point.objective.projects:
            return math.inf
        return 0.0 if point.objective.has_hessian else _cost_of(len(point.x), point)

    def propose(self, point: Point, context: StepContext) -> Point | None:
        return shortened(point, self.step(point, context, cautious=True), context.fraction)

    def curvature(self, point: Point) -> str:
        return hessian_name(point)

    def step(self, point: Point, context: Context, *, cautious: bool) -> Point | None:
        view = in_own_units(point, context, whole=True, cautious=cautious)
        point, context = view.point, view.context
        hessian, g, bounds = point.hessian(), widen(point.gradient), point.step_bounds
        # Any positive curvature keeps a parameter of the active set where it is.
        exact = ExactSubproblem(hessian + bounds.closed.to(g).diag() if bounds else hessian, g)
        from_x = rounding_by_entry(point, context, hessian.diagonal())
        noise = noise_level(point, context, 0.0) + from_x

        def on_face(free: Tensor, slope: Tensor, radius: float) -> Tensor:
            return ExactSubproblem(hessian[free][:, free], slope).solve(radius).step

        def step(radius: float) -> TrialStep | None:
            solution = exact.solve(radius)
            vector, decrease = solution.step, exact.decrease(solution.step)
            if bounds and bounds.excludes(whole := point.on_face(vector)).any():
                model = BoxedModel(g, hessian.mv, bounds)
                vector, value = model.refined(whole, radius, on_face, FEW)
                decrease = -value
            # A last step too small to show in the loss still doubles the digits of x.
            return TrialStep(vector, decrease, solution.multiplier) if decrease > from_x else None

        region = _CorrectingRegion(context, self.region, hessian, noise)
        trial = region.search(point, step, noise)
        if trial is None or is_drift(point, trial, context):
            region.reopen()
            return None
        return trial.original


@dataclass
class TruncatedNewton:
    """Algorithm 4's step with a radius of its own, for a loss with no Gauss-Newton model."""

    region: RegionState = field(default_factory=RegionState)

    def setup_cost(self, point: Point, context: StepContext) -> float:
        has_model = context.reader.setup_cost(point) < math.inf
        if has_model or has_whole_hessian(point) or is_too_large(point):
            return math.inf
        return _cost_of(FEW, point)

    def propose(self, point: Point, context: StepContext) -> Point | None:
        budget = point.objective.budget
        with budget.at_most(budget.setup_allowance / 2 / PRODUCT_WORK):
            view = in_own_units(point, context)
            region = Region(view.context.options, self.region)
            trial = NewtonCG(view.context, region).advance(view.point)
        return shortened(point, trial and trial.original, context.fraction)

    def curvature(self, point: Point) -> str:
        return hessian_name(point)


def hessian_name(point: Point) -> str:
    return "hessian (differences)" if point.objective.uses_differences else "hessian"


def _cost_of(products: int, point: Point) -> float:
    """The set-up cost for these products, or infinity if differences would take too many calls."""
    objective = point.objective
    if objective.uses_differences and 8 * products >= objective.budget.limits.calls:
        return math.inf
    return CHECK_WORK + PRODUCT_WORK * products + WARM_UP


class _CorrectingRegion(Region):
    """A trust region that corrects a poor step, since a straight one leaves a curved valley."""

    # An exact step follows negative curvature to the boundary, so a wide start can skip basins.
    first_radius = 0.1

    def __init__(self, context: Context, state: RegionState, hessian: Tensor, noise: float) -> None:
        super().__init__(context.options, state)
        self._hessian, self._noise = hessian, noise

    def trial(self, point: Point, step: TrialStep) -> Point:
        best, along, factor = point.moved_by(step.vector), step.vector / step.length, None
        worthwhile = step.decrease > self._noise and len(along) > 1
        for _ in range(int(min(MOST_CORRECTIONS * worthwhile, point.objective.budget.calls_left))):
            if ratio(point, best, step.decrease) >= GOOD or not best.is_valid:
                break
            # Newton's step from there with the old matrix, across the step and not along it.
            penalty = norm(self._hessian) * torch.outer(along, along)
            if best.interior is not None:
                penalty.diagonal()[~best.interior] += norm(self._hessian) / point.objective.eps
            if not (factor := factor or cholesky(self._hessian + penalty, step.multiplier)):
                break
            gradient = widen(best.gradient)
            correction = point.unmasked(-factor.solve(gradient - dot(gradient, along) * along))
            length = norm(widen(best.x - point.x) + correction)
            if not (norm(correction) < step.length and length <= self.options.max_radius):
                break
            if not (trial := best.moved_by(correction)).value < best.value:
                break
            best = trial
        return best
