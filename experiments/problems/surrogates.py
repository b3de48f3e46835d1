"""Surrogates that are more than a plain network on a list of points."""

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from .problem import Problem, mlp, relative_error, uniform


class _DeepONet(nn.Module):
    def __init__(self, sensors: int) -> None:
        super().__init__()
        self.branch = mlp(sensors, 40, 20, dtype=torch.float32)
        self.trunk = mlp(1, 40, 40, 20, dtype=torch.float32)

    def forward(self, functions: Tensor, points: Tensor) -> Tensor:
        return self.branch(functions) @ self.trunk(points).T


def operator() -> Problem:
    """A DeepONet (Lu et al., 2021) for u ↦ exp(∫u). Every row feeds many residuals."""
    points, waves = torch.linspace(0, 1, 40)[:, None], torch.pi * torch.arange(1.0, 7.0)

    def draw(count: int) -> tuple[Tensor, Tensor]:
        amplitudes = torch.randn(count, len(waves)) * 3 / waves
        integrals = amplitudes @ ((points * waves).sin() / waves).T
        return amplitudes @ (points * waves).cos().T, integrals.exp()

    model, (x, y), (test, exact) = _DeepONet(len(points)), draw(500), draw(500)
    error = relative_error(lambda functions: model(functions, points), test, exact)
    return Problem(model, lambda: mse_loss(model(x, points), y), error)


def counts() -> Problem:
    """Poisson regression on eight features, with LayerNorm, GELU and weight decay."""

    def log_rate(x: Tensor) -> Tensor:
        return 3 + (2 * x[:, :1] * x[:, 1:2]).sin() + x[:, 2:5].norm(dim=1, keepdim=True) / 2

    x, test = (uniform(count, *[(-1, 1)] * 8, dtype=torch.float32) for count in (4000, 4000))
    y = torch.poisson(log_rate(x).exp())
    model = nn.Sequential(
        *(nn.Linear(8, 24), nn.LayerNorm(24), nn.GELU()),
        *mlp(24, 24, 1, dtype=torch.float32, activation=nn.GELU),
    )

    def loss() -> Tensor:
        z = model(x)
        deviance = (z.exp() - y * z + y * y.clamp(min=1).log() - y).mean()
        return deviance + 1e-3 * sum(p.square().sum() for p in model.parameters())

    return Problem(
        model, loss, relative_error(lambda x: model(x).exp(), test, log_rate(test).exp())
    )
