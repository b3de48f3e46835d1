"""What another device or a second thread would meet, as far as a CPU can show it."""

import subprocess
import sys
import threading
import warnings
from pathlib import Path

import pytest
import standin
import torch
from helpers import dense_jacobian, flat, mlp, regression, relative_error
from torch import nn
from torch.nn import functional as F

from experiments.bench.meters import current_point
from torch_trncg import TRNCG
from torch_trncg.linalg.devices import float64_slowdown

aten = torch.ops.aten


@pytest.mark.skipif(
    not standin.is_possible(), reason="This PyTorch cannot define a device in Python."
)
def test_the_cross_section_on_a_second_device():
    command = [sys.executable, "-m", "pytest", "-q", str(Path(__file__).with_name("on_device.py"))]
    run = subprocess.run(command, capture_output=True, text=True, timeout=500)
    assert run.returncode == 0, run.stdout


def switches():
    backends = torch.backends
    return (
        backends.cuda.matmul.allow_tf32,
        backends.cudnn.allow_tf32,
        backends.cuda.flash_sdp_enabled(),
        backends.mkldnn.enabled,
        backends.cudnn.enabled,
        torch.autograd.is_multithreading_enabled(),
        list(warnings.filters),
    )


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    # The first optimizer of a process imports the compiler, which adds filters of its own.
    TRNCG(nn.Linear(1, 1).parameters())
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("fails", [False, True])
def test_a_step_runs_without_tf32_and_puts_every_switch_back(fails, tf32):
    cell, x, before, seen = nn.LSTM(1, 2), torch.randn(3, 1), switches(), []

    def loss():
        seen.append(switches()[:2])
        value = cell(x)[0].square().sum()
        return 1 / 0 if fails else value

    try:
        TRNCG(cell.parameters(), stochastic=False).step(loss)
    except ZeroDivisionError:
        assert fails
    assert set(seen) == {(False, False)}
    assert switches() == before
    assert before[:2] == (True, True)


def test_steps_that_overlap_in_two_threads(tf32):
    before, seen = switches(), []
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def step(announce, await_):
        model, loss = regression()

        def closure():
            announce.set()
            await_.wait(30)
            seen.append(torch.backends.cuda.matmul.allow_tf32)
            return loss()

        TRNCG(model.parameters(), stochastic=False).step(closure)

    second = threading.Thread(target=lambda: (first_in.wait(30), step(second_in, first_out)))
    second.start()
    step(first_in, second_in)
    first_out.set()
    second.join()
    assert set(seen) == {False}
    assert switches() == before


def test_a_module_in_another_thread_is_not_replayed():
    (model, loss), theirs, threads = regression(), nn.BatchNorm1d(1), []

    def closure():
        threads.append(threading.Thread(target=theirs, args=(torch.randn(4, 1),)))
        threads[-1].start()
        threads[-1].join()
        return loss()

    TRNCG(model.parameters()).step(closure)
    assert theirs.num_batches_tracked == len(threads) > 1


def test_importing_adds_no_warnings_filter():
    program = (
        "import warnings, torch, scipy.optimize, scipy.linalg, tqdm.auto; "
        "before = list(warnings.filters); import torch_trncg.compat; "
        "assert warnings.filters == before"
    )
    assert subprocess.run([sys.executable, "-c", program], timeout=120).returncode == 0


def test_sums_in_a_varying_order_are_no_change_of_data():
    x, model, orders = (
        torch.linspace(-1, 1, 300).float()[:, None],
        mlp(1, 8, 1).float(),
        torch.Generator(),
    )
    bins = torch.arange(300) // 10
    pooled = lambda values, order: x.new_zeros(30, 1).index_add(0, bins[order], values[order])
    y, optimizer = pooled(x.tanh(), slice(None)), TRNCG(model.parameters())
    for _ in range(100):
        optimizer.step(
            lambda: F.mse_loss(pooled(model(x), torch.randperm(300, generator=orders)), y)
        )
    assert optimizer.done
    assert optimizer.report.loss < 1e-9


@pytest.fixture
def kernels():
    """Give the CPU another device's kernels, so that autograd records that device's nodes."""
    library = torch.library.Library("aten", "IMPL")
    yield lambda name, kernel: library.impl(name, kernel, "CPU")
    library._destroy()


