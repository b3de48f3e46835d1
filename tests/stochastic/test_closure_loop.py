"""What a network's trainer expects of the stochastic step, with a closure and on terms."""

import copy
import io
import math

import pytest
import torch
from helpers import flat, mlp, with_backward
from networks import LOSSES, MODELS, X, Y, batch_loss, error_of
from torch import nn
from torch.nn import functional as F

from torch_trncg import TRNCG, LeastSquares, Term
from torch_trncg.auto.contest import Contest
from torch_trncg.stochastic.step import NAME


def train(model, optimizer, steps, loss=F.mse_loss, wrap=lambda optimizer, closure: closure):
    for step in steps:
        optimizer.step(wrap(optimizer, batch_loss(model, step, loss)))
    assert optimizer.report.curvature == NAME
    return optimizer


@pytest.mark.parametrize("name", MODELS)
def test_each_kind_of_model_is_trained_and_resumes_bit_for_bit(name):
    model = MODELS[name]()
    optimizer = train(model, TRNCG(model.parameters(), stochastic=True), range(150))
    assert error_of(model) < 0.3
    torch.save((model.state_dict(), optimizer.state_dict()), file := io.BytesIO())
    torch.manual_seed(1)
    train(model, optimizer, range(150, 170))
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    (twin := MODELS[name]()).load_state_dict(weights)
    (resumed := TRNCG(twin.parameters())).load_state_dict(state)
    torch.manual_seed(1)
    assert train(twin, resumed, range(150, 170)).report == optimizer.report
    assert torch.equal(*(flat(own.state_dict().values()) for own in (model, twin)))


@pytest.mark.parametrize("name", LOSSES)
def test_any_loss_is_trained_whether_or_not_the_closure_calls_backward(name):
    models = [model := mlp(4, 16, 12), copy.deepcopy(model)]
    train(model, TRNCG(model.parameters()), range(200), LOSSES[name])
    train(models[1], TRNCG(models[1].parameters()), range(200), LOSSES[name], with_backward)
    assert max(map(error_of, models)) < 0.15


@pytest.mark.parametrize("spoilt", ["loss", "gradient"])
def test_a_batch_that_is_not_finite_changes_nothing_and_draws_one_warning(spoilt):
    model = MODELS["normalised"]()
    optimizer = train(model, TRNCG(model.parameters()), range(60))
    before, loss = flat(model.state_dict().values()), batch_loss(model, 60)
    broken = {"loss": lambda: loss() * math.nan, "gradient": lambda: (0 * loss()).sqrt()}[spoilt]
    with pytest.warns(UserWarning, match="skips each batch"):
        optimizer.step(broken)
    optimizer.step(broken)
    assert torch.equal(flat(model.state_dict().values()), before)
    train(model, optimizer, range(60, 120))
    assert error_of(model) < 0.3


def test_edits_masks_bounds_and_frozen_layers_are_honoured():
    model = mlp(4, 16, 16, 12)
    model[2].requires_grad_(False)
    model[0].weight.register_hook(lambda gradient: gradient * (torch.arange(4) > 0))
    held = lambda: flat([model[0].weight[:, 0], *model[2].parameters()])
    before, optimizer = held(), TRNCG(model.parameters(), bounds=(-0.6, 0.6))
    train(model, optimizer, range(80))
    assert torch.equal(held(), before)
    assert 0.59 < flat(model.parameters()).abs().max() <= 0.6
    model[4].bias.data.fill_(0.5)
    train(model, optimizer, [80])
    assert (model[4].bias - 0.5).abs().max() < 0.1


def test_a_closure_may_clip_its_gradient():
    def clipped(optimizer, loss):
        closure = with_backward(optimizer, loss)
        return lambda: (closure(), nn.utils.clip_grad_norm_(model.parameters(), 0.01))[0]

    model = mlp(4, 16, 12)
    train(model, TRNCG(model.parameters()), range(200), wrap=clipped)
    assert error_of(model) < 0.15


