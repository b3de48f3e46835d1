"""Workloads that fit one function of two variables."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from .batches import in_batches
from .physics import SQUARE
from .problem import Problem, grid, mlp, relative_error, uniform


def surface(points: Tensor) -> Tensor:
    x, y = points[:, :1], points[:, 1:]
    return torch.sin(4 * x) * torch.cos(3 * y) + torch.exp(-8 * (x**2 + y**2))


def fit() -> Problem:
    model, x = mlp(2, 32, 32, 1), uniform(1000, *SQUARE)
    y = surface(x)
    problem = Problem(model, lambda: mse_loss(model(x), y), _error(model))
    problem.least_squares = model, x, y
    return problem


def robust() -> Problem:
    model, x = mlp(2, 32, 32, 1), uniform(1000, *SQUARE)
    y = surface(x)

    def loss() -> Tensor:
        return (torch.sqrt(1 + 100 * (model(x) - y) ** 2) - 1).mean()

    return Problem(model, loss, _error(model))


def noisy(batch_size: int = 256) -> Problem:
    model, x = mlp(2, 32, 32, 1), uniform(50_000, *SQUARE)
    y = surface(x) + 0.1 * torch.randn(len(x), 1, dtype=x.dtype)
    return in_batches(model, lambda x, y: mse_loss(model(x), y), (x, y), batch_size, _error(model))


def _error(model: torch.nn.Module) -> Callable[[], float]:
    test = grid(*SQUARE)
    return relative_error(model, test, surface(test))
