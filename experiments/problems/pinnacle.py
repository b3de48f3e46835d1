"""Four problems of PINNacle (Hao et al., 2023, arXiv 2306.08827) that have exact solutions.

They are as it poses them: 5 × 100 tanh networks in float32, and weights of 1.
"""

from functools import partial

import torch
from torch import Tensor, nn, pi

from torch_trncg import LeastSquares, Term

from .problem import Function, Problem, derivative, mlp, relative_error, uniform

_uniform = partial(uniform, dtype=torch.float32)
_TEST_POINTS = 10_000


def _network(inputs: int) -> nn.Module:
    return nn.Sequential(*mlp(inputs, *[100] * 5, 1, dtype=torch.float32), nn.Flatten(0))


def _derivatives(u: Tensor, points: Tensor, axes: int) -> tuple[Tensor, list[Tensor]]:
    """The gradient, and the second derivatives along the first few axes."""
    slopes = derivative(u, points)
    return slopes, [derivative(slopes[:, axis], points)[:, axis] for axis in range(axes)]


def _on_faces(points: Tensor, axes: int) -> Tensor:
    """Of the unit cube in the first few axes."""
    face = torch.randint(2 * axes, (len(points), 1))
    return points.scatter(1, face // 2, (face % 2).to(points))


def _posed(model: nn.Module, exact: Function, test: Tensor, terms: dict[str, Term]) -> Problem:
    error = relative_error(model, test, exact(test.double()))
    return Problem.of_terms(model, LeastSquares(terms, balance=True), error)


def _values(model: nn.Module, exact: Function, points: Tensor) -> Term:
    return Term(lambda x, u: model(x) - u, points, exact(points.double()).float())


def wave() -> Problem:
    model, square = _network(2), ((0, 1), (0, 1))

    def exact(points: Tensor) -> Tensor:
        x, t = (pi * points).unbind(1)
        return x.sin() * (2 * t).cos() + (4 * x).sin() * (8 * t).cos() / 2

    def equation(points: Tensor) -> Tensor:
        u_xx, u_tt = _derivatives(model(points), points, 2)[1]
        return u_tt - 4 * u_xx

    start = _uniform(512, (0, 1), (0, 0))
    terms = {
        "equation": Term(equation, _uniform(8192, *square).requires_grad_()),
        "start": _values(model, exact, start),
        "speed": Term(lambda x: derivative(model(x), x)[:, 1], start.clone().requires_grad_()),
        "walls": Term(model, _on_faces(_uniform(1024, *square), 1)),
    }
    return _posed(model, exact, _uniform(_TEST_POINTS, *square), terms)


def poisson_5d() -> Problem:
    model, cube, count = _network(5), ((0, 1),) * 5, 8192

    def exact(points: Tensor) -> Tensor:
        return (pi / 2 * points).sin().sum(1)

    def equation(points: Tensor) -> Tensor:
        return sum(_derivatives(model(points), points, 5)[1]) + pi**2 / 4 * exact(points.detach())

    terms = {
        "equation": Term(equation, _uniform(4 * count, *cube).requires_grad_()),
        "faces": _values(model, exact, _on_faces(_uniform(count, *cube), 5)),
    }
    return _posed(model, exact, _uniform(_TEST_POINTS, *cube), terms)


def heat_5d() -> Problem:
    model = _network(6)

    def draw(count: int, *, on_sphere: bool = False, last_time: float = 1) -> Tensor:
        x = nn.functional.normalize(torch.randn(count, 5, dtype=torch.float32))
        x = x if on_sphere else x * _uniform(count, (0, 1)) ** (1 / 5)
        return torch.cat([x, _uniform(count, (0, last_time))], 1)

    def exact(points: Tensor) -> Tensor:
        return (points[:, :5].square().sum(1) / 2 + points[:, 5]).exp()

    def equation(points: Tensor) -> Tensor:
        slopes, curvatures = _derivatives(model(points), points, 5)
        source = points.detach()[:, :5].square().sum(1) / 5 * exact(points.detach())
        return slopes[:, 5] - sum(curvatures) / 5 + source

    def flux(points: Tensor) -> Tensor:
        outward = derivative(model(points), points)[:, :5] * points.detach()[:, :5]
        return outward.sum(1) - exact(points.detach())

    terms = {
        "equation": Term(equation, draw(32_768).requires_grad_()),
        "start": _values(model, exact, draw(8192, last_time=0)),
        "flux": Term(flux, draw(8192, on_sphere=True).requires_grad_()),
    }
    return _posed(model, exact, draw(_TEST_POINTS), terms)


def heat_multiscale() -> Problem:
    model, box = _network(3), ((0, 1), (0, 1), (0, 5))

    def exact(points: Tensor) -> Tensor:
        x, y, t = points.unbind(1)
        return (20 * pi * x).sin() * (pi * y).sin() * (-1.0016 * t).exp()

    def equation(points: Tensor) -> Tensor:
        slopes, (u_xx, u_yy) = _derivatives(model(points), points, 2)
        return slopes[:, 2] - u_xx / (500 * pi) ** 2 - u_yy / pi**2

    terms = {
        "equation": Term(equation, _uniform(32_768, *box).requires_grad_()),
        "start": _values(model, exact, _uniform(8192, *box[:2], (0, 0))),
        "walls": Term(model, _on_faces(_uniform(8192, *box), 2)),
    }
    return _posed(model, exact, _uniform(_TEST_POINTS, *box), terms)
