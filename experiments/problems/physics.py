"""Physics-informed workloads."""

import math

import numpy as np
import torch
from torch import Tensor

from . import references
from .problem import Problem, derivative, grid, mlp, relative_error, uniform
from .row_residuals import Rows, row_residuals

PI = math.pi
SQUARE = ((-1.0, 1.0), (-1.0, 1.0))
UNIT_SQUARE = ((0.0, 1.0), (0.0, 1.0))


def bump(points: Tensor) -> Tensor:
    return torch.sin(PI * points[:, 0]) * torch.sin(PI * points[:, 1])


def poisson(dtype: torch.dtype = torch.float64) -> Problem:
    model = mlp(2, 32, 32, 1, dtype=dtype)
    inner = uniform(600, *SQUARE, dtype=dtype).requires_grad_()
    edge = uniform(200, *SQUARE, dtype=dtype)
    for side, points in enumerate(edge.chunk(4)):
        points[:, side // 2] = (-1) ** side
    source = 2 * PI**2 * bump(inner.detach())

    def loss() -> Tensor:
        slope = derivative(model(inner), inner)
        laplacian = derivative(slope[:, 0], inner)[:, 0] + derivative(slope[:, 1], inner)[:, 1]
        return ((laplacian + source) ** 2).mean() + (model(edge) ** 2).mean()

    test = grid(*SQUARE)
    problem = Problem(model, loss, relative_error(model, test.to(dtype), bump(test)))
    problem.least_squares = row_residuals(
        model, lambda u, slopes, curvatures: curvatures.sum(), Rows(inner, -source), Rows(edge)
    )
    return problem


def burgers() -> Problem:
    model, viscosity = mlp(2, 20, 20, 20, 1), 0.01 / PI
    domain = ((-1.0, 1.0), (0.0, 1.0))
    inner = uniform(2000, *domain).requires_grad_()
    start, sides = uniform(100, (-1, 1), (0, 0)), uniform(200, (1, 1), (0, 1))
    sides[:100, 0] = -1

    def loss() -> Tensor:
        u = model(inner)[:, 0]
        u_x, u_t = derivative(u, inner).unbind(1)
        residual = u_t + u * u_x - viscosity * derivative(u_x, inner)[:, 0]
        initial = model(start)[:, 0] + torch.sin(PI * start[:, 0])
        return (residual**2).mean() + (initial**2).mean() + (model(sides) ** 2).mean()

    test = grid(*domain)
    return Problem(model, loss, relative_error(model, test, references.burgers(test)))


def wave() -> Problem:
    def exact(points: Tensor) -> Tensor:
        x, t = (PI * points).unbind(1)
        return x.sin() * (2 * t).cos() + 0.5 * (3 * x).sin() * (6 * t).cos()

    model = mlp(2, 24, 24, 24, 1)
    inner = uniform(1000, *UNIT_SQUARE).requires_grad_()
    start, sides = uniform(100, (0, 1), (0, 0)).requires_grad_(), uniform(100, (1, 1), (0, 1))
    sides[:50, 0] = 0
    shape = exact(start.detach())

    def loss() -> Tensor:
        u_x, u_t = derivative(model(inner), inner).unbind(1)
        residual = derivative(u_t, inner)[:, 1] - 4 * derivative(u_x, inner)[:, 0]
        u_start = model(start)[:, 0]
        terms = (residual, u_start - shape, derivative(u_start, start)[:, 1], model(sides))
        return sum((term**2).mean() for term in terms)

    test = grid(*UNIT_SQUARE)
    return Problem(model, loss, relative_error(model, test, exact(test)))


def ritz() -> Problem:
    model = mlp(2, 32, 32, 1)
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(48))
    points = torch.cartesian_prod(nodes, nodes).requires_grad_()
    areas, source = torch.outer(weights, weights).flatten(), 2 * PI**2 * bump(points.detach())

    def solution(at: Tensor) -> Tensor:
        return model(at)[:, 0] * (1 - at[:, 0] ** 2) * (1 - at[:, 1] ** 2)

    def loss() -> Tensor:
        u = solution(points)
        return (areas * (0.5 * (derivative(u, points) ** 2).sum(1) - source * u)).sum()

    test = grid(*SQUARE)
    return Problem(model, loss, relative_error(solution, test, bump(test)))
