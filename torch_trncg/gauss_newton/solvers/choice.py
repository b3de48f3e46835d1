"""Which linear solver a step uses: the one with the fewest flops for the progress that it makes."""

import math
from dataclasses import dataclass, field, replace

from ...units.sizes import FEW
from ..model import Curvature
from .active_set import ActiveSetSystem
from .base import LinearSolver, Plan, Subproblem, System
from .cg import MOST_PRODUCTS, CGSolver
from .cholesky import KernelSolver, NormalSolver
from .direct import DirectSystem
from .qr import QRSolver
from .sketch import SketchSolver

# A direct solver's set-up costs as much as this many of its steps, since the search for J's rows
# takes three backward passes for each that it finds.
_SETUP = 4


@dataclass
class DirectSolvers:
    """The direct solvers. To add one, add its line here."""

    normal: NormalSolver = field(default_factory=NormalSolver)
    kernel: KernelSolver = field(default_factory=KernelSolver)
    sketch: SketchSolver = field(default_factory=SketchSolver)
    qr: QRSolver = field(default_factory=QRSolver)

    def cheapest(self, problem: Subproblem) -> Plan:
        solvers: list[LinearSolver] = list(vars(self).values())
        plans = filter(None, (solver.plan(problem) for solver in solvers))
        return min(plans, key=lambda plan: plan.cost)


@dataclass
class SolverChoice:
    cg: CGSolver = field(default_factory=CGSolver)
    direct: DirectSolvers = field(default_factory=DirectSolvers)
    uses_direct: bool = False
    # The work for which to leave the run to quasi-Newton steps. It is 0 unless CG is slow, a
    # product costs a gradient or more, and no direct solver is affordable.
    pause: float = 0.0

    def prepare(self, model: Curvature) -> None:
        """Where J will be needed, find it first: its columns give the parameters' units."""
        if model.source and model.layout.unstructured_size and self._is_direct(model):
            model.source.mapped_within(MOST_PRODUCTS)

    def system(self, problem: Subproblem, float64_slowdown: float) -> System:
        """The cheapest system. A direct solver is charged here, and CG by its products."""
        budget, costs, cg = problem.budget, problem.model.costs(), self.cg.plan(problem)
        # A gradient's flops have two estimates. The lower is used, which makes a solver cost more.
        # Slow float64 raises the cost of the solver's arithmetic, and not that of its calls.
        arithmetic = max(1 - budget.work.gradient.call_share, 0)
        unit = min(costs.gradient, budget.work.gradient.flops)
        slowdown = 1 + (float64_slowdown - 1) * arithmetic
        most = self._most_flops(problem, cg, unit) / slowdown
        plan = self.direct.cheapest(problem)
        for passes in (most / costs.gradient, math.inf):
            # The cost is a guess until J's rows are found, and a bounded search improves the guess.
            if plan.cost < most and (source := problem.model.source) and not source.known:
                source.mapped_within(passes)
                plan = self.direct.cheapest(problem := replace(problem))
        bounds = problem.step_bounds
        active = int(bounds.closed.sum()) if bounds else 0
        system = plan.build() if plan.cost + active * plan.solve_flops < most else None
        self.uses_direct = system is not None
        is_slow = system is None and self.cg.is_slow and costs.product >= costs.gradient
        self.pause = _pause(problem, slowdown * plan.cost / unit, plan) if is_slow else 0.0
        if system is None:
            system = cg.build()
            assert system is not None
            return system
        budget.charge(slowdown * plan.flops / unit)
        if bounds is None:
            return system
        assert isinstance(system, DirectSystem)
        most_solves = active + MOST_PRODUCTS * costs.product / plan.solve_flops
        return ActiveSetSystem(problem, system, most_solves, plan.solve_flops / unit)

    def _is_direct(self, model: Curvature) -> bool:
        return self.uses_direct or _is_few_constants(model)

    def _most_flops(self, problem: Subproblem, cg: Plan, gradient_flops: float) -> float:
        """The most that a direct solver may cost. Once in use, it is compared with CG's worst."""
        if _is_few_constants(problem.model):
            return math.inf
        if self.uses_direct:
            return MOST_PRODUCTS * problem.model.costs().product
        return min(cg.cost, problem.budget.setup_allowance * gradient_flops / _SETUP)


def _pause(problem: Subproblem, work: float, plan: Plan) -> float:
    """The work to wait until a direct solver is affordable, or 0 if that is soon."""
    allowance = problem.budget.setup_allowance
    if plan.cost >= MOST_PRODUCTS * problem.model.costs().product:
        return (_SETUP - 1) * allowance
    return _SETUP * work - allowance if _SETUP * work > 2 * allowance else 0.0


def _is_few_constants(model: Curvature) -> bool:
    return model.layout.size <= FEW and not model.layout.has_matrices
