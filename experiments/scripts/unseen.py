"""Scripts that were written after the tuning, and on which no default was chosen."""

import math

import torch
from torch import nn
from torch.nn import functional as F

from .networks import gradient, tanh_network

WOLFE = {"line_search_fn": "strong_wolfe"}


def _train(optimizer, loss_fn, steps):
    def closure():
        optimizer.zero_grad()
        loss = loss_fn()
        loss.backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    return loss_fn().item()


def hamiltonian_network(LBFGS):
    """A pendulum's energy, learnt from its velocities."""
    states, net = (4 * torch.rand(600, 2) - 2).requires_grad_(), tanh_network(2, 40, 40, 1)
    slopes = torch.stack([3 * states[:, 0].sin(), states[:, 1]], 1).detach()
    optimizer = LBFGS(net.parameters(), max_iter=50, **WOLFE)
    return _train(optimizer, lambda: F.mse_loss(gradient(net(states), states), slopes), 10)


def sine_image(LBFGS):
    """A coordinate network with sines, fitted to rings."""
    points = torch.cartesian_prod(*[torch.linspace(-1, 1, 40)] * 2)
    image = torch.cos(14 * (points - 0.2).norm(dim=1, keepdim=True)) * points[:, :1]
    first, second, head = layers = nn.ModuleList(map(nn.Linear, (2, 64, 64), (64, 64, 1)))

    def loss():
        return F.mse_loss(head(second(first(10 * points).sin()).sin()), image)

    return _train(LBFGS(layers.parameters(), history_size=50, **WOLFE), loss, 20)


def gru_filter(LBFGS):
    """A stock GRU learns a leaky integrator."""
    inputs, gru, head = torch.randn(40, 32, 1), nn.GRU(1, 12), nn.Linear(12, 1)
    decay = (0.8 ** (torch.arange(40)[:, None] - torch.arange(40)).float()).tril()
    target = torch.einsum("ts,sbi->tbi", decay, inputs).tanh()
    optimizer = LBFGS([*gru.parameters(), *head.parameters()], **WOLFE)
    return _train(optimizer, lambda: F.mse_loss(head(gru(inputs)[0]), target), 12)


def shooting(LBFGS):
    """Sixty torques swing a pendulum up."""
    torques = torch.zeros(60, dtype=torch.float64, requires_grad=True)

    def loss():
        angle, speed = 0.1, 0.0
        for torque in torques:
            speed = speed + 0.05 * (torque - 4 * torch.as_tensor(angle).sin())
            angle = angle + 0.05 * speed
        return 100 * (angle - math.pi) ** 2 + 10 * speed**2 + 0.05 * torques.square().sum()

    return _train(LBFGS([torques], max_iter=100, **WOLFE), loss, 3)


def phase_retrieval(LBFGS):
    """A phase mask whose far field is a picture."""
    wanted = F.interpolate(torch.rand(1, 1, 8, 8), size=96, mode="bicubic")[0, 0].abs()
    wanted, phase = wanted / wanted.square().mean().sqrt(), nn.Parameter(6 * torch.rand(96, 96))

    def loss():
        return F.mse_loss(torch.fft.fft2(torch.exp(1j * phase), norm="ortho").abs(), wanted)

    return _train(LBFGS([phase], history_size=20, **WOLFE), loss, 20)


def tensor_factors(LBFGS):
    """Three factors of rank six."""
    sizes = (30, 40, 50)
    truth = torch.einsum("ir,jr,kr->ijk", *(torch.rand(size, 6) for size in sizes))
    truth = truth + 0.01 * torch.randn(sizes)
    factors = [nn.Parameter(torch.rand(size, 6)) for size in sizes]

    def loss():
        return F.mse_loss(torch.einsum("ir,jr,kr->ijk", *factors), truth)

    return _train(LBFGS(factors, max_iter=400, **WOLFE), loss, 1)


def survival(LBFGS):
    """Cox's partial likelihood, on patients sorted by time."""
    features = torch.randn(5000, 40) @ (torch.eye(40) + 0.2 * torch.randn(40, 40))
    times = torch.empty(5000).exponential_() / (features @ torch.randn(40) / 8).exp()
    features, seen = features[times.argsort(descending=True)], torch.rand(5000) < 0.7
    model = nn.Linear(40, 1, bias=False)

    def loss():
        risk = model(features)[:, 0]
        return (risk.logcumsumexp(0) - risk)[seen].mean()

    return _train(LBFGS(model.parameters(), **WOLFE), loss, 10)


def camera_bundle(LBFGS):
    """Six shifted cameras and 200 points, under Huber's loss."""
    truth, places = torch.randn(200, 3) + torch.tensor([0.0, 0.0, 8.0]), torch.randn(6, 1, 3)

    def project(points, cameras):
        seen = points - cameras
        return 400 * seen[..., :2] / seen[..., 2:]

    pixels = project(truth, places) + torch.randn(6, 200, 2)
    points = nn.Parameter(truth + 0.2 * torch.randn_like(truth))
    cameras = nn.Parameter(places + 0.1 * torch.randn_like(places))
    optimizer = LBFGS([points, cameras], max_iter=100, **WOLFE)
    return _train(optimizer, lambda: F.huber_loss(project(points, cameras), pixels, delta=3.0), 5)


def graph_convolution(LBFGS):
    """Two layers on a graph of four communities, with a tenth of its nodes labelled."""
    labels = torch.randint(4, (800,))
    edges = (torch.rand(800, 800) < 0.005 + 0.02 * (labels[:, None] == labels)).float()
    edges = F.normalize(edges + edges.T + torch.eye(800), p=1)
    features = torch.randn(4, 32)[labels] + 6 * torch.randn(800, 32)
    first, second = layers = nn.ModuleList([nn.Linear(32, 16), nn.Linear(16, 4)])

    def loss():
        logits = edges @ second(F.elu(edges @ first(features)))
        decay = sum(p.square().sum() for p in layers.parameters())
        return F.cross_entropy(logits[:80], labels[:80]) + 1e-3 * decay

    return _train(LBFGS(layers.parameters(), **WOLFE), loss, 15)


def small_autoencoder(LBFGS):
    """Convolutions down and up again, on smooth pictures."""
    images = F.interpolate(torch.rand(64, 1, 4, 4), size=16, mode="bicubic")
    net = nn.Sequential(
        *(nn.Conv2d(1, 8, 4, 2, 1), nn.SiLU(), nn.Conv2d(8, 4, 4, 2, 1), nn.SiLU()),
        *(nn.ConvTranspose2d(4, 8, 4, 2, 1), nn.SiLU(), nn.ConvTranspose2d(8, 1, 4, 2, 1)),
    )
    return _train(LBFGS(net.parameters(), **WOLFE), lambda: F.mse_loss(net(images), images), 20)


def elastic_energy(LBFGS):
    """A bar of a stiffening material, by the least of its energy."""
    x = torch.linspace(0, 1, 300, dtype=torch.float64)[:, None].requires_grad_()
    net = tanh_network(1, 24, 24, 1).double()

    def loss():
        strain = gradient(u := x * net(x), x)
        return (strain**2 / 2 + strain**4 - 20 * torch.sin(9 * x) * u).mean()

    return _train(LBFGS(net.parameters(), max_iter=200, **WOLFE), loss, 3)
