"""What `torch.optim` promises, and the options."""

import dataclasses
import gc
import time
import weakref

import pytest
import torch
from helpers import curve, flat, hard_regression, mlp, regression, rosenbrock
from torch import nn

import torch_trncg
from torch_trncg import TRNCG, Status, certify


def test_the_public_names():
    names = {"TRNCG", "Report", "Status", "certify", "chunked", "minimize", "scipy_method"}
    assert set(torch_trncg.__all__) == names | {"LeastSquares", "Term", "covariance"}


def test_unused_and_frozen_parameters_stay_bit_for_bit(method):
    model, loss = regression()
    unused = nn.Parameter(torch.tensor([-0.0, 0.3]))
    frozen = model[0].bias.requires_grad_(False)
    before = flat([unused, frozen]).view(torch.int64)
    report = TRNCG([*model.parameters(), unused], method=method).run(loss, max_iter=40)
    assert report.loss < 1e-4
    assert torch.equal(flat([unused, frozen]).view(torch.int64), before)
    assert unused.grad is None and frozen.grad is None


@pytest.mark.parametrize("how", ["unfreeze", "add_param_group"])
def test_a_new_layer_trains_from_the_next_step(method, how):
    model, loss = regression()
    model[0].requires_grad_(how != "unfreeze")
    optimizer = TRNCG((model if how == "unfreeze" else model[2]).parameters(), method=method)
    before = flat(model[0].parameters())
    optimizer.run(loss, max_iter=5)
    assert torch.equal(flat(model[0].parameters()), before)
    model[0].requires_grad_()
    if how == "add_param_group":
        optimizer.add_param_group({"params": model[0].parameters()})
    optimizer.step(loss)
    assert not torch.equal(flat(model[0].parameters()), before)


def test_groups_are_one_problem(method):
    results = []
    for grouped in (False, True):
        torch.manual_seed(0)
        model, loss = regression()
        groups = [{"params": model[0].parameters(), "lr": 0.1}, {"params": model[2].parameters()}]
        TRNCG(groups if grouped else model.parameters(), method=method).run(loss, max_iter=5)
        results.append(flat(model.parameters()))
    assert torch.equal(*results)


def test_groups_that_conflict_are_named():
    first, second = nn.Linear(1, 1), nn.Linear(1, 1)
    groups = [{"params": first.parameters()}, {"params": second.parameters(), "grad_tol": 1e-3}]
    with pytest.raises(ValueError, match=r"grad_tol is None in group 0 and 0\.001 in group 1"):
        TRNCG(groups)
    optimizer = TRNCG(first.parameters())
    with pytest.raises(ValueError, match="method"):
        optimizer.add_param_group({"params": second.parameters(), "method": "trace"})
    assert len(optimizer.param_groups) == 1


def test_strides_and_identity_are_kept(method):
    conv = nn.Conv2d(2, 3, 2).to(memory_format=torch.channels_last)
    weight, x = nn.Parameter(torch.randn(2, 12).T), torch.randn(20, 2, 3, 3)
    parameters = [*conv.parameters(), weight]
    before = [(p.stride(), p.data_ptr()) for p in parameters]

    def loss():
        return (conv(x).tanh().flatten(1) @ weight - x[:, :, 0, 0]).square().mean()

    first = loss()
    assert TRNCG(parameters, method=method).run(loss, max_iter=30).loss < first / 100
    assert [(p.stride(), p.data_ptr()) for p in parameters] == before
    assert all(p.grad.stride() == p.stride() for p in parameters)


def test_mixed_and_complex_dtypes(method):
    dtypes = (torch.float32, torch.float64, torch.complex64, torch.complex128)
    parameters = [torch.randn(2, dtype=dtype, requires_grad=True) for dtype in dtypes]
    targets = (1.0, 2.0, 1 + 2j, 3 - 1j)

    def loss():
        return sum(((p - t).abs() ** 2).sum() for p, t in zip(parameters, targets, strict=True))

    TRNCG(parameters, method=method).run(loss, max_iter=50)
    for parameter, dtype, target in zip(parameters, dtypes, targets, strict=True):
        assert parameter.dtype == parameter.grad.dtype == dtype
        assert parameter.tolist() == pytest.approx([target] * 2, abs=1e-5)


