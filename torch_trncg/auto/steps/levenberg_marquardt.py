"""Levenberg-Marquardt: solve (G + λI)s = -g, and adapt λ by the ratio test."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...gauss_newton.model import Curvature
from ...gauss_newton.solvers.base import Subproblem, System
from ...gauss_newton.solvers.cg import CGSystem
from ...gauss_newton.solvers.choice import SolverChoice
from ...gauss_newton.solvers.direct import DirectSystem
from ...kronecker.coordinates import Coordinates
from ...linalg.vectors import dot, widen
from ...methods.tolerances import noise_level
from ...objectives.point import Point
from ...objectives.product_log import Request
from ..rescaling import rounded_sizes
from .base import MOST_TRIALS, WARM_UP, StepContext, acceptable, longest_step
from .corrections import GOOD, MOST_CORRECTIONS, POOR, TARGET_NONLINEARITY, Result, corrected
from .factors import KroneckerFactors

# The most that λ falls or rises after an accepted step.
_FALL, _RISE = 1 / 20, 3
# On a sample ρ overstates the decrease of the true loss, and λ would fall until steps overfit. So
# λ stays above this share of the loss, which vanishes by itself on data without noise.
_LEAST_DAMPING = 0.1
# Stretching whitens each layer's inputs, and frees the weights between their directions. With
# fewer residuals than this for each of those, the model would fit its samples and miss what lies
# between them (Wadia et al., 2021).
_RESIDUALS_A_WEIGHT = 20
# Below this many flops a gradient, float32 saves no time, and would only add its rounding to steps.
_WORTH_FLOAT32 = 1e7


@dataclass
class LevenbergMarquardt:
    # λ and the mean of G's diagonal, from the last step. Before the first they are 0.
    damping: float = 0.0
    scale: float = 0.0
    # A running mean of the corrections that a step takes.
    corrections: float = 0.0
    # Whether steps are measured in stretched coordinates. The first step decides.
    stretched: bool | None = None
    # If every linear solver was slow, the run's work at which to try again.
    retry_at: float = 0.0
    factors: KroneckerFactors = field(default_factory=KroneckerFactors)
    solvers: SolverChoice = field(default_factory=SolverChoice)

    def setup_cost(self, point: Point, context: StepContext) -> float:
        if point.objective.budget.total < self.retry_at:
            return math.inf
        return context.reader.setup_cost(point) + WARM_UP

    def propose(self, point: Point, context: StepContext) -> Point | None:
        if (model := context.reader.read(point)) is None:
            return None
        if context.is_sample and self.damping:
            floor = min(_LEAST_DAMPING * abs(point.value), self.scale)
            self.damping = max(self.damping, floor * math.sqrt(context.fraction))
        problem = self._subproblem(point, context, model)
        narrow = problem.dtype == torch.float32
        system = self.solvers.system(problem, 1.0 if narrow else point.objective.float64_slowdown)
        if self.solvers.pause and not context.is_sample:
            self.retry_at = problem.budget.total + self.solvers.pause
        return self._search(point, context, system, _noise(point, context, problem.preconditioner))

    def curvature(self, point: Point) -> str:
        return (DirectSystem if self.solvers.uses_direct else CGSystem).name

    def _subproblem(self, point: Point, context: StepContext, model: Curvature) -> Subproblem:
        objective, costs, trace = point.objective, model.costs(), self.scale * len(point.x)
        # Squares of these must neither overflow nor underflow in float32. Its rounding perturbs G
        # by at most about eps/2 times its trace, which λ must outweigh.
        in_range = all(1e-15 < size < 1e15 for size in (trace, point.grad_norm, self.damping))
        in_range = in_range and costs.gradient > _WORTH_FLOAT32
        narrow = in_range and self.damping > torch.finfo(torch.float32).eps / 2 * trace
        self.solvers.prepare(model)
        coordinates = self.factors.rotated(
            point, context, model, torch.float32 if narrow else point.x.dtype
        )
        if self.stretched is None:
            # Decided once, since training spreads even one-dimensional inputs over many directions.
            freed = coordinates.input_directions**2
            self.stretched = costs.residuals >= _RESIDUALS_A_WEIGHT * freed

        def product(vector: Tensor) -> Tensor:
            request = Request("G", point.x, point.on_face(vector))
            work = costs.product / costs.gradient
            return point.on_face(objective.multiply(request, model.product, work))

        return Subproblem(
            model,
            point.gradient,
            point.step_bounds,
            product,
            objective.budget,
            objective.eps,
            coordinates.stretched() if self.stretched else coordinates,
            torch.float32 if narrow else torch.float64,
            in_range,
            self.damping,
            self.scale,
            self.corrections,
        )

    def _search(
        self, point: Point, context: StepContext, system: System, noise: float
    ) -> Point | None:
        """Raise λ until a trial is accepted."""
        self.scale, longest = system.scale, longest_step(point, context)
        if not 0 < (floor := system.resolution * system.scale) < math.inf:
            return None
        damping = max(floor, self.damping or 1e-3 * system.typical_curvature())
        may_fall = not context.is_sample
        for attempt in range(MOST_TRIALS):
            point.objective.budget.check_time()
            direction = system.solve(damping)
            if direction is None or direction.length > longest:
                damping *= 10 if direction is None else 2 * direction.length / longest
            elif (direction := direction.scaled(context.fraction)).predicted > noise:
                result = corrected(point, system, direction, longest)
                # A step that fails takes few corrections, so the mean falls slower than it rises.
                mean = self.corrections
                self.corrections = max((mean + result.corrections) / 2, 0.85 * mean)
                if acceptable(point, result.trial, result.rho, context):
                    self.damping = damping * _damping_change(result)
                    system.accept(result.trial.x - point.x)
                    return result.trial
                nonlinearity = min((result.nonlinearity or 0.0) / TARGET_NONLINEARITY, 10 * _RISE)
                damping *= max(_RISE * 2**attempt, nonlinearity)
                del result  # It holds a graph.
            elif may_fall and damping > floor:
                # The damping itself may be what hides the decrease.
                damping = max(damping * _FALL**3, floor)
                continue
            else:
                break
            may_fall = False
        self.damping = min(damping, self.damping or damping) / _RISE
        return None


def _damping_change(result: Result) -> float:
    if result.nonlinearity is None:
        # The smooth rule of Nielsen (1999).
        return max(1 - (2 * min(result.rho, 1) - 1) ** 3, 1 / _RISE)
    # The nonlinearity falls about as 1/λ, so this factor brings it to its target.
    change = min(result.nonlinearity / TARGET_NONLINEARITY, _RISE)
    if result.rho < GOOD:
        return _RISE if result.rho < POOR else max(change, 1)
    if not result.corrections:
        return min(max(change, _FALL), 1)
    # Near a solution the correction is small, but must be very exact.
    return max(change, (result.corrections / MOST_CORRECTIONS) ** 2, _FALL)


def _noise(point: Point, context: StepContext, coordinates: Coordinates) -> float:
    """The least decrease that the dtype can show, by the curvature that these coordinates hold."""
    if coordinates.units is None:
        return noise_level(point, context, coordinates.scale * len(point.x))
    error = point.objective.eps * widen(coordinates.locate(rounded_sizes(point, context)))
    from_x = dot(error * error, widen(coordinates.diagonal)) / len(error)
    return noise_level(point, context, 0.0) + from_x