def assert_read_in_full(outputs, parameters):
    parameters = list(parameters)
    jacobian, vector = dense_jacobian(outputs(), parameters), torch.randn_like(flat(parameters))
    with current_point(lambda: outputs().square().sum() / 2, parameters) as point:
        model = point.curvature()
        assert model.layout.unstructured_size == 0
        assert relative_error(model.product(vector), vector @ jacobian.T @ jacobian) < 1e-10


@pytest.mark.parametrize("vendor", ["cudnn", "miopen"])
def test_a_gpus_batch_norm_is_read(vendor, kernels):
    reserve = [torch.empty(0, dtype=torch.uint8)] * (vendor == "cudnn")
    kernels(f"{vendor}_batch_norm", lambda *given: (*aten.native_batch_norm(*given), *reserve))
    kernels(
        f"{vendor}_batch_norm_backward",
        lambda x, back, *rest: aten.native_batch_norm_backward(
            back, x, *rest[:5], True, rest[5], [True] * 3
        ),
    )
    layer, norm, x = nn.Conv2d(1, 3, 2, bias=False), nn.BatchNorm2d(3), torch.randn(4, 1, 3, 3)
    fused = getattr(torch, f"{vendor}_batch_norm")
    outputs = lambda: fused(layer(x), norm.weight, norm.bias, None, None, True, 0.1, 1e-5)[0].tanh()
    assert_read_in_full(outputs, [*layer.parameters(), *norm.parameters()])


def test_a_gpus_fused_cell_is_read(kernels):
    def cell(from_input, from_state, state, *biases):
        gates = (from_input + from_state + sum(biases)).chunk(4, 1)
        i, f, g, o = gates[0].sigmoid(), gates[1].sigmoid(), gates[2].tanh(), gates[3].sigmoid()
        return o * (f * state + i * g).tanh(), f * state + i * g, torch.cat([i, f, g, o], 1)

    def back(to_h, to_c, state, new, gates, has_bias):
        (i, f, g, o), squashed = gates.chunk(4, 1), new.tanh()
        to_c = to_h * o * (1 - squashed**2) + (0 if to_c is None else to_c)
        parts = to_c * g * i * (1 - i), to_c * state * f * (1 - f), to_c * i * (1 - g * g)
        to_gates = torch.cat([*parts, to_h * squashed * o * (1 - o)], 1)
        return to_gates, to_c * f, to_gates.sum(0)

    kernels("_thnn_fused_lstm_cell", cell)
    kernels("_thnn_fused_lstm_cell_backward_impl", back)
    own, x, h = nn.LSTMCell(2, 3), torch.randn(5, 2), torch.randn(5, 3)
    products = lambda: (x @ own.weight_ih.T, h @ own.weight_hh.T)
    outputs = lambda: aten._thnn_fused_lstm_cell(*products(), h, own.bias_ih, own.bias_hh)[0]
    assert_read_in_full(outputs, own.parameters())


def test_a_linear_layer_with_a_kernel_of_its_own_is_read(kernels):
    kernels("linear", lambda x, weight, bias: x @ weight.T + bias)
    kernels("linear_backward", lambda x, back, weight, _: (back @ weight, back.T @ x, back.sum(0)))
    model, x = mlp(2, 4, 1), torch.randn(9, 2)
    assert "Linear" in model(x).grad_fn.name()
    assert_read_in_full(lambda: model(x), model.parameters())


@pytest.mark.parametrize(
    ("capability", "penalty"), [((8, 0), 1), ((9, 0), 1), ((8, 6), 32), ((12, 0), 32)]
)
def test_float64_is_dear_on_consumer_gpus(capability, penalty, monkeypatch):
    monkeypatch.setattr("torch_trncg.linalg.devices.has_float64", lambda _: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    assert float64_slowdown(torch.device("cuda")) == penalty


def test_a_padding_row_under_weight_decay_keeps_exact_products():
    table, tokens = nn.Embedding(6, 3, padding_idx=0), torch.randint(6, (20, 4))
    table.weight.data[0] = 0.5
    loss = lambda: (
        (table(tokens).sum(1).sin() - 0.3).square().mean() + 0.1 * table.weight.square().sum()
    )
    report = TRNCG(table.parameters(), method="newton-cg").run(loss, max_iter=2)
    assert report.curvature == "hessian"
