"""Losses and functions that could give a wrong error: each gets the right one, or is refused."""

import pytest
import torch
from helpers import dense_jacobian, with_backward
from torch.autograd.function import once_differentiable
from torch.nn import functional as F

from torch_trncg import TRNCG, LeastSquares, Term, chunked, covariance, minimize
from torch_trncg.uncertainty import noise

ROWS = 30


def regression(sigmas=0.2, decay=0.0):
    """A linear fit at the minimum of its weighted mean square, with that weight decay."""
    x = torch.randn(ROWS, 3)
    y = x.sum(1) + sigmas * torch.randn(ROWS)
    scaled = x / torch.as_tensor(sigmas).reshape(-1, 1)
    prior = decay * ROWS / 2 / sigmas**2 if decay else 0.0
    posterior = (scaled.T @ scaled + prior * torch.eye(3)).inverse()
    return x, y, (posterior @ scaled.T @ (y / sigmas)).requires_grad_(), posterior


@pytest.mark.parametrize("form", ["closure", "backward", "terms"])
def test_weight_decay_is_a_prior(form):
    x, y, p, posterior = regression(decay=0.4)
    optimizer, mean = TRNCG([p], weight_decay=0.4), lambda: F.mse_loss(x @ p, y)
    loss = {
        "closure": mean,
        "backward": with_backward(optimizer, mean),
        "terms": LeastSquares({"data": Term(lambda x, y: x @ p - y, x, y)}),
    }[form]
    assert covariance(loss, optimizer.param_groups, sigma=0.2).matrix == pytest.approx(posterior)
    freedom = (torch.eye(ROWS) - x @ posterior @ x.T / 0.2**2).square().sum()
    variance = ROWS * mean().item() / freedom
    found = covariance(loss, optimizer.param_groups).matrix
    assert found == pytest.approx(posterior * variance / 0.2**2)


@pytest.mark.parametrize("is_common", [False, True])
def test_a_chi_square_whose_weights_lie_outside_the_square_is_refused(is_common):
    s = torch.full([ROWS], 0.2) if is_common else 0.1 + torch.rand(ROWS)
    x, y, p, expected = regression(s)
    for reduce in (torch.sum, torch.mean, lambda squares: squares.sum() / 2):
        inside = lambda reduce=reduce: reduce(((x @ p - y) / s) ** 2)
        assert covariance(inside, [p], sigma=1).matrix == pytest.approx(expected)
        outside = lambda reduce=reduce: reduce((x @ p - y) ** 2 / s**2)
        with pytest.raises(ValueError, match="before squaring"):
            covariance(outside, [p], sigma=1)
        assert covariance(outside, [p]).matrix == pytest.approx(covariance(inside, [p]).matrix)


def test_a_known_sigma_is_not_applied_to_a_penalty_in_the_closure():
    x, y, p, _ = regression(decay=0.4)
    with pytest.raises(ValueError, match="penalty as weight_decay"):
        covariance(lambda: F.mse_loss(x @ p, y) + 0.2 * p.square().sum(), [p], sigma=0.2)


class Sine(torch.autograd.Function):
    @staticmethod
    def forward(ctx, v):
        ctx.slope = v.detach().cos()
        return v.sin()

    @staticmethod
    @once_differentiable
    def backward(ctx, gradient):
        return ctx.slope * gradient


class DetachedSine(Sine):
    @staticmethod
    def backward(ctx, gradient):
        return ctx.slope * gradient.detach()


@pytest.mark.parametrize(
    "function",
    [
        Sine.apply,
        DetachedSine.apply,
        lambda p: p.exp() + DetachedSine.apply(p),
        lambda p: torch.cat([1e9 * p, 1e-9 * (p + Sine.apply(p))]),
        lambda p: torch.cdist(p[None], torch.eye(3))[0],
        lambda p: p,
    ],
)
def test_an_operation_with_no_double_backward_carries_the_errors(function):
    x, y, p, matrix = regression()
    jacobian = dense_jacobian(function(p), [p])
    errors = covariance(lambda: F.mse_loss(x @ p, y), [p], sigma=0.2, of=lambda: function(p))
    assert torch.allclose(errors.std[0], (jacobian @ matrix * jacobian).sum(1).sqrt(), atol=0)


def test_a_band_that_exceeds_the_memory_limit_is_refused():
    x, y, p, _ = regression()
    loss, line = lambda: F.mse_loss(x @ p, y), lambda n: lambda: torch.ones(n, 3) @ p
    assert covariance(loss, [p], of=line(1000), memory_limit=2**21).std[0].isfinite().all()
    with pytest.raises(ValueError, match="memory_limit"):
        covariance(loss, [p], of=line(10_000), memory_limit=2**21)


def test_many_terms_are_told_apart_in_a_few_lookups_each(monkeypatch):
    sigmas = 0.1 + torch.rand(ROWS)
    (x, y, p, expected), steps, follow = regression(sigmas), [], noise.follow
    monkeypatch.setattr(noise, "follow", lambda *a: (steps.append(len(a[1])), follow(*a))[1])
    terms = {
        str(n): Term(lambda x, y: x @ p - y, x[n : n + 1], y[n : n + 1], weight=sigmas[n] ** -2)
        for n in range(ROWS)
    }
    known = dict(zip(terms, sigmas, strict=True))
    assert covariance(LeastSquares(terms), [p], sigma=known).matrix == pytest.approx(expected)
    assert sum(steps) < 10 * ROWS


def each(z, y):
    return F.softplus(z) - y * z


MEANS = [
    lambda z, y: each(z, y).mean(),
    lambda z, y: each(z, y).sum() / len(z) + 1,
    lambda z, y: -(1 / len(z)) * (-each(z, y)).sum(),
    F.binary_cross_entropy_with_logits,
    lambda z, y: F.cross_entropy(torch.stack([0 * z, z], 1), y.long()),
]
SUMS = [
    lambda z, y: len(z) * each(z, y).mean(),
    lambda z, y: (2 * each(z, y)).sum() / 2,
    lambda z, y: F.binary_cross_entropy_with_logits(z, y, reduction="sum"),
    lambda z, y: F.cross_entropy(torch.stack([0 * z, z], 1), y.long(), reduction="sum"),
]


@pytest.mark.parametrize("loss", MEANS + SUMS)
def test_a_likelihood_is_refused_if_it_is_a_mean(loss):
    """The log-odds of 10 successes in 40 have the variance 1/10 + 1/30."""
    y, logit = (torch.arange(40) < 10).double(), torch.tensor([1 / 3]).log().requires_grad_()
    fun = lambda logit: loss(logit.expand(40), y)
    for ask in (
        lambda: covariance(lambda: fun(logit), [logit], likelihood=True),
        lambda: minimize(fun, logit, covariance="likelihood").covariance,
    ):
        if loss in SUMS:
            assert ask().matrix.item() == pytest.approx(1 / 10 + 1 / 30)
        else:
            with pytest.raises(ValueError, match="is a mean"):
                ask()


def test_chunks_are_averaged_and_so_are_no_likelihood():
    level, data = torch.zeros(1, requires_grad=True), torch.linspace(-1, 1, 8)
    loss = chunked(lambda batch: (batch - level).square().sum() / 2, data.split(4))
    with pytest.raises(ValueError, match="is a mean"):
        covariance(loss, [level], likelihood=True)


def test_a_saddle_among_many_constants_is_refused():
    p = torch.zeros(50, requires_grad=True)
    with pytest.raises(ValueError, match="not a minimum"):
        covariance(lambda: torch.cat([p[:1] ** 2 - 1, p / 10]).square().sum(), [p], sigma=0.1)
