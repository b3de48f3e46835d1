"""Collocation points that follow the residual, after Wu, Zhu, Tan, Kartha and Lu (2023)."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..bench.problem import Function, Problem

_CANDIDATES_A_POINT = 10


def by_residual(
    model: torch.nn.Module,
    residual: Function,
    draw: Callable[[int], Tensor],
    error: Callable[[], float],
    count: int,
    every: int,
) -> Problem:
    """The mean square of the residual, on `count` points that are redrawn `every` few steps."""
    points, steps = draw(count).requires_grad_(), 0

    def redraw() -> None:
        nonlocal points, steps
        if (steps := steps + 1) % every:
            return
        pools = [draw(count).requires_grad_() for _ in range(_CANDIDATES_A_POINT)]
        sizes = torch.cat([residual(pool).detach().abs() for pool in pools])
        chosen = torch.multinomial(sizes / sizes.mean() + 1, count)
        points = torch.cat(pools).detach()[chosen].requires_grad_()

    return Problem(model, lambda: residual(points).square().mean(), error, next_batch=redraw)