def test_a_complex_network_solves_its_least_squares(method):
    layer, x = nn.Linear(3, 2, dtype=torch.cdouble), torch.randn(20, 3, dtype=torch.cdouble)
    y = torch.randn(20, 2, dtype=torch.cdouble)
    optimizer = TRNCG(layer.parameters(), method=method)
    assert optimizer.run(lambda: (layer(x) - y).abs().square().mean()).converged
    truth = torch.linalg.lstsq(nn.functional.pad(x, (0, 1), value=1), y).solution
    assert torch.allclose(layer.weight, truth[:3].T)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_parameters_are_told_what_to_change(dtype):
    x = torch.ones(2, dtype=dtype, requires_grad=True)
    with pytest.raises(ValueError, match=r"model\.float\(\)"):
        TRNCG([x]).run(lambda: x.sum())


def test_hooks_zero_grad_and_repr():
    (model, loss), calls = regression(), []
    optimizer = TRNCG(model.parameters())
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append("after"))
    optimizer.step(loss)
    optimizer.run(loss, max_iter=2)
    assert calls == ["before", "after"] * 3
    optimizer.zero_grad()
    assert all(p.grad is None for p in model.parameters())
    assert "TRNCG" in repr(optimizer) and "method: auto" in repr(optimizer)
    assert "gauss-newton" in str(optimizer.report)
    with pytest.raises(dataclasses.FrozenInstanceError):
        optimizer.report.loss = 0


@pytest.mark.parametrize("name", ["StepLR", "OneCycleLR"])
def test_a_scheduler_changes_no_exact_step(name):
    results = []
    for scheduled in (False, True):
        torch.manual_seed(0)
        model, loss = regression()
        optimizer = TRNCG(model.parameters(), stochastic=False)
        arguments = {
            "StepLR": {"step_size": 1},
            "OneCycleLR": {"max_lr": 1, "total_steps": 9, "cycle_momentum": False},
        }
        kind = getattr(torch.optim.lr_scheduler, name)
        scheduler = scheduled and kind(optimizer, **arguments[name])
        for _ in range(5):
            optimizer.step(loss)
            if scheduler:
                scheduler.step()
        results.append(flat(model.parameters()))
    assert torch.equal(*results)


