"""Plain networks with a term for each condition, as most papers pose these problems."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..bench.physics import PI, SQUARE
from ..bench.problem import Problem, derivative, grid, mlp, relative_error, uniform
from . import references

STRIP = ((-1.0, 1.0), (0.0, 1.0))
_RING = ((0.0, 2 * PI), (0.0, 1.0))


def raissi(count: int = 10_000) -> Problem:
    """Burgers' equation as in Raissi, Perdikaris and Karniadakis (2019)."""
    model, inner = mlp(2, *[20] * 8, 1), uniform(count, *STRIP).requires_grad_()
    start, sides = uniform(100, (-1, 1), (0, 0)), uniform(100, (1, 1), (0, 1))
    sides[:50, 0] = -1

    def loss() -> Tensor:
        u = model(inner)[:, 0]
        u_x, u_t = derivative(u, inner).unbind(1)
        residual = u_t + u * u_x - references.VISCOSITY * derivative(u_x, inner)[:, 0]
        initial = model(start)[:, 0] + torch.sin(PI * start[:, 0])
        return sum(term.square().mean() for term in (residual, initial, model(sides)))

    test = grid(*STRIP)
    return Problem(model, loss, relative_error(model, test, references.burgers(test)))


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

    def loss() -> Tensor:
        u = model(inner)[:, 0]
        u_x, u_y = derivative(u, inner).unbind(1)
        residual = derivative(u_x, inner)[:, 0] + derivative(u_y, inner)[:, 1] + u - source
        return residual.square().mean() + 100 * model(edge).square().mean()

    test = grid(*SQUARE)
    return Problem(model, loss, relative_error(model, test.to(dtype), standing_wave(test)))


def convection() -> Problem:
    """u_t + 40·u_x = 0, as in Rathore et al. (2024)."""
    return _periodic(lambda u, u_x, u_t: u_t + 40 * u_x, lambda x, t: torch.sin(x - 40 * t))


def reaction() -> Problem:
    """u_t = 5u(1 - u), from the same paper."""

    def exact(x: Tensor, t: Tensor) -> Tensor:
        start = torch.exp(-((x - PI) ** 2) / (2 * (PI / 4) ** 2))
        return start / (start + (1 - start) * torch.exp(-5 * t))

    return _periodic(lambda u, u_x, u_t: u_t - 5 * u * (1 - u), exact)


def _periodic(equation: Callable[..., Tensor], exact: Callable[..., Tensor]) -> Problem:
    model = mlp(2, 50, 50, 50, 1, dtype=torch.float32)
    mesh = torch.cartesian_prod(torch.linspace(*_RING[0], 257), torch.linspace(0, 1, 101)).float()
    inner = mesh[torch.randperm(len(mesh))[:10_000]].requires_grad_()
    start, left, right = mesh[::101], mesh[:101], mesh[-101:]

    def loss() -> Tensor:
        u = model(inner)[:, 0]
        residual = equation(u, *derivative(u, inner).unbind(1))
        terms = residual, model(start)[:, 0] - exact(*start.T), model(left) - model(right)
        return sum(term.square().mean() for term in terms)

    return Problem(model, loss, relative_error(model, mesh, exact(*mesh.T)))
