"""A network stops where it begins to fit noise, and nothing else does."""

import pytest
import torch
from helpers import mlp, with_backward
from torch import nn
from torch.nn.functional import mse_loss

from torch_trncg import TRNCG, LeastSquares, Status, Term
from torch_trncg.compat import LBFGS

GRID = torch.linspace(-0.9, 0.9, 300, dtype=torch.float64)[:, None]


def fitted(way, noise, function=lambda x: (4 * x).cos(), rows=80, **options):
    """The optimizer, and the mean squared error between the points."""
    torch.manual_seed(1)
    model, x = mlp(1, 24, 1), 2 * torch.rand(rows, 1) - 1
    y = function(x) + noise * torch.randn_like(x)
    loss = lambda: mse_loss(model(x), y)
    if way == "swap":
        optimizer = LBFGS(model.parameters(), **options)
        for _ in range(40):
            optimizer.step(with_backward(optimizer, loss))
    else:
        terms = LeastSquares({"data": Term(lambda x, y: model(x) - y, x, y)})
        optimizer = TRNCG(model.parameters(), **options)
        optimizer.run(terms if way == "terms" else loss, max_iter=40)
    return optimizer, mse_loss(model(GRID), function(GRID)).item()


@pytest.mark.parametrize("noise", [0.2, 0.05])
@pytest.mark.parametrize("way", ["swap", "run", "terms"])
def test_a_noisy_curve_ends_well_within_its_noise(way, noise):
    optimizer, error = fitted(way, noise)
    assert (optimizer.done, optimizer.report.status) == (True, Status.EARLY_STOP)
    assert "grad_tol" in optimizer.report.message
    assert error < noise**2 / 3


def test_a_grad_tol_asks_for_the_minimum_itself():
    (stopped, _), (asked, _) = fitted("run", 0.2), fitted("run", 0.2, grad_tol=1e-9)
    assert asked.report.status is not Status.EARLY_STOP
    assert asked.report.loss < stopped.report.loss


@pytest.mark.parametrize("function", [torch.sin, torch.abs, lambda x: (90 * x).sin()])
def test_exact_data_is_never_taken_for_noise(function):
    assert fitted("run", 0, function, rows=250)[0].report.status is not Status.EARLY_STOP


def test_a_linear_model_gets_its_least_squares_however_few_its_rows():
    layer, x, y = nn.Linear(40, 1), torch.randn(60, 40), torch.randn(60, 1)
    assert TRNCG(layer.parameters()).run(lambda: mse_loss(layer(x), y)).converged