@pytest.mark.parametrize(
    "options",
    [
        *({"method": "cg"}, {"oracle": None}, {"grad_tol": -1}, {"curvature_tol": float("nan")}),
        *({"initial_radius": 0}, {"max_radius": "big"}, {"cap_cg": "yes"}, {"regularize": 1}),
        *({"seed": 0.5}, {"max_iter": 0}, {"stochastic": "no"}, {"accept_ratio": 1}, {"lr": -1}),
        *({"shrink": 2}, {"grow": 1}, {"grow_threshold": 0.1}, {"cg_tol": 0}, {"gard_tol": 1}),
        *({"failure_probability": 0}, {"oracle_budget": 0}, {"memory_limit": -1}),
        *({"process_group": 0}, {"weight_decay": -0.1}, {"momentum": 0.9}),
        *({"step_scale": -1}, {"decoupled_weight_decay": "yes"}, {"betas": (0.9, 0.99)}),
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        TRNCG([torch.ones(1, requires_grad=True)], **options)


def test_the_keywords_of_lbfgs_are_accepted():
    x = torch.tensor([-1.2, 1.0], requires_grad=True)
    ignored = {"history_size": 5, "line_search_fn": None, "max_eval": 9, "tolerance_change": 0}
    with pytest.warns(UserWarning, match="history_size, line_search_fn") as caught:
        optimizer = TRNCG([x], lr=1, max_iter=3, tolerance_grad=1e-4, **ignored)
    optimizer.step(lambda: rosenbrock(x))
    report = optimizer.report
    assert (len(caught), report.iterations) == (1, 3)
    assert (report.grad_tol, report.curvature_tol) == (1e-4, 1e-2)
    assert TRNCG([x], tolerance_grad=0).report.grad_tol is None


def test_once_done_a_step_costs_one_evaluation_until_something_changes(method):
    x, target = torch.zeros(2, requires_grad=True), torch.ones(2)
    optimizer = TRNCG([x], method=method)

    def loss():
        return (x - target).cosh().sum()

    before = optimizer.run(loss)
    optimizer.step(loss)
    counts = {name: getattr(before, name) + 1 for name in ("closure_evals", "grad_evals")}
    assert optimizer.report == dataclasses.replace(before, **counts)
    target += 1
    optimizer.step(loss)
    assert not optimizer.done
    assert optimizer.run(loss).converged
    x.data.fill_(-1)
    assert optimizer.step(loss) == pytest.approx(2 * torch.tensor(3.0).cosh())
    assert optimizer.run(loss).converged
    assert x.tolist() == pytest.approx([2, 2], abs=1e-6)


def test_each_limit_of_run_gives_its_status_and_the_run_goes_on(method):
    model, loss = hard_regression()
    optimizer = TRNCG(model.parameters(), method=method)
    report = optimizer.run(loss, max_hvps=3)
    assert (report.status, report.hvps) == (Status.MAX_HVPS, 3)
    assert report.loss == loss()
    assert optimizer.run(loss, max_time=0).status is Status.MAX_TIME
    assert optimizer.run(loss, callback=lambda _: True).status is Status.STOPPED
    done = optimizer.report.iterations
    report = optimizer.run(loss, max_iter=3)
    assert (report.status, report.iterations, optimizer.done) == (Status.MAX_ITER, done + 3, False)


def test_max_time_is_honoured_inside_the_inner_loops(monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    spectrum, x = torch.logspace(0, 6, 500), torch.full([500], 1e-3, requires_grad=True)
    optimizer = TRNCG([x], method="newton-cg", grad_tol=1e-12)
    report = optimizer.run(lambda: (spectrum * x * x).sum(), max_time=30)
    assert (report.status, report.iterations) == (Status.MAX_TIME, 0)
    assert report.hvps <= 31


def test_the_progress_bar_shows_the_loss(capsys):
    model, loss = regression()
    TRNCG(model.parameters()).run(loss, max_iter=2, progress=False)
    assert not capsys.readouterr().err
    TRNCG(model.parameters()).run(loss, max_iter=2, progress=True)
    assert "TRNCG" in capsys.readouterr().err


def test_the_global_generator_is_left_alone(method):
    model, loss = hard_regression()
    before = torch.get_rng_state()
    TRNCG(model.parameters(), method=method).run(loss, max_iter=10)
    assert torch.equal(torch.get_rng_state(), before)


def test_no_graph_outlives_its_step(method):
    model, (x, y), outputs = mlp(1, 4, 1), curve(), []

    def loss():
        outputs.append(weakref.ref(residual := model(x) - y - 1e-3 * torch.randn(40, 1)))
        return (residual**2).mean()

    def tensors():
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    optimizer, counts = TRNCG(model.parameters(), method=method), []
    gc.collect()
    gc.disable()
    try:
        for step in range(1000):
            optimizer.step(loss)
            assert not any(output() is not None for output in outputs)
            outputs.clear()
            if step in (300, 999):
                counts.append(tensors())
    finally:
        gc.enable()
    assert counts[1] <= counts[0] + 10


def test_certify_judges_a_point_and_moves_nothing():
    def saddle():
        return x[0] ** 2 - x[1] ** 2 + x[1] ** 4 / 4

    for point, converged in (([0.0, 0], False), ([1.0, 2**0.5], False), ([0.0, 2**0.5], True)):
        x = torch.tensor(point, requires_grad=True)
        x.grad = stale = torch.ones(2)
        report = certify(saddle, [x], grad_tol=1e-8)
        assert (report.converged, x.tolist()) == (converged, point)
        assert report.min_eigenvalue == pytest.approx(2 if point[1] else -2)
        assert x.grad is stale
