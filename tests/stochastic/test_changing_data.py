"""A loop of closures gets the steps that its data calls for."""

import copy

import pytest
import torch
from helpers import flat, mlp, with_backward
from networks import X, Y, batch_loss, error_of
from torch import nn
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_trncg import TRNCG
from torch_trncg.compat import LBFGS
from torch_trncg.stochastic.step import NAME


def kinds(optimizer):
    return "".join("s" if row.curvature == NAME else "e" for row in optimizer.history)


def stepped(model, batches, change=lambda loss: loss, **options):
    optimizer = TRNCG(model.parameters(), **options)
    for batch in batches:
        optimizer.step(lambda batch=batch: change(batch_loss(model, batch)()))
    return optimizer


def test_fresh_weights_wait_for_two_repeats_and_trained_ones_for_sixteen():
    model = mlp(4, 24, 24, 12)
    assert kinds(stepped(model, 5 * [0])) == "sseee"
    stepped(model, range(300))
    assert kinds(stepped(model, 18 * [0])) == 16 * "s" + "ee"


@pytest.mark.parametrize("repeats", [2, 3, 10])
def test_several_steps_on_each_batch_are_stochastic_once_the_data_has_changed(repeats):
    optimizer = stepped(model := mlp(4, 16, 12), [k // repeats for k in range(200)])
    assert set(kinds(optimizer)[repeats:]) == {"s"}
    assert error_of(model) < 0.25


def test_data_that_stops_changing_gets_exact_steps_again():
    optimizer = stepped(nn.Linear(4, 12), [*range(20), *60 * [0]])
    assert kinds(optimizer)[:36] == 36 * "s"
    assert optimizer.report.converged


@pytest.mark.parametrize("change", [lambda v: v + 1e20, lambda v: (v - 0.02).relu()])
def test_a_loss_that_hides_its_batch_is_not_taken_for_a_fixed_one(change):
    optimizer = stepped(model := mlp(4, 16, 12), range(300), change)
    assert set(kinds(optimizer)) == {"s"}
    assert error_of(model) < 0.25


@pytest.mark.parametrize("kind", [TRNCG, LBFGS])
def test_a_loss_that_agrees_with_the_last_in_value_alone_is_solved(kind):
    optimizer = kind([x := torch.zeros(3, requires_grad=True)])
    for force in (0.0, 1.0, 3.0):
        closure = with_backward(optimizer, lambda f=force: (x.square() / 2 - f * x).sum())
        for _ in range(8):
            optimizer.step(closure)
        assert x.tolist() == pytest.approx(3 * [force])


def test_the_model_follows_a_shift_in_the_data():
    optimizer = stepped(model := mlp(4, 16, 12), range(800))
    for step in range(150):
        optimizer.step(lambda k=32 * step: F.mse_loss(-model(X[k : k + 32]), Y[k : k + 32]))
    assert (model(X) + Y).norm() < 0.15 * Y.norm()


@pytest.mark.parametrize("is_layer", [False, True])
def test_a_likelihood_with_few_parameters_is_fitted_without_bias(is_layer):
    layer, log_noise = nn.Linear(6, 1, bias=False), nn.Parameter(torch.zeros(()))
    weight = layer.weight if is_layer else nn.Parameter(torch.zeros(6))
    optimizer = TRNCG([weight, log_noise])
    for x, noise in zip(torch.randn(700, 8, 6), torch.randn(700, 8), strict=True):

        def loss(x=x, noise=noise):
            misses = (layer(x)[:, 0] if is_layer else x @ weight) - x.sum(1) - 0.3 * noise
            return ((misses / log_noise.exp()).square() / 2 + log_noise).mean()

        optimizer.step(loss)
    assert log_noise.exp().item() == pytest.approx(0.3, rel=0.15)


@pytest.mark.parametrize("is_network", [False, True])
def test_a_policy_learns_from_a_loss_whose_value_shows_no_progress(is_network):
    policy, table = mlp(4, 8, 3), nn.Parameter(torch.zeros(3))
    scores = policy if is_network else lambda x: table.expand(len(x), 3)
    optimizer = TRNCG(policy.parameters() if is_network else [table])
    for states in torch.randn(250, 32, 4):
        actions = torch.multinomial(scores(states).detach().softmax(1), 1)[:, 0]
        rewards = 0.3 * actions + torch.randn(32)
        optimizer.step(
            lambda s=states, a=actions, r=rewards: (
                (r - r.mean()) * F.cross_entropy(scores(s), a, reduction="none")
            ).mean()
        )
    assert scores(states).softmax(1)[:, 2].mean() > 0.9
    assert flat(optimizer.param_groups[0]["params"]).abs().max() < 30


def test_the_closure_runs_about_once_a_step_with_its_own_settings_and_metrics():
    metric = pytest.importorskip("torchmetrics").MeanSquaredError()
    model, settings = mlp(4, 16, 12), []
    optimizer = TRNCG(model.parameters())

    def loss(x, y):
        settings.append(torch.backends.cuda.flash_sdp_enabled())
        metric(output := model(x), y)
        return F.mse_loss(output, y)

    for x, y in zip(X.split(32)[:300], Y.split(32), strict=False):
        optimizer.step(lambda x=x, y=y: loss(x, y))
    assert sum(settings) == 300
    assert len(settings) < 320
    assert metric.total == 300 * 32 * 12


def test_gradients_from_outside_the_closure_are_added_to_its_own():
    models = [model := mlp(4, 16, 12), copy.deepcopy(model)]
    for own, has_closure in zip(models, (True, False), strict=True):
        optimizer = TRNCG(own.parameters())
        for step in range(0, 80, 2):
            optimizer.zero_grad()
            batch_loss(own, step)().backward()
            last = lambda own=own, step=step: batch_loss(own, step + 1)().backward()
            optimizer.step(last if has_closure else last())
    assert torch.equal(*(flat(own.parameters()) for own in models))


@pytest.mark.parametrize("raises", [False, True])
def test_an_iterate_outside_the_domain_goes_back_to_the_average(raises):
    optimizer = stepped(model := mlp(4, 16, 12), range(100))
    average, size = flat(model.parameters()), optimizer.state[model[0].weight]["size"].item()

    def only_at_the_average():
        is_inside = torch.equal(flat(model.parameters()), average)
        if raises and not is_inside:
            raise ValueError("The scale must be positive.")
        return batch_loss(model, 100)() * (1 if is_inside else torch.nan)

    assert optimizer.step(only_at_the_average).isfinite()
    assert optimizer.state[model[0].weight]["size"] == size / 2
    assert 0 < (flat(model.parameters()) - average).norm() < average.norm() / 100


def test_an_error_in_the_closure_leaves_the_average_in_the_model():
    optimizer = stepped(model := mlp(4, 16, 12), range(50))
    before = flat(model.parameters())
    with pytest.raises(NameError):
        optimizer.step(lambda: misspelt)  # noqa: F821
    assert torch.equal(flat(model.parameters()), before)


def test_a_loss_with_derivatives_through_attention_and_normalisation_has_its_true_gradient():
    block = nn.TransformerEncoderLayer(4, 2, 8, 0.0, "gelu", batch_first=True)
    optimizer, weight = TRNCG(block.parameters()), block.linear1.weight

    def loss(x):
        (slopes,) = torch.autograd.grad(block(x).sin().sum(), x, create_graph=True)
        return torch.autograd.grad(slopes.sum(), x, create_graph=True)[0].square().mean()

    for x in torch.randn(30, 16, 3, 4):
        optimizer._solver.stochastic.load(average=False)
        at_the_iterate = copy.deepcopy(block.state_dict())
        optimizer._solver.stochastic.load(average=True)
        optimizer.step(lambda x=x: loss(x.requires_grad_()))
    assert kinds(optimizer) == 30 * "s"
    block.load_state_dict(at_the_iterate)
    with sdpa_kernel(SDPBackend.MATH):
        here = loss(x)
        weight.data[0, 0] += 1e-7
        assert weight.grad[0, 0].item() == pytest.approx((loss(x) - here).item() / 1e-7, rel=1e-4)


def test_a_closure_that_never_clears_its_gradient_recovers_from_nan():
    optimizer = TRNCG((model := mlp(4, 16, 12)).parameters())
    with pytest.warns(UserWarning, match="skips each batch"):
        for step in range(80):
            factor = torch.nan if step == 20 else 1
            optimizer.step(lambda k=step, f=factor: (f * batch_loss(model, k)()).backward())
    assert (optimizer.report.iterations, error_of(model) < 0.15) == (79, True)
