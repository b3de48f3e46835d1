"""Physics-informed networks, operator networks and plain fits."""

import math
from itertools import pairwise

import torch
from torch import nn
from torch.nn import functional as F


def tanh_network(*widths):
    layers = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.Tanh()]
    return nn.Sequential(*layers[:-1])


def gradient(u, x):
    return torch.autograd.grad(u, x, torch.ones_like(u), create_graph=True)[0]


def one_long_step(LBFGS):
    """The heat equation in float32, by a single step that only the tolerances end."""
    net = tanh_network(2, 20, 20, 20, 1)
    x, t = torch.rand(500, 1, requires_grad=True), torch.rand(500, 1, requires_grad=True)
    known = torch.rand(150, 2)
    known[:50, 1], known[50:100, 0], known[100:, 0] = 0, 0, 1
    values = torch.sin(math.pi * known[:, :1]) * (known[:, 1:] == 0)
    optimizer = LBFGS(
        net.parameters(),
        lr=1.0,
        max_iter=50_000,
        max_eval=50_000,
        history_size=50,
        tolerance_grad=1e-5,
        tolerance_change=2.2e-16,
        line_search_fn="strong_wolfe",
    )

    def closure():
        optimizer.zero_grad()
        u = net(torch.cat([x, t], 1))
        residual = gradient(u, t) - 0.3 * gradient(gradient(u, x), x)
        loss = torch.mean(residual**2) + torch.mean((net(known) - values) ** 2)
        loss.backward()
        return loss

    optimizer.step(closure)
    return closure().item()


def adam_then_lbfgs(LBFGS):
    """An oscillator's damping is found beside the network, after a warm-up."""
    net, damping = tanh_network(1, 32, 32, 1), nn.Parameter(torch.zeros(1))
    t, seen = torch.linspace(0, 1, 100)[:, None].requires_grad_(), torch.rand(30, 1)
    values = torch.exp(-2 * seen) * torch.cos(math.sqrt(96) * seen)
    parameters = [*net.parameters(), damping]

    def closure():
        optimizer.zero_grad()
        speed = gradient(u := net(t), t)
        residual = gradient(speed, t) + damping * speed + 100 * u
        loss = 1e-4 * residual.pow(2).mean() + F.mse_loss(net(seen), values)
        loss.backward()
        return loss

    optimizer = torch.optim.Adam(parameters, 3e-3)
    for _ in range(100):
        optimizer.step(closure)
    optimizer = LBFGS(parameters, max_iter=500, line_search_fn="strong_wolfe")
    optimizer.step(closure)
    return closure().item()


def physics_deeponet(LBFGS):
    """An antiderivative operator, with one term of the loss for each input function."""
    branch, trunk = tanh_network(20, 32, 32), tanh_network(1, 32, 32, 32)
    x = torch.linspace(0, 1, 20)[:, None].requires_grad_()
    functions = torch.randn(16, 4) @ torch.cos(x.detach() * torch.arange(4) * 2).T
    optimizer = LBFGS([*branch.parameters(), *trunk.parameters()], line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        u = branch(functions) @ trunk(x).T
        loss = u[:, 0].square().mean()
        for solution, source in zip(u, functions, strict=True):
            loss = loss + (gradient(solution, x)[:, 0] - source).square().mean() / len(u)
        loss.backward()
        return loss

    for _ in range(20):
        optimizer.step(closure)
    return closure().item()


def fourier_operator(LBFGS):
    """One spectral layer with complex weights, fitted to a smoothing operator."""
    fields = torch.randn(64, 32).cumsum(1) / 6
    target = torch.tanh(fields.roll(2, 1) + fields.roll(-2, 1))
    lift, local, project = nn.Linear(1, 8), nn.Linear(8, 8), tanh_network(8, 16, 1)
    modes = nn.Parameter(torch.randn(8, 8, 8, dtype=torch.cfloat) / 16)
    parameters = [*nn.ModuleList([lift, local, project]).parameters(), modes]
    optimizer = LBFGS(parameters, history_size=20, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        h = lift(fields[..., None])
        mixed = torch.einsum("bki,kio->bko", torch.fft.rfft(h, dim=1)[:, :8], modes)
        h = F.gelu(torch.fft.irfft(mixed, 32, dim=1) + local(h))
        loss = F.mse_loss(project(h)[..., 0], target)
        loss.backward()
        return loss

    for _ in range(20):
        optimizer.step(closure)
    return closure().item()


def curve_with_defaults(LBFGS):
    """Every option left alone, and far more steps than LBFGS can use."""
    x = torch.linspace(-1, 1, 200, dtype=torch.float64)[:, None]
    net = tanh_network(1, 16, 16, 1).double()
    optimizer = LBFGS(net.parameters())

    def closure():
        optimizer.zero_grad()
        loss = F.mse_loss(net(x), torch.sin(4 * x))
        loss.backward()
        return loss

    for _ in range(200):
        optimizer.step(closure)
    return closure().item()


def one_iteration_a_step(LBFGS):
    """The loop logs every iteration, and stops once the loss is still."""
    x = torch.rand(2000, 4)
    y, net, last = x.prod(1, keepdim=True) + x[:, :1].sin(), tanh_network(4, 48, 48, 1), math.inf
    optimizer = LBFGS(net.parameters(), max_iter=1, max_eval=10, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = F.mse_loss(net(x), y)
        loss.backward()
        return loss

    for _ in range(300):
        loss = optimizer.step(closure).item()
        if abs(last - loss) < 1e-12:
            break
        last = loss
    return closure().item()


def relu_classifier(LBFGS):
    """Full batch, with kinks and weight decay."""
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    images, labels = torch.tensor(images / 16).float(), torch.tensor(labels)
    net = nn.Sequential(nn.Linear(64, 100), nn.ReLU(), nn.Linear(100, 10))
    optimizer = LBFGS(net.parameters(), history_size=10, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = F.cross_entropy(net(images), labels)
        loss = loss + 1e-4 * sum(p.pow(2).sum() for p in net.parameters())
        loss.backward()
        return loss

    for _ in range(15):
        optimizer.step(closure)
    return closure().item()
