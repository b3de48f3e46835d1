"""Stage one: CG on (G + λI)s = -g, preconditioned by Kronecker factors."""

from torch import Tensor

from ...curvature.model import Curvature
from ...linalg.krylov_path import KrylovPath
from ...linalg.preconditioned_cg import preconditioned_cg
from ...linalg.vectors import dot, norm
from ...objectives.base import Point
from ..base import Context
from ..region import ratio
from ..tolerances import visible_decrease
from .factors import preconditioner
from .limits import MOST_TRIALS, acceptable, longest_step

_PROGRESS_TOL, _MOST_PRODUCTS = 0.3, 50
_GOOD, _POOR = 0.75, 0.25


def krylov_step(point: Point, context: Context, model: Curvature) -> tuple[Point | None, int]:
    """Also returns the number of products used."""
    state, g, objective = context.state.gauss_newton, point.gradient, point.objective
    costs = model.costs()

    def product(vector: Tensor) -> Tensor:
        objective.meter.spend_product()
        objective.work += costs.product / costs.gradient
        return model.product(vector)

    inverse = preconditioner(point, context, model)
    if state.damping is None:
        unit = g / point.grad_norm
        state.damping = 1e-3 * dot(unit, product(unit))
    damping = max(state.damping, objective.eps * inverse.scale)
    if not 0 < damping < float("inf"):
        state.damping = None
        return None, 0
    path = KrylovPath(context.options.memory_limit // 4)
    solution, products = preconditioned_cg(
        lambda vector: product(vector).add_(vector, alpha=damping),
        lambda vector: inverse.solve(vector, damping),
        g,
        progress_tol=_PROGRESS_TOL,
        limit=_MOST_PRODUCTS,
        path=path,
    )
    visible = visible_decrease(point, context, inverse.scale * len(g))
    radius, raised = longest_step(point, context), damping
    for attempt in range(MOST_TRIALS):
        if norm(solution.step) > radius:
            solution = path.cut(radius) or solution.scaled(radius / norm(solution.step), g)
        predicted = 0.5 * damping * dot(solution.step, solution.step) - solution.model
        if not predicted > visible:
            break
        trial = point.moved_by(solution.step)
        rho = ratio(point, trial, predicted)
        accepted = acceptable(point, trial, rho, context)
        if rho < _POOR or not accepted:
            raised *= 2
        elif rho > _GOOD and attempt == 0:
            raised /= 3
        if accepted:
            state.damping = raised
            return trial, products
        radius = context.options.shrink * norm(solution.step)
    state.damping = raised if predicted > visible else damping / 3
    return None, products
