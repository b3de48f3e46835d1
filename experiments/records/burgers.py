"""Burgers' equation at ν = 0.01/π, with periodic inputs and the initial value built in."""

import torch
from torch import Tensor, pi

from ..bench.problem import Problem, derivative, grid, mlp, relative_error, uniform
from ..full_size import references
from ..full_size.standard import STRIP
from .points import by_residual


def problem(count: int = 8000, every: int = 15, width: int = 30) -> Problem:
    model = mlp(3, width, width, width, 1)

    def solution(points: Tensor) -> Tensor:
        x, t = points.unbind(1)
        inputs = torch.stack([(pi * x).cos(), (pi * x).sin(), 2 * t - 1], 1)
        return t * model(inputs)[:, 0] - (pi * x).sin()

    def residual(points: Tensor) -> Tensor:
        u_x, u_t = derivative(u := solution(points), points).unbind(1)
        return u_t + u * u_x - references.VISCOSITY * derivative(u_x, points)[:, 0]

    def draw(count: int) -> Tensor:
        points = uniform(count, *STRIP)
        points[: count // 3, 0] *= 0.05  # The shock forms at x = 0.
        return points

    test = grid(*STRIP)
    error = relative_error(solution, test, references.burgers(test))
    return by_residual(model, residual, draw, error, count, every)
