"""The exact trust-region Newton method: Algorithm 1 of Curtis, Robinson, Royer and Wright."""

from torch import Tensor

from ..linalg.more_sorensen import ExactSubproblem
from ..linalg.vectors import widen
from ..objectives.point import Point
from .base import Context
from .oracle import Oracle
from .region import TrialStep
from .tolerances import Tolerances
from .trust_region import Subproblem, TrustRegionMethod


class Newton(TrustRegionMethod):
    def subproblem(self, point: Point, tolerances: Tolerances) -> Subproblem:
        # The analysis regularises by ε_H; the paper's experiments, and we, by twice that.
        shift = 2 * tolerances.regularization if self.context.options.regularize else 0.0
        return DenseSubproblem(point, self.context, tolerances, shift)


class DenseSubproblem:
    def __init__(
        self, point: Point, context: Context, tolerances: Tolerances, shift: float
    ) -> None:
        self._point, self._tolerances = point, tolerances
        hessian = point.hessian()
        self.exact = ExactSubproblem(hessian, widen(point.gradient), shift)
        differences = point.objective.uses_differences

        def checked_hessian() -> Tensor:
            return hessian if differences == point.objective.uses_differences else point.hessian()

        self.oracle = Oracle(point, context, tolerances.curvature, checked_hessian)

    def step(self, radius: float) -> TrialStep | None:
        small_gradient = self._point.grad_norm <= self._tolerances.grad
        if small_gradient and not self._tolerances.automatic and not self.oracle.step(radius):
            return None
        solution = self.exact.solve(radius)
        step = TrialStep(solution.step, self.exact.decrease(solution.step), solution.multiplier)
        if small_gradient and self._tolerances.automatic:
            return step if step.decrease > self._tolerances.noise else None
        if small_gradient and solution.multiplier == 0:
            # The shift hides an eigenvalue between -2ε_H and -ε_H, and the step would not move.
            return self.oracle.step(radius)
        return step
