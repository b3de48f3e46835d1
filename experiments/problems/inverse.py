"""Two inverse problems with exact solutions, so that `curve_fit` can give the right errors."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.optimize import curve_fit
from torch import Tensor, nn, pi

from torch_trncg import TRNCG, LeastSquares, Term, covariance
from torch_trncg.uncertainty.result import Covariance

from .problem import derivative, mlp, uniform


@dataclass
class Inverse:
    model: nn.Module
    constants: Tensor
    truth: Tensor
    # The terms that hold no measurement.
    physics: dict[str, Term]
    # The solution at some points, for some constants.
    exact: Callable[[Tensor, Tensor], Tensor]
    sensors: Tensor
    noise: float
    readings: Tensor = field(init=False)

    def __post_init__(self) -> None:
        self.readings = torch.empty(len(self.sensors), dtype=torch.float64)
        self.measure()
        data = Term(lambda x, y: self.model(x)[:, 0] - y, self.sensors, self.readings)
        self.loss = LeastSquares({**self.physics, "data": data})
        self.parameters = [self.constants, *self.model.parameters()]

    def measure(self) -> None:
        """Draw the noise anew."""
        self.readings.normal_(std=self.noise).add_(self.exact(self.sensors, self.truth))

    def train(self, iterations: int = 40) -> None:
        TRNCG(self.parameters).run(self.loss, max_iter=iterations, progress=False)

    def errors(self) -> Covariance:
        return covariance(self.loss, self.parameters, of=[self.constants], noisy=["data"])

    def band(self, points: Tensor) -> Tensor:
        """The standard error of the network's solution there."""
        given = {"of": lambda: self.model(points)[:, 0], "noisy": ["data"]}
        return covariance(self.loss, self.parameters, **given).std[0]

    def reference(self) -> tuple[Tensor, Tensor]:
        """The constants and their errors, from a fit of the exact solution."""

        def solution(_: object, *constants: float) -> np.ndarray:
            return self.exact(self.sensors, torch.tensor(constants, dtype=torch.float64)).numpy()

        found, matrix = curve_fit(solution, None, self.readings.numpy(), self.truth.numpy())
        return torch.tensor(found), torch.tensor(matrix).diagonal().sqrt()


def _constants(*values: float) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def oscillator() -> Inverse:
    """u″ + 2γu′ + ω²u = 0 from rest at u = 1, with 60 readings."""
    model, constants = mlp(1, 16, 16, 1), _constants(1, 2).requires_grad_()

    def exact(t: Tensor, constants: Tensor) -> Tensor:
        damping, t = constants[0], t[:, 0]
        turn = (constants[1] ** 2 - damping**2).sqrt()
        return (-damping * t).exp() * ((turn * t).cos() + damping / turn * (turn * t).sin())

    def equation(t: Tensor) -> Tensor:
        speed = derivative(u := model(t), t)
        return derivative(speed, t) + 2 * constants[0] * speed + constants[1] ** 2 * u

    def start(t: Tensor) -> Tensor:
        return torch.cat([(u := model(t)) - 1, derivative(u, t)], 1)

    times = torch.linspace(0, 2, 120, dtype=torch.float64)[:, None].requires_grad_()
    physics = {"equation": Term(equation, times), "start": Term(start, times[:1], weight=100)}
    return Inverse(model, constants, _constants(0.5, 3), physics, exact, uniform(60, (0, 2)), 0.02)


def heat(width: int = 16, count: int = 400) -> Inverse:
    """u_t = κ·u_xx + q·sin 2πx from u = sin πx, with cold ends and 100 readings."""
    model, constants = mlp(2, width, width, 1), _constants(0.1, 0.5).requires_grad_()

    def exact(points: Tensor, constants: Tensor) -> Tensor:
        (x, t), rate = points.unbind(1), constants[0] * pi**2
        second = constants[1] * (1 - (-4 * rate * t).exp()) / (4 * rate)
        return (-rate * t).exp() * (pi * x).sin() + second * (2 * pi * x).sin()

    def equation(points: Tensor) -> Tensor:
        u_x, u_t = derivative(model(points), points).unbind(1)
        source = constants[1] * (2 * pi * points.detach()[:, 0]).sin()
        return u_t - constants[0] * derivative(u_x, points)[:, 0] - source

    square, truth = ((0, 1), (0, 0.5)), _constants(0.2, 2)
    edge = torch.cat(
        [uniform(30, *side) for side in (((0, 1), (0, 0)), *(((e, e), square[1]) for e in (0, 1)))]
    )
    physics = {
        "equation": Term(equation, uniform(count, *square).requires_grad_(), weight=10),
        "edge": Term(lambda x, u: model(x)[:, 0] - u, edge, exact(edge, truth), weight=100),
    }
    return Inverse(model, constants, truth, physics, exact, uniform(100, *square), 0.02)


PROBLEMS = {"oscillator": oscillator, "heat": heat}
