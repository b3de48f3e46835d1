"""Differential equations as terms with a `field`. Plain least squares fails on many of them."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from numpy.fft import rfft
from scipy.integrate import solve_ivp
from torch import Tensor, pi

from torch_trncg import LeastSquares, Term

from . import references
from .problem import Function, Problem, derivative, mlp, relative_error, sampler


def ode(rates: Callable[..., list], start: Sequence[float], end: float, width: int = 32) -> Problem:
    """y′ = rates(*y) from `start`."""
    model, first = mlp(1, width, width, width, len(start)), torch.tensor(start, dtype=torch.float64)

    def solution(t: Tensor) -> Tensor:
        return model(2 * t / end - 1)

    def equation(t: Tensor) -> Tensor:
        y = solution(t).unbind(1)
        return torch.cat([derivative(part, t) for part in y], 1) - torch.stack(rates(*y), 1)

    def in_numpy(_: float, y: np.ndarray) -> list[float]:
        return [*map(float, rates(*torch.from_numpy(y)))]

    times = np.linspace(0, end, 1001)
    exact = solve_ivp(in_numpy, (0, end), start, "DOP853", times, rtol=1e-11, atol=1e-13).y.T
    terms = {
        "equation": Term(equation, sampler((0, end)), field=solution),
        "start": Term(lambda: solution(first.new_zeros(1, 1)) - first),
    }
    error = relative_error(solution, torch.tensor(times)[:, None], torch.tensor(exact))
    return Problem.of_terms(model, LeastSquares(terms, balance=True), error)


def ring(
    linear: Sequence[float],
    first: Function,
    end: float,
    *,
    advection: float = 0,
    source: Callable = lambda u: 0 * u,
    harmonics: int = 1,
    modes: int = 512,
) -> Problem:
    """u_t = Σ linear[n]·∂ⁿ⁺¹u/∂xⁿ⁺¹ - advection·u·u_x + source(u), for x round [-1, 1]."""
    model, waves = (
        mlp(2 * harmonics + 1, 32, 32, 32, 1),
        pi * torch.arange(1, harmonics + 1).double(),
    )

    def solution(points: Tensor) -> Tensor:
        x, t = points.split(1, 1)
        return model(torch.cat([(x * waves).cos(), (x * waves).sin(), 2 * t / end - 1], 1))[:, 0]

    def equation(points: Tensor) -> Tensor:
        slope, u_t = derivative(u := solution(points), points).unbind(1)
        residual = u_t + advection * u * slope - source(u) - linear[0] * slope
        for factor in linear[1:]:
            residual = residual - factor * (slope := derivative(slope, points)[:, 0])
        return residual

    exact = references.periodic(
        lambda k: sum(factor * (1j * k) ** n for n, factor in enumerate(linear, 1)),
        lambda u, k: rfft(source(u)) - 0.5j * advection * k * rfft(u * u),
        *(first, end, modes),
    )
    terms = {
        "equation": Term(equation, sampler((-1, 1), (0, end)), field=solution),
        "start": Term(lambda p: solution(p) - first(p.detach()[:, 0]), sampler((-1, 1), (0, 0))),
    }
    error = relative_error(solution, *(tensor[::7] for tensor in exact))
    return Problem.of_terms(model, LeastSquares(terms, balance=True), error)


def cavity(reynolds: int) -> Problem:
    """Steady flow under a lid whose speed falls to zero at the corners."""
    model = mlp(2, *[40] * 4, 3)

    def flow(points: Tensor) -> Tensor:
        return model(2 * points - 1)

    def equation(points: Tensor) -> Tensor:
        fields = flow(points)
        *velocity, pressure = (derivative(own, points) for own in fields.unbind(1))
        momentum = [
            (fields[:, :2] * slopes).sum(1)
            + pressure[:, axis]
            - sum(derivative(slopes[:, k], points)[:, k] for k in range(2)) / reynolds
            for axis, slopes in enumerate(velocity)
        ]
        return torch.stack([*momentum, velocity[0][:, 0] + velocity[1][:, 1]], 1)

    def on_walls(count: int) -> tuple[Tensor, Tensor]:
        side = torch.randint(4, (count, 1))
        points = torch.rand(count, 2).double().scatter_(1, side // 2, (side % 2).double())
        lid = (side == 3) * (50 * (1 - (2 * points[:, :1] - 1).abs())).neg().expm1().neg()
        return points, torch.cat([lid, 0 * lid], 1)

    terms = {
        "equation": Term(equation, sampler((0, 1), (0, 1)), field=flow),
        "walls": Term(lambda points, speeds: flow(points)[:, :2] - speeds, on_walls),
    }
    line = torch.tensor([(0.5, y) for y in references.HEIGHTS]).double()
    error = relative_error(lambda p: flow(p)[:, 0], line, torch.tensor(references.SPEEDS[reynolds]))
    return Problem.of_terms(model, LeastSquares(terms, balance=True), error)


def _bump(x: Tensor) -> Tensor:
    return (4 * ((pi * x).cos() - 1)).exp()


def _sine(x: Tensor) -> Tensor:
    return -(pi * x).sin()


def _lorenz(x: Tensor, y: Tensor, z: Tensor) -> list[Tensor]:
    """In units of 10."""
    return [10 * (y - x), 28 * x - 10 * x * z - y, 10 * x * y - 8 * z / 3]


def _kepler(x: Tensor, y: Tensor, u: Tensor, v: Tensor) -> list[Tensor]:
    """With a softened centre, near which a random network starts."""
    pull = (x * x + y * y + 0.05) ** -1.5
    return [u, v, -pull * x, -pull * y]


_KS = 0, -100 / (16 * pi) ** 2, 0, -100 / (16 * pi) ** 4
EQUATIONS = {
    "logistic": partial(ode, lambda u: [u - u * u], [1e-3], 12, 16),
    "lotka-volterra": partial(
        ode, lambda u, v: [2 * u - 4 * u * v, (2 * u - 1.06) * v], [1, 0.15], 20
    ),
    "pendulum": partial(ode, lambda u, v: [v, -9.81 * u.sin()], [1.75, 0], 15),
    "reaction": partial(ring, [0], _bump, 1, source=lambda u: 10 * (u - u * u)),
    "lorenz": partial(ode, _lorenz, [0.1, 0.1, 0.1], 5),
    "van-der-pol": partial(ode, lambda u, v: [v, 3 * v * (1 - u * u) - u], [1, 0], 25),
    "kuramoto-sivashinsky": partial(
        ring, _KS, lambda x: (pi * x).cos() * (1 - _sine(x)), 0.4, advection=6.25 / pi, harmonics=8
    ),
    **{f"cavity-{reynolds}": partial(cavity, reynolds) for reynolds in references.SPEEDS},
    # Plain steps solve these.
    "convection": partial(ring, [-10], _sine, 1),
    "viscous-burgers": partial(ring, [0, references.VISCOSITY], _sine, 1, advection=1, modes=2048),
    "phase-field": partial(
        ring, [0, 1e-3], lambda x: _sine(x) / 2, 1, source=lambda u: 5 * (u - u**3)
    ),
    "kdv": partial(ring, [0, 0, -0.0025], lambda x: (pi * x).cos(), 1, advection=1, modes=256),
    # These were written after the pseudo-time steps had been tuned.
    "epidemic": partial(ode, lambda s, i: [-s * i, s * i - i / 4], [0.999, 1e-3], 30),
    "incubation": partial(
        ode, lambda s, e, i: [-s * i, s * i - e / 2, e / 2 - i / 4], [0.999, 0, 1e-3], 50
    ),
    "brusselator": partial(
        ode, lambda u, v: [1 + u * u * v - 3.5 * u, u * (2.5 - u * v)], [1, 1], 15
    ),
    "fitzhugh-nagumo": partial(
        ode, lambda u, v: [u - u**3 / 3 - v + 0.5, (u + 0.7 - 0.8 * v) / 12], [-1, 1], 60
    ),
    "duffing": partial(ode, lambda u, v: [v, u - u**3 - v / 10], [1.6, 0], 20),
    "kepler": partial(ode, _kepler, [1, 0, 0, 0.9], 10),
    "fisher": partial(
        ring, [0, 0.01], lambda x: _bump(x) / 100, 1, source=lambda u: 12 * (u - u * u)
    ),
}
