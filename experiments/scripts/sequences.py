"""Recurrences, differential equations and attention. Each script returns its final loss."""

import math

import torch
from torch import nn
from torch.nn import functional as F


def sine_lstm(LBFGS):
    """Two LSTM cells, unrolled over a wave, that predict its next value."""
    wave = torch.sin((torch.arange(101) + torch.randint(-40, 40, (30, 1))) / 10).double()
    first, second, head = nn.LSTMCell(1, 24), nn.LSTMCell(24, 24), nn.Linear(24, 1)
    model = nn.ModuleList([first, second, head]).double()
    optimizer = LBFGS(model.parameters(), lr=0.8)

    def closure():
        optimizer.zero_grad()
        lower, upper, outputs = None, None, []
        for value in wave[:, :-1].split(1, dim=1):
            lower = first(value, lower)
            upper = second(lower[0], upper)
            outputs.append(head(upper[0]))
        loss = F.mse_loss(torch.cat(outputs, dim=1), wave[:, 1:])
        loss.backward()
        return loss

    for _ in range(5):
        optimizer.step(closure)
    return closure().item()


def _spiral(LBFGS, solver, steps):
    import torchdiffeq

    class Field(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2))

        def forward(self, _, y):
            return self.net(y)

    start, times = torch.tensor([[1.5, 0.0]]), torch.linspace(0, 3, 25)
    turn = torch.tensor([[-0.2, 1.5], [-1.5, -0.2]])
    truth = torchdiffeq.odeint(lambda _, y: y.sin() @ turn, start, times)
    field, solve = Field(), getattr(torchdiffeq, solver)
    optimizer = LBFGS(field.parameters(), line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = (solve(field, start, times, rtol=1e-5, atol=1e-7) - truth).pow(2).mean()
        loss.backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    return closure().item()


def adaptive_ode(LBFGS):
    """A neural ODE through an adaptive solver, whose graph changes with the parameters."""
    return _spiral(LBFGS, "odeint", 6)


def adjoint_ode(LBFGS):
    """The same by the adjoint method: one opaque node."""
    return _spiral(LBFGS, "odeint_adjoint", 2)


def epidemic(LBFGS):
    """Three rates of a compartment model, through 150 Euler steps."""

    def simulate(rates):
        s, e, i, infected = torch.tensor(0.99), torch.tensor(0.01), torch.tensor(0.0), []
        for _ in range(150):
            caught, shown = rates[0] * s * i, rates[1] * e
            s, e, i = s - caught, e + caught - shown, i + shown - rates[2] * i
            infected.append(i)
        return torch.stack(infected)

    observed = simulate(torch.tensor([0.45, 0.2, 0.1])) + 0.003 * torch.randn(150)
    logs = torch.tensor([0.3, 0.3, 0.15]).log().requires_grad_()
    optimizer = LBFGS([logs], max_iter=100, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = (simulate(logs.exp()) - observed).square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    return closure().item()


def attention_pinn(LBFGS):
    """A transformer on short runs of points in time, for a reaction equation."""
    embed, head = nn.Linear(2, 16), nn.Sequential(nn.Linear(16, 32), nn.Tanh(), nn.Linear(32, 1))
    attention, mix = nn.MultiheadAttention(16, 2, batch_first=True), nn.Linear(16, 16)
    model = nn.ModuleList([embed, attention, mix, head])
    grid = torch.cartesian_prod(torch.linspace(0, 2 * math.pi, 16), torch.linspace(0, 1, 16))
    x = grid[:, None, :1].repeat(1, 4, 1).requires_grad_()
    t = (grid[:, None, 1:] + 1e-3 * torch.arange(4)[:, None]).requires_grad_()
    first = torch.exp(-((x[::16, 0].detach() - math.pi) ** 2) / 1.2)
    optimizer = LBFGS(model.parameters(), line_search_fn="strong_wolfe")

    def closure():
        h = embed(torch.cat([x, t], -1))
        h = h + attention(h.sin(), h.sin(), h.sin())[0]
        u = head(h + mix(h.sin()))
        (u_t,) = torch.autograd.grad(u, t, torch.ones_like(u), create_graph=True)
        loss = ((u_t - 5 * u * (1 - u)) ** 2).mean() + ((u[::16, 0] - first) ** 2).mean()
        optimizer.zero_grad()
        loss.backward()
        return loss

    for _ in range(20):
        optimizer.step(closure)
    return closure().item()


def encoder_regression(LBFGS):
    """A stock transformer layer, with its fused attention and LayerNorm."""
    tokens = torch.randn(200, 12, 16)
    target = (tokens[:, :, 0] * tokens[:, :, 1].softmax(1)).sum(1, keepdim=True)
    layer = nn.TransformerEncoderLayer(16, 2, 32, dropout=0.0, batch_first=True)
    head = nn.Linear(16, 1)
    optimizer = LBFGS([*layer.parameters(), *head.parameters()], line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = F.mse_loss(head(layer(tokens).mean(1)), target)
        loss.backward()
        return loss

    for _ in range(8):
        optimizer.step(closure)
    return closure().item()
