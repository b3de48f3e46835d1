"""A few iterations of CG, preconditioned by the Kronecker factors."""

from dataclasses import dataclass
from functools import partial
from statistics import fmean

import torch
from torch import Tensor

from ...linalg.krylov_path import KrylovPath
from ...linalg.preconditioned_cg import preconditioned_cg
from ...linalg.vectors import dot, inner, norm, read, root_of
from .base import Direction, Plan, Subproblem, System

# Many short solves, each at a new point, gain more than a few long ones.
_PROGRESS_TOL, _MOST_ITERATIONS = 0.3, 15
# CG is slow once it averages this many iterations. An exact step then gains about this many times
# as much as one of CG's, and otherwise the same.
_SLOW, _SLOW_STEPS_TO_AN_EXACT_ONE = 4, 20
# The products that CG needs at its slowest to gain as much as one exact step.
MOST_PRODUCTS = _MOST_ITERATIONS * _SLOW_STEPS_TO_AN_EXACT_ONE


@dataclass
class CGSolver:
    # The iterations of the last three solves.
    iterations: tuple[int, ...] = ()
    # The last two steps, which deflate the next solve while CG is slow.
    last_steps: tuple[Tensor, ...] = ()

    @property
    def is_slow(self) -> bool:
        return len(self.iterations) == 3 and fmean(self.iterations) >= _SLOW

    def plan(self, problem: Subproblem) -> Plan:
        product, build = problem.model.costs().product, partial(CGSystem, problem, self)
        if self.is_slow:
            flops = fmean(self.iterations) * product
            return Plan(flops, flops, build, 1 / _SLOW_STEPS_TO_AN_EXACT_ONE)
        # A step's trial costs about as much again as its products.
        return Plan(2 * _SLOW * product, _SLOW * product, build)


class CGSystem(System):
    """G + λI, solved by CG. For a larger λ the solution is cut back along CG's path, for free."""

    name = "gauss-newton (kronecker)"

    def __init__(self, problem: Subproblem, solver: CGSolver) -> None:
        self._problem, self._solver, self.coordinates = problem, solver, problem.preconditioner
        self.scale, self.resolution = float(self.coordinates.diagonal.mean()), problem.eps
        self._gradient = self.coordinates.reduce(problem.gradient)
        # The λ of CG's run.
        self._damping = torch.inf

    def typical_curvature(self) -> float:
        unit = self._gradient / norm(self._gradient)
        return dot(unit, self._product(unit))

    def solve(self, damping: float) -> Direction:
        if damping < self._damping:
            return self._run(damping)
        ratio = self._damping / damping
        cut = self._path.cut(ratio * self._norm) or self._solution.scaled(ratio, self._gradient)
        return self._direction(cut.step, cut.model)[0]

    def accept(self, step: Tensor) -> None:
        solver = self._solver
        solver.last_steps = (step, *solver.last_steps[:1]) if solver.iterations[-1] > _SLOW else ()

    def _product(self, z: Tensor) -> Tensor:
        return self.coordinates.reduce(self._problem.product(self.coordinates.expand(z)))

    def _run(self, damping: float) -> Direction:
        solver, coordinates = self._solver, self.coordinates
        # The factors only estimate G, so they are damped more than it is.
        diagonal = coordinates.diagonal + 2 * damping
        self._damping, self._path = damping, KrylovPath(self._problem.budget.memory.stored_vectors)
        self._solution, iterations = preconditioned_cg(
            lambda z: self._product(z).add_(z, alpha=damping),
            lambda z: z / diagonal,
            self._gradient,
            progress_tol=_PROGRESS_TOL,
            limit=_MOST_ITERATIONS,
            path=self._path,
            hints=[coordinates.locate(step) for step in solver.last_steps],
        )
        direction, self._norm = self._direction(self._solution.step, self._solution.model)
        solver.iterations = (*solver.iterations[-2:], iterations)
        return direction

    def _direction(self, z: Tensor, damped_model: float) -> tuple[Direction, float]:
        """The direction, and ‖z‖. One that leaves the bounds is projected, for one product."""
        problem, step = self._problem, self.coordinates.expand(z)
        ss, zz, slope = read(inner(step, step), inner(z, z), inner(self._gradient, z))
        curvature, bounds = 2 * (damped_model - slope) - self._damping * zz, problem.step_bounds
        if bounds and bounds.excludes(step.masked_fill(bounds.closed, 0)).any():
            step = bounds.project(step)
            slope, curvature = read(
                inner(problem.gradient, step), inner(step, problem.product(step))
            )
        return Direction(z, step, root_of(ss, step), slope, curvature), root_of(zz, z)