@pytest.mark.parametrize("way", ["loop", "closure", "terms"])
def test_weight_decay_gives_the_ridge_solution(way):
    layer = nn.Linear(4, 12)
    optimizer = TRNCG([{"params": layer.weight, "weight_decay": 0.05}, {"params": layer.bias}])
    if way == "loop":
        train(layer, optimizer, range(400))
    else:
        loss = LeastSquares({"data": Term(lambda x, y: layer(x) - y, X, Y)})
        assert optimizer.run(loss if way == "terms" else lambda: loss()).converged
    design, penalty = F.pad(X, (0, 1), value=1), torch.tensor([1, 1, 1, 1, 0]) * 0.025 * Y.numel()
    expected = torch.linalg.solve(design.T @ design + penalty.diag(), design.T @ Y)[:4].T
    assert layer.weight.detach() == pytest.approx(expected, abs=0.02 if way == "loop" else 1e-7)


def test_on_terms_the_stochastic_steps_end_and_the_run_converges_on_all_rows():
    layer, x = nn.Linear(50, 10), torch.randn(2000, 50)
    noisy = x[:, :10] + torch.randn(2000, 10)
    optimizer = TRNCG(layer.parameters())
    report = optimizer.run(LeastSquares({"data": Term(lambda x, y: layer(x) - y, x, noisy)}))
    assert optimizer.history[0].curvature == NAME
    assert (report.converged, report.rows) == (True, {"data": len(x)})


def test_a_cheap_model_with_a_costly_update_still_gets_small_batches():
    table, traits, sizes = nn.Embedding(600, 12), torch.randn(600, 3), []
    pairs = torch.randint(600, (40_000, 2))

    def miss(pairs):
        sizes.append(len(pairs))
        return table(pairs).prod(1)[:, :9] - traits[pairs].prod(1).repeat(1, 3)

    optimizer = TRNCG(table.parameters())
    optimizer.step(LeastSquares({"ratings": Term(miss, pairs)}))
    assert optimizer.report.curvature == "soap (averaged)"
    assert max(sizes) < len(pairs) / 4


def test_running_statistics_keep_the_memory_that_their_momentum_asks_for():
    model = nn.Sequential(norm := nn.BatchNorm1d(4, momentum=0.005), *mlp(4, 16, 12))
    model.register_forward_pre_hook(lambda _, x: x[0] + 5)
    train(model, TRNCG(model.parameters()), range(300))
    assert float(norm.running_mean.mean()) == pytest.approx(5 * (1 - 0.995**300), rel=0.03)


def test_a_network_with_costly_gradients_spends_nothing_on_curvature():
    optimizer = TRNCG((model := mlp(4, 400, 400, 1)).parameters())
    for x, y in zip(X.split(1500)[:4], Y.split(1500), strict=False):
        optimizer.step(lambda x=x, y=y: F.mse_loss(model(x), y[:, :1]))
    assert [row.curvature for row in optimizer.history] == 4 * [NAME]
    assert optimizer.report.hvps == 0


@pytest.mark.parametrize(("exact_power", "winner"), [(0.1, True), (3.0, False)])
def test_the_kind_of_step_whose_loss_falls_faster_does_most_of_the_work(exact_power, winner):
    contest, works = Contest(), {True: 1.0, False: 1.0}
    for _ in range(2000):
        works[kind := contest.runs_stochastic] += 1
        contest.observe(works[kind] ** -(0.5 if kind else exact_power), 1.0, 1, 0.0)
    assert works[winner] > 1800


class Computed(nn.Module):
    """A layer whose weight is scaled, or is a slice of a longer tensor."""

    def __init__(self, layer, how):
        super().__init__()
        self.how, self.shape, self.bias = how, layer.weight.shape, layer.bias
        weight = layer.weight.detach()
        self.weight = nn.Parameter(weight if how == "scaled" else F.pad(weight.flatten(), (3, 2)))

    def forward(self, x):
        if self.how == "hidden":
            return F.linear(x, self.weight[3:-2].view(self.shape).sinh(), self.bias)
        weight = self.weight * 2 / 2 if self.how == "scaled" else self.weight[3:-2].view(self.shape)
        return F.linear(x, weight, self.bias)


@pytest.mark.parametrize("how", ["scaled", "sliced", "hidden"])
def test_computed_weights_are_read_as_layers_or_else_named(how):
    plain = mlp(4, 20, 20, 1)
    model = copy.deepcopy(plain)
    model[2] = Computed(model[2], how)
    expected, found = (
        TRNCG(own.named_parameters()).run(
            lambda own=own: F.mse_loss(own(X[:500]), Y[:500, :1]), max_iter=12
        )
        for own in (plain, model)
    )
    if how == "hidden":
        assert "2.weight" in found.curvature_note
    else:
        assert not found.curvature_note
        assert found.loss < 4 * expected.loss
