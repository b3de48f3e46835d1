"""Random small models and losses, against dense references and closed forms."""

import random

import pytest
import torch
from helpers import dense_gradient, difference_hessian, relative_error
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from experiments.answers.quadratics import FAMILIES
from experiments.answers.runs import SOLVED, quadratic_outcome
from experiments.bench.meters import current_point
from torch_trncg import TRNCG


class Block(nn.Module):
    def __init__(self, function, inner):
        super().__init__()
        self.function, self.inner = function, inner

    def forward(self, x):
        return self.function(self.inner, x)


def attend(linear, x):
    keys = linear(x)[:, None]
    return F.scaled_dot_product_attention(keys, keys, x[:, None])[:, 0]


# Each maps samples × 2 × 3 to the same shape.
BLOCKS = [
    lambda: nn.Linear(3, 3),
    lambda: nn.Conv1d(2, 2, 3, padding=1),
    lambda: nn.LayerNorm(3, eps=0.1),
    lambda: nn.BatchNorm1d(2, eps=0.1),
    lambda: Block(lambda m, x: x + m(x).sin(), nn.Linear(3, 3)),
    lambda: Block(lambda m, x: m(m(x).tanh()), nn.Linear(3, 3)),
    lambda: Block(lambda m, x: checkpoint(m, x, use_reentrant=False), nn.Linear(3, 3)),
    lambda: Block(lambda m, x: m(x)[0], nn.RNN(3, 3, batch_first=True)),
    lambda: Block(attend, nn.Linear(3, 3)),
]
LOSSES = [
    F.mse_loss,
    lambda z, y: F.cross_entropy(z, y.argmax(1)),
    lambda z, y: F.binary_cross_entropy_with_logits(z, y.sigmoid()),
    lambda z, y: (z - y).cosh().log().mean(),
    lambda z, y: (1 + (z - y) ** 2).log().mean(),
    lambda z, y: (z**2 / 2 - y * z).mean(),
    lambda z, y: (1 - (z - y).cos()).mean(),
]


def random_problem(seed):
    choices = random.Random(seed)
    torch.manual_seed(seed)
    layers = []
    for block in choices.sample(BLOCKS, choices.randint(1, 2)):
        layers += [block(), choices.choice([nn.Tanh, nn.GELU, nn.Softplus])()]
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(6, 2))
    x, y, loss_fn = torch.randn(25, 2, 3), torch.randn(25, 2), choices.choice(LOSSES)
    parameters = list(model.parameters())
    if choices.random() < 0.3:
        parameters.pop(0).requires_grad_(False)

    def loss():
        return loss_fn(model(x), y) + 3e-3 * sum(p.square().sum() for p in parameters)

    return parameters, loss


@pytest.mark.parametrize("seed", range(16))
def test_products_descent_and_certificates(seed, method):
    parameters, loss = random_problem(seed)
    hessian = difference_hessian(loss, parameters)
    v = torch.randn(len(hessian))
    with current_point(loss, parameters) as point:
        assert relative_error(point.product(v), hessian @ v) < 1e-6

    optimizer = TRNCG(parameters, method=method, grad_tol=1e-6, curvature_tol=1e-4)
    losses = [float(loss().detach())]
    report = optimizer.run(loss, max_iter=2000, callback=lambda now: losses.append(now.loss))
    assert torch.tensor(losses).diff().max() <= 1e-14
    assert report.converged
    assert dense_gradient(loss, parameters).norm() <= 1e-6
    smallest = torch.linalg.eigvalsh(difference_hessian(loss, parameters))[0]
    assert -1e-4 <= smallest <= report.min_eigenvalue + 1e-7


@pytest.mark.parametrize(("family", "draws"), list(zip(FAMILIES, (30, 8, 6), strict=True)))
def test_generated_quadratics_are_solved(family, draws):
    ends = {seed: quadratic_outcome(family, seed) for seed in range(draws)}
    assert {seed: end for seed, end in ends.items() if end[0] != SOLVED} == {}
