"""Workloads that no default was tuned on. They show whether the tuning carries over."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import huber_loss, mse_loss

from .problem import Problem, derivative, grid, mlp, relative_error, uniform


def kovasznay() -> Problem:
    """Steady Navier-Stokes at a Reynolds number of 40: three fields and three equations."""
    reynolds, box = 40.0, ((-0.5, 1.0), (-0.5, 1.5))
    rate = reynolds / 2 - math.hypot(reynolds / 2, 2 * math.pi)

    def exact(points: Tensor) -> Tensor:
        decay, phase = (rate * points[:, 0]).exp(), 2 * math.pi * points[:, 1]
        u, v = 1 - decay * phase.cos(), rate / (2 * math.pi) * decay * phase.sin()
        return torch.stack([u, v, (1 - decay**2) / 2], 1)

    model, inner = mlp(2, 28, 28, 3), uniform(600, *box).requires_grad_()
    edge = torch.cat([uniform(40, (x, x), box[1]) for x in box[0]])
    edge = torch.cat([edge, *(uniform(40, box[0], (y, y)) for y in box[1])])
    given, test = exact(edge), grid(*box)

    def loss() -> Tensor:
        fields = model(inner)
        slopes = [derivative(field, inner) for field in fields.unbind(1)]
        total = mse_loss(model(edge), given) + (slopes[0][:, 0] + slopes[1][:, 1]).square().mean()
        for axis, slope in enumerate(slopes[:2]):
            laplacian = sum(derivative(slope[:, k], inner)[:, k] for k in range(2))
            momentum = (fields[:, :2] * slope).sum(1) + slopes[2][:, axis] - laplacian / reynolds
            total = total + momentum.square().mean()
        return total

    return Problem(model, loss, relative_error(model, test, exact(test)))


def potential() -> Problem:
    """An embedded-atom potential for clusters of five atoms, fitted to energies and forces."""
    others = ~torch.eye(5, dtype=torch.bool)
    sites = torch.tensor([[0, 0, 0], [1, 1, 0], [1, 0, 1], [0, 1, 1], [1, 1, 2]]).double()
    pair, embedding = mlp(1, 16, 8, activation=nn.Softplus), mlp(8, 24, 1, activation=nn.Softplus)

    def distances(atoms: Tensor) -> Tensor:
        return (atoms[:, :, None] - atoms[:, None])[:, others].norm(dim=2).view(-1, 5, 4, 1)

    def true_energy(atoms: Tensor) -> Tensor:
        stretch = distances(atoms) - 1.4
        density = (-2 * stretch).exp().sum(2)
        return (0.1 * (-4 * stretch).exp().sum(2) - density.sqrt()).sum((1, 2))

    def energy(atoms: Tensor) -> Tensor:
        return embedding(pair(distances(atoms)).mean(2)).sum((1, 2))

    def draw(count: int) -> tuple[Tensor, Tensor, Tensor]:
        atoms = (sites + 0.3 * (torch.rand(count, 5, 3).double() - 0.5)).requires_grad_()
        energies = true_energy(atoms)
        return atoms, energies.detach(), derivative(energies, atoms).detach()

    (atoms, energies, slopes), (test, _, exact) = draw(100), draw(300)

    def loss() -> Tensor:
        found = energy(atoms)
        return mse_loss(found, energies) + mse_loss(derivative(found, atoms), slopes)

    def error() -> float:
        with torch.enable_grad():
            return float((derivative(energy(test), test).detach() - exact).norm() / exact.norm())

    return Problem(nn.ModuleList([pair, embedding]), loss, error)


class _Recurrent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.cell, self.readout = nn.GRU(1, 16, batch_first=True), nn.Linear(16, 1)

    def forward(self, signals: Tensor) -> Tensor:
        return self.readout(self.cell(signals)[0])


def recurrent() -> Problem:
    """A GRU in float32 learns a driven Duffing oscillator, under Huber's loss."""

    def draw(count: int, step: float = 0.3) -> tuple[Tensor, Tensor]:
        forces, positions = torch.randn(count, 25, 1), []
        position = speed = torch.zeros(count, 1)
        for force in forces.unbind(1):
            speed = speed + step * (force - 0.5 * speed - position - position**3)
            positions.append(position := position + step * speed)
        return forces, torch.stack(positions, 1)

    model, (x, y), (test, exact) = _Recurrent(), draw(200), draw(500)
    error = relative_error(model, test, exact)
    return Problem(model, lambda: huber_loss(model(x), y, delta=0.1), error)
