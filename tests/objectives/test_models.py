"""Real layers train, on Hessian products that match differences of gradients."""

import statistics
import warnings
from functools import partial

import pytest
import torch
from helpers import (
    curve,
    dense_gradient,
    difference_hessian,
    mlp,
    regression,
    relative_error,
    with_backward,
)
from torch import nn
from torch.autograd.function import once_differentiable
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from experiments.bench.meters import current_point
from torch_trncg import TRNCG, Status, certify


class Apply(nn.Module):
    def __init__(self, function, *modules):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(modules)

    def forward(self, x):
        return self.function(x, *self.parts)


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.tanh()

    @staticmethod
    @once_differentiable
    def backward(ctx, gradient):
        return gradient * (1 - ctx.saved_tensors[0].tanh() ** 2)


class Caching(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.slope = 1 - x.tanh() ** 2
        return x.tanh()

    @staticmethod
    def backward(ctx, gradient):
        return gradient * ctx.slope


class Proper(Once):
    @staticmethod
    def backward(ctx, gradient):
        return gradient * (1 - ctx.saved_tensors[0].tanh() ** 2)


def between(middle, width=4):
    return nn.Sequential(nn.Linear(2, width), middle, nn.Linear(width, 1)), torch.randn(10, 2)


def on_sequences(middle):
    return nn.Sequential(middle, nn.Flatten(), nn.Linear(12, 1)), torch.randn(6, 3, 4)


def on_tokens(layer, width):
    model = nn.Sequential(layer, nn.Tanh(), nn.Flatten(), nn.Linear(width, 1))
    return model, torch.randint(6, (8, 2))


def sample_image(x):
    image = torch.linspace(-1, 1, 16).view(1, 1, 4, 4).sin()
    grid = x.tanh().repeat_interleave(2, 1).view(1, -1, 4, 2)
    return F.grid_sample(image, grid, align_corners=True)[0, 0]


def detaching_hook(x):
    y = x.tanh()
    y.register_hook(lambda gradient: None if gradient is None else gradient.detach())
    return y


def attention(x, linear):
    return F.scaled_dot_product_attention(*linear(x[:, None]).chunk(3, -1))[:, 0]


RIGHT = {
    "attention": lambda: on_sequences(Apply(attention, nn.Linear(4, 12))),
    "transformer": lambda: on_sequences(nn.TransformerEncoderLayer(4, 2, 4, batch_first=True)),
    "lstm": lambda: on_sequences(Apply(lambda x, m: m(x)[0], nn.LSTM(4, 4, batch_first=True))),
    "gru": lambda: on_sequences(Apply(lambda x, m: m(x)[0], nn.GRU(4, 4, batch_first=True))),
    "convolution": lambda: on_sequences(nn.Sequential(nn.Conv1d(3, 3, 3, padding=1), nn.Tanh())),
    "grouped convolution": lambda: on_sequences(nn.Conv1d(3, 3, 3, padding=1, groups=3)),
    "embedding": lambda: on_tokens(nn.Embedding(6, 3), 6),
    "sparse embedding": lambda: on_tokens(nn.Embedding(6, 3, sparse=True), 6),
    "batch norm": lambda: between(nn.Sequential(nn.BatchNorm1d(4), nn.Tanh())),
    "dropout": lambda: between(nn.Sequential(nn.Tanh(), nn.Dropout(0.1))),
    # With four units, one start in ten ends at a true but poor minimum, with dead units.
    "relu": lambda: between(nn.ReLU(inplace=True), width=12),
    "grid_sample": lambda: between(Apply(sample_image)),
    "cdist": lambda: between(Apply(lambda x: torch.cdist(x, torch.eye(4)))),
    "checkpoint": lambda: between(
        Apply(lambda x, m: checkpoint(m, x, use_reentrant=False), mlp(4, 3, 4))
    ),
    "compiled": lambda: between(torch.compile(mlp(4, 3, 4), backend="aot_eager")),
    "weight norm": lambda: between(
        nn.Sequential(nn.utils.parametrizations.weight_norm(nn.Linear(4, 4)), nn.Tanh())
    ),
    "proper Function": lambda: between(Apply(Proper.apply)),
}
WRONG = {
    "embedding bag": lambda: on_tokens(nn.EmbeddingBag(6, 3), 3),
    "once_differentiable": lambda: between(Apply(Once.apply)),
    "once_differentiable beside a skip": lambda: between(Apply(lambda x: x + Once.apply(x))),
    "caching Function": lambda: between(Apply(Caching.apply)),
    "hook": lambda: between(Apply(detaching_hook)),
}


def build(table, name):
    model, x = table[name]()
    y = torch.randn(len(x), 1)
    if name in ("grid_sample", "cdist"):
        (slope,) = torch.autograd.grad(model(x).sum(), model[0].weight, create_graph=True)
        try:
            torch.autograd.grad(slope.sum(), model[0].weight)
        except RuntimeError:
            pytest.skip(f"This PyTorch has no second derivative of {name}.")
    return list(model.parameters()), lambda: F.mse_loss(model(x), y)


def product_error(closure, loss, parameters):
    hessian = difference_hessian(loss, parameters)
    v = torch.linspace(-1, 1, len(hessian)).sin()
    with current_point(closure, parameters) as point:
        return relative_error(point.product(v), hessian @ v)


def trains(closure, parameters, method="auto", steps=25):
    optimizer = TRNCG(parameters, method=method)
    first = float(optimizer.step(closure))
    if optimizer.run(closure, max_iter=steps, max_hvps=1500).loss > 0.7 * first:
        # At a kink, progress waits for an alternative step to be tried.
        optimizer.run(closure, max_iter=3 * steps, max_hvps=1500)
    return optimizer.report.loss < 0.7 * first


@pytest.mark.parametrize("name", RIGHT)
def test_products_are_right_with_no_warning(name):
    parameters, loss = build(RIGHT, name)
    with torch.nn.attention.sdpa_kernel(torch.nn.attention.SDPBackend.MATH):
        assert product_error(loss, loss, parameters) < 1e-6


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("name", RIGHT)
def test_trains(name, method, backward):
    parameters, loss = build(RIGHT, name)
    closure = with_backward(torch.optim.SGD(parameters), loss) if backward else loss
    assert trains(closure, parameters, method)


def test_a_narrow_relu_network_trains_from_most_starts():
    def share_left(seed):
        torch.manual_seed(seed)
        parameters, loss = build({"relu": lambda: between(nn.ReLU(inplace=True))}, "relu")
        first = loss().item()
        return TRNCG(parameters).run(loss, max_iter=100).loss / first

    assert statistics.median(map(share_left, range(9))) < 0.35


@pytest.mark.parametrize("name", RIGHT)
def test_stays_on_the_fast_path_in_float32(name):
    torch.set_default_dtype(torch.float32)
    parameters, loss = build(RIGHT, name)
    optimizer = TRNCG(parameters)
    optimizer.run(loss, max_iter=2)
    assert optimizer.report.curvature.startswith("gauss-newton")


@pytest.mark.parametrize("name", ["lstm", "gru", "attention"])
def test_the_weights_of_fused_layers_are_read(name):
    torch.set_default_dtype(torch.float32)
    parameters, loss = build(RIGHT, name)
    with current_point(loss, parameters) as point:
        assert point.curvature().layout.unstructured_size == 0


@pytest.mark.parametrize("name", WRONG)
def test_wrong_second_derivatives_give_way_to_differences(name, method):
    parameters, loss = build(WRONG, name)
    with pytest.warns(UserWarning, match="finite differences"):
        assert product_error(loss, loss, parameters) < 1e-5
    with pytest.warns(UserWarning, match="finite differences") as caught:
        assert trains(loss, parameters, method)
    assert len(caught) == 1


def test_an_embeddings_padding_row_raises_no_alarm_and_stays(method):
    model, x = on_tokens(nn.Embedding(6, 3, padding_idx=1), 6)
    assert trains(lambda: (model(x) - x[:, :1]).square().mean(), list(model.parameters()), method)
    assert not model[0].weight[1].any()


def test_ctc_loss_trains_on_differences(method):
    model, x, labels = nn.Linear(3, 4), torch.randn(6, 2, 3), torch.tensor([[1, 2], [3, 1]])

    def loss():
        return F.ctc_loss(model(x).log_softmax(2), labels, [6, 6], [2, 2])

    with pytest.warns(UserWarning, match="finite differences"):
        assert trains(loss, list(model.parameters()), method)


def test_a_norm_at_zero_trains(method):
    x = torch.tensor([0.0, 0.0, 3.0], requires_grad=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        TRNCG([x], method=method).run(lambda: x[:2].norm() + (x[2] - 1) ** 2, max_iter=50)
    assert x.tolist() == pytest.approx([0, 0, 1], abs=1e-6)


def test_wrong_curvature_never_certifies_a_saddle(method):
    class Hidden(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.slope = -x.sin()
            return x.cos()

        @staticmethod
        def backward(ctx, gradient):
            return gradient * ctx.slope

    x = torch.zeros(2, requires_grad=True)

    def loss():
        return Hidden.apply(x[0]) + x[1] ** 2

    with pytest.warns(UserWarning, match="finite differences"):
        assert not certify(loss, [x]).converged
    with pytest.warns(UserWarning, match="finite differences"):
        assert TRNCG([x], method=method).run(loss).loss == pytest.approx(-1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(6))
def test_kinks_raise_no_false_alarm(dtype, seed):
    torch.manual_seed(seed)
    model, x = mlp(5, 40, 40, 1, activation=nn.ReLU).to(dtype), torch.randn(2000, 5).to(dtype)
    with current_point(lambda: (model(x) - x[:, :1]).abs().mean(), model.parameters()) as point:
        assert not point.objective.uses_differences


def test_a_jump_in_the_hessian_raises_no_false_alarm():
    x = torch.tensor([0.0, 1.0], requires_grad=True)
    with current_point(lambda: x.relu().square().sum(), [x]) as point:
        assert not point.objective.uses_differences


def test_reentrant_checkpointing_is_named():
    model, x = between(Apply(lambda x, m: checkpoint(m, x, use_reentrant=True), mlp(4, 3, 4)))
    optimizer = TRNCG(model.parameters(), stochastic=False)
    for closure in (lambda: model(x).sum(), with_backward(optimizer, lambda: model(x).sum())):
        with pytest.raises(RuntimeError, match="use_reentrant=False"):
            optimizer.step(closure)


@pytest.mark.parametrize("inside", [True, False])
def test_autocast_sees_each_new_point(method, inside):
    torch.set_default_dtype(torch.float32)
    model, loss = regression()
    autocast = partial(torch.autocast, "cpu", dtype=torch.bfloat16)
    if inside:
        assert trains(autocast()(loss), list(model.parameters()), method)
    else:
        with autocast():
            assert trains(loss, list(model.parameters()), method)
    assert loss() < 0.02


def test_batch_norm_statistics_move_once_a_step(method):
    model, x = between(nn.BatchNorm1d(4))
    optimizer, norm = TRNCG(model.parameters(), method=method, stochastic=False), model[1]
    for step in range(1, 4):
        expected = 0.9 * norm.running_mean + 0.1 * model[0](x).mean(0)
        optimizer.step(lambda: (model(x).tanh() - x[:, :1]).square().mean())
        assert norm.num_batches_tracked == step
        assert torch.allclose(norm.running_mean, expected)


def test_dropout_draws_once_a_step(method):
    model, (x, y), masks = mlp(1, 8, 1), curve(), []

    def loss():
        masks.append(F.dropout(torch.ones(40, 1), 0.2))
        return (masks[-1] * (model(x) - y) ** 2).mean()

    torch.manual_seed(5)
    expected = [F.dropout(torch.ones(40, 1), 0.2) for _ in range(3)]
    torch.manual_seed(5)
    optimizer = TRNCG(model.parameters(), method=method, stochastic=False)
    for mask in expected:
        masks.clear()
        optimizer.step(loss)
        assert len(masks) > 1
        assert all(torch.equal(mask, seen) for seen in masks)


def test_tied_weights_train(method):
    encoder, x = nn.Linear(4, 2), torch.randn(30, 2) @ torch.randn(2, 4) / 3

    def loss():
        return F.mse_loss(encoder(x) @ encoder.weight, x)

    report = TRNCG(encoder.parameters(), method=method).run(loss, max_iter=200)
    assert report.status is Status.CONVERGED
    assert report.loss < 1e-15
    assert dense_gradient(loss, encoder.parameters()).norm() <= report.grad_tol
