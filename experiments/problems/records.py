"""One short set-up for each published record, with samplers."""

import torch
from torch import Tensor, pi

from torch_trncg import LeastSquares, Term

from . import references
from .physics import SQUARE, UNIT_SQUARE
from .problem import Problem, derivative, grid, mlp, relative_error, sampler, uniform
from .standard import STRIP, standing_wave


def burgers(width: int = 30) -> Problem:
    """Burgers' equation at ν = 0.01/π, with periodic inputs and the initial value built in."""
    model = mlp(3, width, width, width, 1)

    def solution(points: Tensor) -> Tensor:
        x, t = points.unbind(1)
        inputs = torch.stack([(pi * x).cos(), (pi * x).sin(), 2 * t - 1], 1)
        return t * model(inputs)[:, 0] - (pi * x).sin()

    def residual(points: Tensor) -> Tensor:
        u_x, u_t = derivative(u := solution(points), points).unbind(1)
        return u_t + u * u_x - references.VISCOSITY * derivative(u_x, points)[:, 0]

    term, test = Term(residual, sampler(*STRIP)), grid(*STRIP)
    error = relative_error(solution, test, references.burgers(test))
    return Problem.of_terms(model, LeastSquares({"equation": term}), error)


def helmholtz(width: int = 30, depth: int = 2) -> Problem:
    """Δu + u = q for u = sin πx sin 4πy. Periodic inputs leave no need of an edge term."""
    model = mlp(4, *[width] * depth, 1)

    def solution(points: Tensor) -> Tensor:
        return model(torch.cat([(pi * points).cos(), (pi * points).sin()], 1))[:, 0]

    def residual(points: Tensor) -> Tensor:
        u_x, u_y = derivative(u := solution(points), points).unbind(1)
        laplacian = derivative(u_x, points)[:, 0] + derivative(u_y, points)[:, 1]
        return laplacian + u - (1 - 17 * pi**2) * standing_wave(points.detach())

    term, test = Term(residual, sampler(*SQUARE)), grid(*SQUARE)
    error = relative_error(solution, test, standing_wave(test))
    return Problem.of_terms(model, LeastSquares({"equation": term}), error)


DIFFUSIVITY = 1e-4


def initial_value(x: Tensor, t: Tensor) -> Tensor:
    """It has a kink where x wraps round. No network has one, so it is smoothed as heat would be."""
    gap, spread = 1 - x.abs(), (4 * DIFFUSIVITY * t + 1e-30).sqrt()
    smoothed = gap * (gap / spread).erf() + spread * (-((gap / spread) ** 2)).exp() / pi**0.5
    return (1 - 2 * smoothed + gap * gap) * (pi * x).cos()


def allen_cahn(width: int = 24) -> Problem:
    """u_t = 1e-4·u_xx + 5u - 5u³ from x² cos πx, with periodic inputs and that value built in."""
    model = mlp(3, width, width, width, 1)

    def solution(points: Tensor) -> Tensor:
        x, t = points.unbind(1)
        inputs = torch.stack([(pi * x).cos(), (pi * x).sin(), 2 * t - 1], 1)
        return initial_value(x, t) + t * model(inputs)[:, 0]

    def residual(points: Tensor) -> Tensor:
        u_x, u_t = derivative(u := solution(points), points).unbind(1)
        return u_t - DIFFUSIVITY * derivative(u_x, points)[:, 0] - 5 * (u - u**3)

    error = relative_error(solution, *references.allen_cahn())
    term = Term(residual, sampler(*STRIP))
    return Problem.of_terms(model, LeastSquares({"equation": term}), error)


def fifth_harmonic(points: Tensor) -> Tensor:
    x, t = (pi * points).unbind(1)
    return x.sin() * (2 * t).cos() + (5 * x).sin() * (10 * t).cos() / 2


def wave(width: int = 50) -> Problem:
    """u_tt = 4·u_xx with a fifth harmonic. Periodic inputs and an odd factor hold the ends at zero.

    The weights undo the size of the derivatives. `balance` finds similar ones, but later.
    """
    model = mlp(2, *[width] * 3, 1)

    def solution(points: Tensor) -> Tensor:
        x, t = points.unbind(1)
        return (pi * x).sin() * model(torch.stack([(pi * x).cos(), 2 * t - 1], 1))[:, 0]

    def equation(points: Tensor) -> Tensor:
        u_x, u_t = derivative(solution(points), points).unbind(1)
        return derivative(u_t, points)[:, 1] - 4 * derivative(u_x, points)[:, 0]

    def at_the_start(count: int) -> Tensor:
        return uniform(count, (0, 1), (0, 0)).requires_grad_()

    terms = {
        "equation": Term(equation, sampler(*UNIT_SQUARE), weight=1e-4),
        "start": Term(
            lambda points: solution(points) - fifth_harmonic(points.detach()), at_the_start
        ),
        "speed": Term(
            lambda points: derivative(solution(points), points)[:, 1], at_the_start, weight=1e-3
        ),
    }
    test = grid(*UNIT_SQUARE)
    error = relative_error(solution, test, fifth_harmonic(test))
    return Problem.of_terms(model, LeastSquares(terms), error)


CUBE = ((0.0, 1.0),) * 5


def cosines(points: Tensor) -> Tensor:
    return (pi * points).cos().sum(1)


def poisson() -> Problem:
    """-Δu = π²u in five dimensions, for u = Σ cos πx. The error is absolute."""
    model, test = mlp(5, 64, 64, 48, 48, 1), uniform(30_000, *CUBE)

    def equation(points: Tensor) -> Tensor:
        slopes = derivative(model(points), points).unbind(1)
        laplacian = sum(derivative(slope, points)[:, axis] for axis, slope in enumerate(slopes))
        return laplacian + pi**2 * cosines(points.detach())

    def on_faces(count: int) -> Tensor:
        face = torch.randint(2 * len(CUBE), (count, 1))
        return uniform(count, *CUBE).scatter_(1, face // 2, (face % 2).double())

    @torch.no_grad()
    def error() -> float:
        return float((model(test)[:, 0] - cosines(test)).square().mean().sqrt())

    terms = {
        "equation": Term(equation, sampler(*CUBE)),
        "faces": Term(lambda points: model(points)[:, 0] - cosines(points), on_faces),
    }
    return Problem.of_terms(model, LeastSquares(terms, balance=True), error)
