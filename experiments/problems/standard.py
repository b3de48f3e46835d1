"""Plain networks with a term for each condition, as most papers pose these problems."""

import torch
from torch import Tensor

from torch_trncg import LeastSquares, Term

from . import references
from .physics import PI, SQUARE
from .problem import Problem, derivative, grid, mlp, relative_error, uniform
from .row_residuals import Rows, row_residuals

STRIP = ((-1.0, 1.0), (0.0, 1.0))


def raissi(count: int = 10_000) -> Problem:
    """Burgers' equation as in Raissi, Perdikaris and Karniadakis (2019)."""
    model, inner = mlp(2, *[20] * 8, 1), uniform(count, *STRIP).requires_grad_()
    start, sides = uniform(100, (-1, 1), (0, 0)), uniform(100, (1, 1), (0, 1))
    sides[:50, 0] = -1

    def equation(points: Tensor) -> Tensor:
        u = model(points)[:, 0]
        u_x, u_t = derivative(u, points).unbind(1)
        return u_t + u * u_x - references.VISCOSITY * derivative(u_x, points)[:, 0]

    def initial(points: Tensor) -> Tensor:
        return model(points)[:, 0] + torch.sin(PI * points[:, 0])

    terms = {
        "equation": Term(equation, inner),
        "start": Term(initial, start),
        "sides": Term(model, sides),
    }
    test = grid(*STRIP)
    problem = Problem.of_terms(
        model, LeastSquares(terms), relative_error(model, test, references.burgers(test))
    )

    def operator(u: Tensor, slopes: Tensor, curvatures: Tensor) -> Tensor:
        return slopes[1] + u * slopes[0] - references.VISCOSITY * curvatures[0]

    conditions = Rows(start, -torch.sin(PI * start[:, 0])), Rows(sides)
    problem.least_squares = row_residuals(model, operator, Rows(inner), *conditions)
    return problem


def standing_wave(points: Tensor) -> Tensor:
    return torch.sin(PI * points[:, 0]) * torch.sin(4 * PI * points[:, 1])


def helmholtz(width: int = 50, count: int = 5000, dtype: torch.dtype = torch.float64) -> Problem:
    model = mlp(2, *[width] * 4, 1, dtype=dtype)
    inner, edge = (
        uniform(count, *SQUARE, dtype=dtype).requires_grad_(),
        uniform(400, *SQUARE, dtype=dtype),
    )
    for side, points in enumerate(edge.chunk(4)):
        points[:, side // 2] = (-1) ** side
    source = (1 - 17 * PI**2) * standing_wave(inner.detach())

    def equation(points: Tensor, source: Tensor) -> Tensor:
        u = model(points)[:, 0]
        u_x, u_y = derivative(u, points).unbind(1)
        return derivative(u_x, points)[:, 0] + derivative(u_y, points)[:, 1] + u - source

    terms = {"equation": Term(equation, inner, source), "edge": Term(model, edge, weight=100)}
    test = grid(*SQUARE)
    error = relative_error(model, test.to(dtype), standing_wave(test))
    problem = Problem.of_terms(model, LeastSquares(terms), error)
    rows = Rows(inner, source), Rows(edge, weight=100)
    problem.least_squares = row_residuals(model, lambda u, _, second: second.sum() + u, *rows)
    return problem
