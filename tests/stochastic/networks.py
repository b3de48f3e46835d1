"""Small networks and data for the tests of stochastic steps."""

import copy

import torch
from helpers import mlp
from torch import nn
from torch.nn import functional as F

X = torch.linspace(0, 5000, 40_000, dtype=torch.float64).square().sin().view(-1, 4)
Y = (X @ torch.linspace(-2, 2, 48, dtype=torch.float64).view(4, 12).sin()).tanh()


class Through(nn.Module):
    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts, self.head = function, nn.ParameterList(parts), nn.Linear(8, 12)

    def forward(self, x):
        return self.head(self.function(x, *self.parts))


MODELS = {
    "plain": lambda: mlp(4, 16, 12),
    "complex": lambda: Through(
        lambda x, w: (x.to(w) @ w).tanh().real, torch.randn(4, 8, dtype=torch.complex128) / 4
    ),
    "embedding": lambda: Through(
        lambda x, table: table((8 * x + 8).long() + 17 * torch.arange(4)).mean(1),
        nn.Embedding(68, 8, sparse=True),
    ),
    "attention": lambda: Through(
        lambda x, up, block: block(up(x).view(-1, 2, 4)).flatten(1),
        nn.Linear(4, 8),
        nn.TransformerEncoderLayer(4, 2, 8, 0.0, batch_first=True, norm_first=True),
    ),
    "recurrent": lambda: Through(
        lambda x, cell: cell(x.view(-1, 2, 2))[0][:, -1], nn.LSTM(2, 8, batch_first=True)
    ),
    "grouped": lambda: Through(
        lambda x, conv: conv(x.view(-1, 2, 2)).flatten(1), nn.Conv1d(2, 8, 2, groups=2)
    ),
    "normalised": lambda: nn.Sequential(
        nn.Linear(4, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Dropout(0.05), nn.Linear(16, 12)
    ),
}
LOSSES = {
    "relative": lambda z, y: ((z - y).norm(dim=1) / (y.norm(dim=1) + 0.1)).mean(),
    "absolute": F.l1_loss,
    "likelihood": lambda z, y: F.poisson_nll_loss(z, y.exp()),
}


def batch_loss(model, step, loss=F.mse_loss):
    rows = slice(32 * step % 9000, 32 * step % 9000 + 32)
    return lambda: loss(model(X[rows]), Y[rows])


def error_of(model):
    with torch.no_grad():
        return float((copy.deepcopy(model).eval()(X[9100:]) - Y[9100:]).norm() / Y[9100:].norm())
