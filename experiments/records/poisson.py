"""-Δu = π²u in five dimensions, for u = Σ cos πx, on points that are redrawn at every step."""

import torch
from torch import Tensor, pi

from ..bench.problem import Problem, derivative, mlp, uniform

CUBE = ((0.0, 1.0),) * 5


def exact(points: Tensor) -> Tensor:
    return (pi * points).cos().sum(1)


def problem(count: int = 3000) -> Problem:
    model, test = mlp(5, 64, 64, 48, 48, 1), uniform(30_000, *CUBE)
    inner, edge = uniform(count, *CUBE).requires_grad_(), uniform(500, *CUBE)

    @torch.no_grad()
    def redraw() -> None:
        inner.uniform_()
        face = torch.randint(2 * len(CUBE), (len(edge), 1))
        edge.uniform_().scatter_(1, face // 2, (face % 2).to(edge))

    def loss() -> Tensor:
        slopes = derivative(model(inner), inner).unbind(1)
        laplacian = sum(derivative(slope, inner)[:, axis] for axis, slope in enumerate(slopes))
        terms = laplacian + pi**2 * exact(inner.detach()), model(edge)[:, 0] - exact(edge)
        return sum(term.square().mean() for term in terms)

    @torch.no_grad()
    def error() -> float:
        return float((model(test)[:, 0] - exact(test)).square().mean().sqrt())

    redraw()
    return Problem(model, loss, error, "absolute error", redraw)
