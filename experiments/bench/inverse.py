"""An inverse problem: a physical constant, recovered from noisy measurements."""

import torch
from torch import Tensor, nn

from .physics import PI, UNIT_SQUARE
from .problem import Problem, derivative, mlp, uniform

DIFFUSIVITY, NOISE = 0.3, 0.01


def diffusion(
    bounds: tuple[float, float] | None = (0.01, 2.0), points: int = 600, width: int = 24
) -> Problem:
    """The k of u_t = k·u_xx, from 400 readings of u. Its first guess is 1."""
    model = nn.ModuleDict({"field": (field := mlp(2, width, width, 1))})
    model.diffusivity = nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
    inner, sensors = uniform(points, *UNIT_SQUARE).requires_grad_(), uniform(400, *UNIT_SQUARE)
    x, t = sensors.T
    modes = ((n * PI * x).sin() * (-DIFFUSIVITY * (n * PI) ** 2 * t).exp() for n in (1, 2))
    readings = sum(modes) + NOISE * torch.randn_like(x)

    def loss() -> Tensor:
        u_x, u_t = derivative(field(inner), inner).unbind(1)
        residual = u_t - model.diffusivity * derivative(u_x, inner)[:, 0]
        return residual.square().mean() + (field(sensors)[:, 0] - readings).square().mean()

    def error() -> float:
        return abs(model.diffusivity.item() / DIFFUSIVITY - 1)

    return Problem(model, loss, error, "error of the constant", bounds={"diffusivity": bounds})
