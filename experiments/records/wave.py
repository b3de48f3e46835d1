"""u_tt = 4·u_xx with a fifth harmonic. The initial value and the fixed ends are built in."""

import torch
from torch import Tensor, pi

from ..bench.physics import UNIT_SQUARE
from ..bench.problem import Problem, derivative, grid, mlp, relative_error, uniform


def exact(x: Tensor, t: Tensor) -> Tensor:
    return (pi * x).sin() * (2 * pi * t).cos() + (5 * pi * x).sin() * (10 * pi * t).cos() / 2


def problem(count: int = 4000, width: int = 50) -> Problem:
    model, points = mlp(2, *[width] * 3, 1), uniform(count, *UNIT_SQUARE).requires_grad_()

    def solution(points: Tensor) -> Tensor:
        x, t = points.unbind(1)
        free = model(torch.stack([(pi * x).cos(), 2 * t - 1], 1))[:, 0]
        return exact(x, torch.zeros_like(t)) + t * t * (pi * x).sin() * free

    def loss() -> Tensor:
        u_x, u_t = derivative(solution(points), points).unbind(1)
        return (derivative(u_t, points)[:, 1] - 4 * derivative(u_x, points)[:, 0]).square().mean()

    test = grid(*UNIT_SQUARE)
    return Problem(model, loss, relative_error(solution, test, exact(*test.T)))
