"""Data that changes between steps."""

import pytest
import torch
from helpers import mlp, regression
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.utils.data import DataLoader, TensorDataset

from torch_trncg import TRNCG, Status

GRID = torch.linspace(-1, 1, 200, dtype=torch.float64)[:, None]


def train_on_draws(steps, noise, *, size=64, redraw_every=1, loss=mse_loss):
    """The root mean square error against the clean function."""
    model = mlp(1, 12, 1)
    optimizer = TRNCG(model.parameters())
    for step in range(steps):
        if step % redraw_every == 0:
            x = torch.rand(size, 1) * 2 - 1
            y = torch.sin(3 * x) + noise * torch.randn(size, 1)
        before = optimizer.step(lambda x=x, y=y: loss(model(x), y))
        assert optimizer.report.loss <= before
        assert redraw_every > 1 or not optimizer.done
    return mse_loss(model(GRID), torch.sin(3 * GRID)).sqrt().item()


@pytest.mark.parametrize("redraw_every", [1, 100])
def test_redrawn_points_keep_the_full_accuracy(redraw_every):
    assert train_on_draws(200, 0.0, redraw_every=redraw_every) < 1e-4


def test_noise_is_averaged_away():
    """A fit to any one batch is off by about 0.3·√(6/64), or 0.09."""
    assert train_on_draws(500, 0.3) < 0.025


def test_noise_is_averaged_away_for_a_loss_with_no_outer_loss():
    assert train_on_draws(500, 0.3, loss=lambda z, y: -torch.cos(z - y).mean()) < 0.04


@pytest.mark.parametrize(("batch_size", "epochs"), [(64, 3), (500, 24)])
@pytest.mark.parametrize("convolutional", [False, True])
def test_the_ordinary_loop_trains_a_classifier(batch_size, epochs, convolutional):
    torch.set_default_dtype(torch.float32)
    digits, order = load_digits(), torch.randperm(1797)
    x, y = (
        torch.tensor(digits.images[:, None] / 16).float()[order],
        torch.tensor(digits.target)[order],
    )
    front = (nn.Conv2d(1, 4, 5), nn.ReLU()) if convolutional else ()
    model = nn.Sequential(*front, nn.Flatten(), mlp(64, 32, 10, activation=nn.ReLU))
    optimizer = TRNCG(model.parameters())
    loader = DataLoader(TensorDataset(x[:1500], y[:1500]), batch_size, shuffle=True)
    for _ in range(epochs):
        for images, labels in loader:
            optimizer.step(lambda x=images, y=labels: cross_entropy(model(x), y))
    assert optimizer.report.curvature == "soap (averaged)"
    assert (model(x[1500:]).argmax(1) == y[1500:]).float().mean() > 0.92


def test_a_step_on_changed_data_never_claims_convergence(method):
    x = torch.zeros(2, requires_grad=True)
    optimizer = TRNCG([x], method=method)
    assert optimizer.run(lambda: x @ x + 1).converged
    for offset in (2, 3, 4):
        optimizer.step(lambda offset=offset: x @ x + offset)
        assert optimizer.report.status is Status.RUNNING
        assert "certify" in optimizer.report.message
    optimizer.step(lambda: x @ x + 4)
    assert optimizer.report.converged


def test_stochastic_true_never_claims_convergence(method):
    x = torch.ones(2, requires_grad=True)
    report = TRNCG([x], method=method, stochastic=True).run(lambda: x @ x, max_iter=30)
    assert report.status is Status.MAX_ITER
    assert report.loss < 1e-6


def test_a_loss_that_changes_once_is_an_ordinary_problem_again(method):
    model, loss = regression(1, 1, 1)
    optimizer = TRNCG(model.parameters(), method=method, grad_tol=1e-5)
    optimizer.run(loss, max_iter=2)
    assert optimizer.run(lambda: 3 * loss()).converged
