"""u_tt = 4·u_xx with a fifth harmonic. Periodic inputs and an odd factor hold the ends at zero."""

import torch
from torch import Tensor, pi

from ..bench.physics import UNIT_SQUARE
from ..bench.problem import Problem, derivative, grid, mlp, relative_error, uniform


def exact(points: Tensor) -> Tensor:
    x, t = (pi * points).unbind(1)
    return x.sin() * (2 * t).cos() + (5 * x).sin() * (10 * t).cos() / 2


def problem(count: int = 4000, width: int = 50, weight: float = 1e-2) -> Problem:
    """The residual's two terms are a thousand times u, so it gets a small `weight`."""
    model, inner = mlp(2, *[width] * 3, 1), uniform(count, *UNIT_SQUARE).requires_grad_()
    start = uniform(257, (0, 1), (0, 0)).requires_grad_()

    def solution(points: Tensor) -> Tensor:
        x, t = points.unbind(1)
        return (pi * x).sin() * model(torch.stack([(pi * x).cos(), 2 * t - 1], 1))[:, 0]

    def loss() -> Tensor:
        u_x, u_t = derivative(solution(inner), inner).unbind(1)
        residual = derivative(u_t, inner)[:, 1] - 4 * derivative(u_x, inner)[:, 0]
        u = solution(start)
        terms = weight * residual, u - exact(start.detach()), derivative(u, start)[:, 1] / (10 * pi)
        return sum(term.square().mean() for term in terms)

    test = grid(*UNIT_SQUARE)
    return Problem(model, loss, relative_error(solution, test, exact(test)))
