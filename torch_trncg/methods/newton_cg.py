"""Trust-region Newton-CG: Algorithm 4 of Curtis, Robinson, Royer and Wright (2021).

This file chooses the trial step. The ratio test and the radius, the algorithm's last lines, are in
region.py.
"""

import math

from torch import Tensor

from ..bounds.steps import BoxedModel, restricted
from ..linalg.capped_cg import capped_cg
from ..linalg.krylov_path import Exit, KrylovPath, Solution
from ..linalg.truncated_cg import CGSettings, truncated_cg
from ..linalg.vectors import dot, widen
from ..objectives.point import Point
from .base import Context
from .oracle import Oracle
from .region import TrialStep
from .tolerances import Tolerances
from .trust_region import Subproblem, TrustRegionMethod

# The most faces of a box that one step's CG is run on.
_FACES = 5


class NewtonCG(TrustRegionMethod):
    def subproblem(self, point: Point, tolerances: Tolerances) -> Subproblem:
        return KrylovSubproblem(point, self.context, tolerances)


class KrylovSubproblem:
    def __init__(self, point: Point, context: Context, tolerances: Tolerances) -> None:
        options = context.options
        self._point, self._tolerances = point, tolerances
        self._solve = capped_cg if options.cap_cg == "implicit" else truncated_cg
        budget: float = context.products_left(point) if tolerances.automatic else math.inf
        if not options.requests_certificate:
            budget //= 2  # The other half is for the oracle.
        self._settings = CGSettings(
            tolerances.regularization,
            options.cg_tol,
            capped=options.cap_cg is True,
            regularized=options.regularize,
            hessian_norm=tolerances.hessian_norm,
            residual_floor=point.objective.product_error if tolerances.automatic else 0.0,
            budget=budget,
        )
        self._path = KrylovPath(point.objective.budget.memory.krylov_basis)
        self._interior: Solution | None = None
        self.oracle = Oracle(point, context, tolerances.curvature, None)

    def step(self, radius: float) -> TrialStep | None:
        if self._point.grad_norm == 0:
            return self.oracle.step(radius)
        solution = self._truncated_cg(radius)
        cg_step = self._as_step(solution, radius)
        large_gradient = self._point.grad_norm > self._tolerances.grad
        if self._tolerances.automatic:
            # With no tolerance given, any decrease that the loss can show is worth taking.
            worthwhile = large_gradient or cg_step.decrease > self._tolerances.noise
            return cg_step if worthwhile else None
        if solution.on_boundary or (large_gradient and solution.exit is Exit.INT_RES):
            return cg_step
        # Either CG hit its cap, or the gradient is small. In floating point the cap can be hit
        # with no negative curvature; the paper would return there, and we take the CG step.
        return self.oracle.step(radius) or (cg_step if large_gradient else None)

    def _truncated_cg(self, radius: float) -> Solution:
        """Algorithm 2. After a rejection its answer lies on the stored path, if that fitted."""
        if solution := self._path.cut(radius):
            return solution
        if self._interior and dot(self._interior.step, self._interior.step) < radius * radius:
            return self._interior
        self._path.segments.clear()
        gradient = widen(self._point.gradient)
        solution = self._solve(self._point.product, gradient, radius, self._settings, self._path)
        self._interior = None if solution.on_boundary else solution
        return solution

    def _on_face(self, free: Tensor, gradient: Tensor, radius: float) -> Tensor:
        if not gradient.any():
            return gradient
        product = restricted(self._point.product, free)
        return self._solve(product, gradient, radius, self._settings, KrylovPath(0)).step

    def _as_step(self, solution: Solution, radius: float) -> TrialStep:
        """The step within the bounds, and its decrease in the model without regularisation."""
        point = self._point
        if point.step_bounds and point.step_bounds.excludes(solution.step).any():
            model = BoxedModel(widen(point.gradient), point.product, point.step_bounds)
            step, value = model.refined(solution.step, radius, self._on_face, _FACES)
            return TrialStep(step, -value)
        penalty = 0.5 * self._settings.shift * dot(solution.step, solution.step)
        return TrialStep(solution.step, penalty - solution.model)
