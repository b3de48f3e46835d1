"""Likelihoods, probes and factorisations."""

import torch
from torch import distributions, nn
from torch.nn import functional as F


def gaussian_process(LBFGS):
    """The marginal likelihood, with a length for each of five inputs."""
    x = torch.rand(300, 5, dtype=torch.float64)
    y = torch.sin(6 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.1 * torch.randn(300)
    logs = torch.zeros(7, dtype=torch.float64, requires_grad=True)
    optimizer = LBFGS([logs], line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        squares = ((x[:, None] - x) / logs[:5].exp()).square().sum(-1)
        kernel = logs[5].exp() * torch.exp(-squares / 2) + logs[6].exp() * torch.eye(300)
        loss = -distributions.MultivariateNormal(torch.zeros_like(y), kernel).log_prob(y) / 300
        loss.backward()
        return loss

    for _ in range(5):
        optimizer.step(closure)
    return closure().item()


def linear_probe(LBFGS):
    """Multinomial regression on frozen features, until the tolerances end it."""
    labels = torch.randint(20, (4000,))
    features = F.normalize(torch.randn(20, 256)[labels] + 4 * torch.randn(4000, 256), dim=1) * 8
    probe = nn.Linear(256, 20)
    optimizer = LBFGS(probe.parameters(), max_iter=1000, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = F.cross_entropy(probe(features), labels) + 1e-4 * probe.weight.square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    return closure().item()


def matrix_completion(LBFGS):
    """Two factors of rank eight, from a fifth of the entries."""
    truth = torch.randn(400, 8) @ torch.randn(8, 300) + 0.1 * torch.randn(400, 300)
    seen = torch.rand(400, 300) < 0.2
    left, right = (nn.Parameter(0.1 * torch.randn(size, 8)) for size in (400, 300))
    optimizer = LBFGS([left, right], max_iter=50, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = ((left @ right.T - truth)[seen] ** 2).mean()
        loss = loss + 1e-5 * (left.norm() ** 2 + right.norm() ** 2)
        loss.backward()
        return loss

    for _ in range(10):
        optimizer.step(closure)
    return closure().item()


def temperatures(LBFGS):
    """A new optimizer for each of 60 small calibrations."""
    total = 0.0
    for _ in range(60):
        logits = 4 * torch.randn(2000, 10)
        labels = distributions.Categorical(logits=logits / 2).sample()
        temperature = nn.Parameter(torch.full([1], 1.5))
        optimizer = LBFGS([temperature], max_iter=50, line_search_fn="strong_wolfe")

        def closure(optimizer=optimizer, logits=logits, labels=labels, temperature=temperature):
            optimizer.zero_grad()
            loss = F.cross_entropy(logits / temperature, labels)
            loss.backward()
            return loss

        optimizer.step(closure)
        total += closure().item() / 60
    return total
