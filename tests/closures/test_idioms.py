"""What closures written for LBFGS do, under both classes."""

import pytest
import torch
from helpers import curve, flat, mlp, with_backward
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_trncg import TRNCG
from torch_trncg.compat import LBFGS


@pytest.fixture(params=[TRNCG, LBFGS])
def train(request):
    def train(parameters, loss, steps=3):
        optimizer = request.param(parameters, max_iter=20)
        for _ in range(steps):
            optimizer.step(with_backward(optimizer, loss))
        return optimizer.report

    return train


def test_a_subclass_keeps_its_own_methods_to_itself(train):
    class Labelled(torch.Tensor):
        def to(self, *_, **__):
            raise AttributeError("Only the library's own code may call this.")

    model, x = nn.Linear(3, 1), torch.rand(30, 3).as_subclass(Labelled)
    assert train(model.parameters(), lambda: (model(x) - x[:, :1]).square().mean()).loss < 1e-10


@pytest.mark.parametrize("through_data", [False, True])
def test_a_clamp_ends_at_the_projection(train, through_data):
    x, target = torch.full([9], 0.5, requires_grad=True), torch.linspace(-0.5, 1.5, 9)

    def loss():
        with torch.no_grad():
            (x.data if through_data else x).clamp_(0, 1)
        return (x * x - 2 * x * target).sum()

    train([x], loss)
    assert x.tolist() == pytest.approx(target.clamp(0, 1).tolist(), abs=1e-5)


def test_layer_norm_under_a_checkpoint(train):
    model, (x, y) = nn.Sequential(nn.Linear(1, 6), nn.LayerNorm(6), *mlp(6, 6, 1)), curve()
    loss = lambda: (checkpoint(model, x, use_reentrant=False) - y).square().mean()
    assert train(model.parameters(), loss, steps=10).loss < 1e-4


def test_an_inner_optimizer_is_no_part_of_the_loss(train):
    x = torch.zeros(2, requires_grad=True)

    def loss():
        centre = torch.zeros(2, requires_grad=True)
        inner = torch.optim.SGD([centre], lr=0.5)
        inner.step(with_backward(inner, lambda: (centre - 3).square().sum()))
        return (x - centre.detach()).square().sum()

    train([x], loss)
    assert x.tolist() == pytest.approx([3, 3])


def test_a_factorisation_that_fails_at_a_trial_shortens_the_step(train):
    variance, failures = torch.tensor([0.4], requires_grad=True), []

    def loss():
        failures.append(variance.item() <= 0)
        return 2 * torch.linalg.cholesky(variance[None]).log().sum() + 0.001 / variance.sum()

    with pytest.warns(UserWarning, match="at a trial point.*linalg.cholesky") as warned:
        train([variance], loss)
    assert len(warned) == 1
    assert any(failures)
    assert variance.item() == pytest.approx(0.001, rel=1e-4)


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError, ValueError])
def test_an_error_that_is_not_about_the_point_reaches_the_user(train, error):
    model, (x, y), losses = mlp(1, 6, 1), curve(), []

    def loss():
        if len(losses) >= 12:
            raise error
        losses.append((model(x) - y).square().mean())
        return losses[-1]

    with pytest.raises(error):
        train(model.parameters(), loss)
    assert (model(x) - y).square().mean() <= losses[0]
    assert flat(model.parameters()).isfinite().all()


@pytest.mark.parametrize("bug", [NameError, AttributeError, TypeError, KeyError, IndexError])
def test_a_bug_that_shows_only_near_the_minimum_reaches_the_user(train, bug):
    x = torch.tensor([4.0, 5.0], requires_grad=True)

    def loss():
        if x.norm() < 2:
            raise bug
        return x.square().sum() + x.pow(4).sum()

    with pytest.raises(bug):
        train([x], loss)


def test_a_stale_graph_is_named(train):
    model, (x, y) = mlp(1, 6, 1), curve()
    outputs = model(x)
    with pytest.raises(RuntimeError, match="stale graph"):
        train(model.parameters(), lambda: (outputs - y).square().mean())


def test_second_derivatives_return_after_a_singular_start():
    weights, features = torch.zeros(40, requires_grad=True), torch.randn(200, 40)
    loss = lambda: (features @ weights - features[:, 0]).cosh().mean() + 0.01 * weights.norm()
    report = TRNCG([weights]).run(loss)
    assert report.converged
    assert report.closure_evals < 100


@pytest.mark.filterwarnings("ignore:torch-trncg found the model's second derivatives")
@pytest.mark.parametrize("train", [LBFGS], indirect=True)
def test_a_run_that_detached_weights_have_stopped_says_so(train):
    model, (x, y) = mlp(1, 8, 1), curve()

    def loss():
        squares = (model(x) - y).square()
        return (torch.exp(-10 * (squares.cumsum(0) - squares)).detach() * squares).mean()

    report = train(model.parameters(), loss, steps=5)
    assert (report.status.name, "detached" in report.message) == ("SUSPECT", True)
