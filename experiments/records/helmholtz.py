"""Δu + u = q for u = sin πx sin 4πy. Periodic inputs leave no need of an edge term."""

import torch
from torch import Tensor, pi

from ..bench.physics import SQUARE
from ..bench.problem import Problem, derivative, grid, mlp, relative_error, uniform
from ..full_size.standard import standing_wave


def problem(count: int = 5000, width: int = 30) -> Problem:
    model, points = mlp(4, *[width] * 4, 1), uniform(count, *SQUARE).requires_grad_()
    source = (1 - 17 * pi**2) * standing_wave(points.detach())

    def solution(points: Tensor) -> Tensor:
        return model(torch.cat([(pi * points).cos(), (pi * points).sin()], 1))[:, 0]

    def loss() -> Tensor:
        u_x, u_y = derivative(u := solution(points), points).unbind(1)
        laplacian = derivative(u_x, points)[:, 0] + derivative(u_y, points)[:, 1]
        return (laplacian + u - source).square().mean()

    test = grid(*SQUARE)
    return Problem(model, loss, relative_error(solution, test, standing_wave(test)))
