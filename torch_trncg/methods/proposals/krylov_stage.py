"""Stage one: CG on (G + λI)s = -g, preconditioned by Kronecker factors."""

import torch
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
from .precision import float32_suffices

# Many short solves, each at a fresh point, beat a few long ones.
_PROGRESS_TOL, _MOST_ITERATIONS = 0.3, 15
# Once a solve takes this many iterations, the last steps are worth a product each as directions.
_HARD, _HINTS = 5, 2
# The factors are only an estimate of G, so they are damped more than it is. Sampling can give
# them tiny eigenvalues that G lacks, so they are not trusted far below a real step's curvature.
_EXTRA_DAMPING, _TRUSTED = 2, 0.2


def krylov_step(
    point: Point, context: Context, model: Curvature, fraction: float
) -> tuple[Point | None, int]:
    """Also returns the number of CG iterations."""
    state, objective, costs = context.state.gauss_newton, point.objective, model.costs()
    g = point.gradient.float() if float32_suffices(point, context, costs) else point.gradient

    def product(vector: Tensor) -> Tensor:
        objective.meter.spend_product()
        objective.work += costs.product / costs.gradient
        return model.product(vector)

    inverse = preconditioner(point, context, model, g.dtype)
    if state.damping is None:
        unit = g / point.grad_norm
        state.damping = 1e-3 * dot(unit, product(unit))
    state.scale, damping = inverse.scale, max(state.damping, objective.eps * inverse.scale)
    if not 0 < damping < torch.inf:
        state.damping = None
        return None, 0
    shift = max(_EXTRA_DAMPING * damping, _TRUSTED * state.step_curvature)
    path = KrylovPath(context.options.memory_limit // 4)
    solution, iterations = preconditioned_cg(
        lambda vector: product(vector).add_(vector, alpha=damping),
        lambda vector: inverse.solve(vector, shift),
        g,
        progress_tol=_PROGRESS_TOL,
        limit=_MOST_ITERATIONS,
        path=path,
        hints=[step.to(g.dtype) for step in state.last_steps],
    )
    visible = visible_decrease(point, context, inverse.scale * len(g))
    state.step_curvature = -2 * solution.model / (dot(solution.step, solution.step) or torch.inf)
    if fraction < 1:
        # The path is no guide to a step that is short by choice.
        solution, path = solution.scaled(fraction, g), KrylovPath(0)
    radius, raised = longest_step(point, context), damping
    for attempt in range(MOST_TRIALS):
        if norm(solution.step) > radius:
            solution = path.cut(radius) or solution.scaled(radius / norm(solution.step), g)
        predicted = 0.5 * damping * dot(solution.step, solution.step) - solution.model
        if not predicted > visible:
            break
        trial = point.moved_by(solution.step)
        if acceptable(point, trial, rho := ratio(point, trial, predicted), context):
            # The smooth rule of Nielsen (1999).
            state.damping = raised * max(1 - (2 * min(rho, 1) - 1) ** 3, 1 if attempt else 1 / 3)
            steps = (solution.step, *state.last_steps)
            state.last_steps = steps[:_HINTS] if iterations >= _HARD else ()
            return trial, iterations
        raised, radius = 2 * raised, context.options.shrink * norm(solution.step)
    state.damping, state.last_steps = raised if predicted > visible else damping / 3, ()
    return None, iterations
