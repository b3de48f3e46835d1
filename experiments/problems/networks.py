"""Networks that are not physics-informed, on generated data, in mini-batches and as terms."""

from collections.abc import Callable
from functools import partial

import torch
from sklearn.datasets import load_sample_image
from torch import Tensor, nn, pi
from torch.fft import irfft, rfft
from torch.nn.functional import avg_pool2d, gelu

from .batches import supervised
from .problem import Problem, derivative, grid, mlp

_mlp = partial(mlp, dtype=torch.float32, activation=nn.SiLU)


def _curves(count: int, points: int, waves: int = 6) -> Tensor:
    """Smooth and periodic, of unit size."""
    curves = irfft(
        torch.randn(count, waves, dtype=torch.cfloat) / torch.arange(1, waves + 1), points
    )
    return curves / curves.std()


def _pendulum(forces: Tensor) -> Tensor:
    """The angles of a damped one under these forces."""
    angles, speed = [torch.zeros(len(forces))], 0
    for force in forces.T:
        speed = 0.85 * speed + 0.3 * (force - 2 * angles[-1].sin())
        angles.append(angles[-1] + 0.3 * speed)
    return torch.stack(angles[1:], 1)


def _reacted(u: Tensor) -> Tensor:
    """After diffusion and a cubic reaction on a ring."""
    decay = (-0.004 * torch.arange(u.shape[1] // 2 + 1) ** 2).exp()
    for _ in range(20):
        u = irfft(decay * rfft(u + 0.05 * (u - u**3)))
    return u


def fno() -> Problem:
    """A Fourier neural operator (Li et al., 2021). Its weights are real pairs, as SOAP needs."""
    spectra = nn.ParameterList(torch.randn(16, 16, 10, 2) / 64 for _ in range(3))
    lift, local, head = nn.Linear(1, 16), [nn.Linear(16, 16) for _ in spectra], _mlp(16, 32, 1)

    def predict(u: Tensor) -> Tensor:
        h = lift(u[..., None])
        for weight, linear in zip(spectra, local, strict=True):
            low = torch.einsum(
                "bki,iok->bko", rfft(h, dim=1)[:, :10], torch.view_as_complex(weight)
            )
            h = gelu(linear(h) + irfft(low, 48, dim=1))
        return head(h)[..., 0]

    model, u = nn.ModuleList([lift, spectra, *local, head]), _curves(2400, 48)
    return supervised(model, predict, u, _reacted(u), 32)


def deeponet() -> Problem:
    branch, trunk, times = _mlp(40, 64, 64, 40), _mlp(1, 64, 64, 40), torch.linspace(-3, 3, 40)
    model, x = nn.ModuleList([branch, trunk]), _curves(3400, 40) / 2
    return supervised(model, lambda x: branch(x) @ trunk(times[:, None]).T, x, _pendulum(x), 64)


def siren() -> Problem:
    """A photograph's pixels from their positions (Sitzmann et al., 2020)."""
    image = torch.tensor(load_sample_image("china.jpg")[:420, :420].copy()).movedim(2, 0) / 128 - 1
    x, y = grid((-1, 1), (-1, 1), points=140).float(), avg_pool2d(image, 3).flatten(1).T
    layers, order = _mlp(2, 64, 64, 64, 3)[::2], torch.randperm(len(x))

    def predict(h: Tensor) -> Tensor:
        for layer, frequency in zip(layers, (60, 1.5, 1.5), strict=False):
            h = (frequency * layer(h)).sin()
        return layers[-1](h)

    return supervised(layers, predict, x[order], y[order], 1024)


def forces() -> Problem:
    """A learnt energy of six atoms, fitted to the forces of an embedded-atom potential."""
    pair, site, others = _mlp(12, 32, 24), _mlp(24, 32, 1), ~torch.eye(6, dtype=torch.bool)

    def force(energy: Callable[[Tensor], Tensor], atoms: Tensor) -> Tensor:
        with torch.enable_grad():
            atoms = atoms.detach().requires_grad_()
            r = (atoms[:, :, None] - atoms[:, None])[:, others].norm(dim=2).view(-1, 6, 5, 1)
            return -derivative(energy(r), atoms)

    def learnt(r: Tensor) -> Tensor:
        return site(pair((-8 * (r - torch.linspace(0.8, 2.6, 12)) ** 2).exp()).mean(2))

    x = torch.cat([torch.eye(3), -torch.eye(3)]) + 0.1 * torch.randn(2400, 6, 3)
    y = force(lambda r: (5.6 - 4 * r).exp().sum(2) / 8 - (2.8 - 2 * r).exp().sum(2).sqrt(), x)
    return supervised(nn.ModuleList([pair, site]), partial(force, learnt), x, y.detach(), 16)


def unet() -> Problem:
    """Nonlinear diffusion on a 16 × 16 grid."""

    def conv(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
        return nn.Sequential(nn.Conv2d(inputs, outputs, 3, stride, 1), nn.GELU())

    fine, last = conv(1, 8), nn.Sequential(conv(16, 8), nn.Conv2d(8, 1, 1))
    coarse = nn.Sequential(
        conv(8, 20, 2), conv(20, 20), conv(20, 20), nn.ConvTranspose2d(20, 8, 2, 2)
    )
    x = y = 3 * avg_pool2d(torch.randn(2400, 1, 19, 19), 4, 1)
    for _ in range(8):
        y = 1.2 * avg_pool2d(y, 3, 1, 1).tanh() + 0.2 * x
    model = nn.ModuleList([fine, coarse, last])
    return supervised(model, lambda x: last(torch.cat([h := fine(x), coarse(h)], 1)), x, y, 32)


def transformer() -> Problem:
    layer = nn.TransformerEncoderLayer(32, 4, 64, 0.0, "gelu", batch_first=True, norm_first=True)
    blocks = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False)
    model = nn.ModuleList([nn.Linear(1, 32), nn.Embedding(20, 32), blocks, nn.Linear(32, 1)])

    def predict(x: Tensor) -> Tensor:
        return model[3](blocks(model[0](x[..., None]) + model[1].weight))[..., 0]

    return supervised(model, predict, x := _curves(8400, 20), _pendulum(x), 32)


def tabular() -> Problem:
    """Friedman's (1991) function of five features among twenty, with noise."""
    x, model = torch.rand(20_400, 20), _mlp(20, 64, 64, 1, activation=nn.ReLU)
    a, b, c, d, e = x[:, :5].split(1, 1)
    y = 2 * (pi * a * b).sin() + 4 * (c - 0.5) ** 2 + 2 * d + e - 2.9
    return supervised(model, model, 2 * x - 1, y, 256, noise=0.3)


def surrogate() -> Problem:
    """A smooth function of six variables, without noise."""
    x, model = 2 * torch.rand(50_400, 6) - 1, _mlp(6, 64, 64, 64, 1)
    y = (2 * x[:, :3].cumsum(1)).cos().mul(1 + x[:, 3:] / 2).sum(1, keepdim=True)
    return supervised(model, model, x, y, 256)


# No default was tuned on the networks below.


def lstm() -> Problem:
    cell, head, x = nn.LSTM(1, 32, batch_first=True), nn.Linear(32, 1), _curves(4400, 30)
    model = nn.ModuleList([cell, head])
    return supervised(model, lambda x: head(cell(x[..., None])[0])[..., 0], x, _pendulum(x), 32)


def dilated() -> Problem:
    """Residual blocks of dilated and depthwise convolutions, with GroupNorm."""

    def block(gap: int) -> nn.Module:
        spread = nn.Conv1d(24, 24, 5, 1, 2 * gap, gap, groups=24, padding_mode="circular")
        return nn.Sequential(spread, nn.GroupNorm(4, 24), nn.GELU(), nn.Conv1d(24, 24, 1))

    model = nn.ModuleList([nn.Conv1d(1, 24, 1), *map(block, (1, 2, 4)), nn.Conv1d(24, 1, 1)])

    def predict(u: Tensor) -> Tensor:
        h = model[0](u[:, None])
        for own in model[1:-1]:
            h = h + own(h)
        return model[-1](h)[:, 0]

    return supervised(model, predict, u := _curves(2400, 48), _reacted(u), 32)


def particles() -> Problem:
    """A graph network's messages give the accelerations of five charges."""
    edge, node, x = _mlp(4, 48, 48, 16), _mlp(16, 32, 2), torch.randn(6400, 5, 3)

    def pairs(x: Tensor) -> Tensor:
        charges = x[..., 2:].expand(-1, -1, 5)
        gaps = x[:, :, None, :2] - x[:, None, :, :2]
        return torch.cat([gaps, torch.stack([charges, charges.mT], 3)], 3)

    gaps, charges = pairs(x).split(2, 3)
    y = (gaps * charges.prod(3, True) / (1 + gaps.square().sum(3, True)) ** 1.5).sum(2)
    return supervised(nn.ModuleList([edge, node]), lambda x: node(edge(pairs(x)).sum(2)), x, y, 64)


def ratings() -> Problem:
    """Embeddings of 300 users and 300 items, from noisy ratings."""
    table, head, traits = nn.Embedding(600, 12), _mlp(12, 32, 1), torch.randn(600, 4)
    x = torch.randint(300, (40_400, 2)) + torch.tensor([0, 300])
    y = traits[x].prod(1).sum(1, keepdim=True).div(2).tanh()
    nn.init.normal_(table.weight, std=0.3)
    return supervised(
        nn.ModuleList([table, head]), lambda x: head(table(x).prod(1)), x, y, 256, 0.1
    )


def neural_ode() -> Problem:
    """An oscillator's vector field, learnt through eight midpoint steps."""

    def path(rate: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
        return torch.stack([y := y + rate(y + rate(y) / 16) / 8 for _ in range(8)], 1)

    model, x = _mlp(2, 48, 48, 2), 4 * torch.rand(5400, 2) - 2
    y = path(lambda y: torch.stack([y[:, 1], y[:, 1] * y[:, 0].cos() - 2 * y[:, 0].sin()], 1), x)
    return supervised(model, partial(path, model), x, y, 64)


_KINDS = fno, deeponet, siren, forces, unet, transformer, tabular, surrogate
NETWORKS = {own.__name__: own for own in (*_KINDS, lstm, dilated, particles, ratings, neural_ode)}
