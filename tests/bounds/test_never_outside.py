"""Every kind of step keeps random bounds, and ends where dense derivatives say that it should."""

import numpy as np
import pytest
import torch
from helpers import flat, mlp, rosenbrock, symmetric, with_backward
from scipy.optimize import Bounds, lsq_linear, rosen, rosen_der, rosen_hess, rosen_hess_prod
from torch import nn
from torch.nn import functional as F

from torch_trncg import TRNCG, certify, chunked, minimize
from torch_trncg.compat import LBFGS


def random_box(like, width=1.0):
    """Some sides are absent, some entries are fixed, and some starts lie outside."""
    lower = like.detach() + width * (0.2 - torch.rand_like(like))
    upper = lower + 1.5 * width * torch.rand_like(like) * (torch.rand_like(like) > 0.05)
    lower[torch.rand_like(like) < 0.2], upper[torch.rand_like(like) < 0.2] = -torch.inf, torch.inf
    return lower, upper


def fenced(groups, loss):
    def closure(*batch):
        for group in groups:
            lower, upper = group["bounds"]
            assert all(((lower <= p) & (p <= upper)).all() for p in group["params"])
        return loss(*batch)

    return closure


def tracked(groups, loss):
    """An error at a trial point only shortens the step, so a breach is also noted."""
    breaches, closure = [], fenced(groups, loss)

    def call(*batch):
        try:
            return closure(*batch)
        except AssertionError:
            breaches.append(1)
            raise

    return call, breaches


def network(widths, count, loss_fn=F.mse_loss):
    model, x = mlp(*widths), 2 * torch.rand(count, widths[0]) - 1
    y = torch.sin(3 * x[:, :1]) * x[:, 1:] if loss_fn is F.mse_loss else x[:, :3].argmax(1)
    return list(model.parameters()), lambda rows=slice(None): loss_fn(model(x[rows]), y[rows])


def plain(size, function):
    x = torch.randn(size).requires_grad_()
    return [x], lambda: function(x)


class OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(context, back):
        return back * context.saved_tensors[0].detach().cos()


def bumpy(x):
    return (1 + rosenbrock(x)).sqrt() + (2 * x).sin().sum()


# The curvature that the history must show, the problem, and the options.
STEPS = {
    "normal": ("gauss-newton (dense)", lambda: network((2, 8, 1), 100), {}),
    "kernel": ("gauss-newton (dense)", lambda: network((2, 8, 8, 1), 20), {}),
    "krylov": ("gauss-newton (kronecker)", lambda: network((2, 24, 24, 1), 600), {}),
    "averaged": (
        "soap (averaged)",
        lambda: network((4, 8, 3), 90, F.cross_entropy),
        {"stochastic": True},
    ),
    "batches": ("hessian", lambda: plain(6, bumpy), {"stochastic": True}),
    "secant": ("quasi-newton", lambda: plain(40, bumpy), {}),
    "exact": ("hessian", lambda: plain(6, bumpy), {}),
    "newton-cg": ("hessian", lambda: plain(40, bumpy), {"method": "newton-cg"}),
    "differences": (
        "hessian (differences)",
        lambda: plain(5, lambda x: OnceDifferentiable.apply(2 * x).sum() + x.sum().sin()),
        {},
    ),
}


@pytest.mark.filterwarnings("ignore:torch-trncg found the model")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", STEPS)
def test_each_kind_of_step_keeps_the_bounds_and_descends(name, seed, dtype):
    torch.manual_seed(seed)
    torch.set_default_dtype(dtype)
    curvature, build, options = STEPS[name]
    parameters, loss = build()
    groups = [{"params": [p], "bounds": random_box(p)} for p in parameters]
    optimizer, (closure, breaches) = TRNCG(groups, **options), tracked(groups, loss)
    first = optimizer.step(closure)
    report = optimizer.run(closure, max_iter=15)
    assert not breaches
    assert curvature in {row.curvature for row in optimizer.history}
    # After a stochastic step the report is of the iterate, and the model holds the average.
    assert name == "averaged" or report.loss == pytest.approx(loss().item(), rel=1e-5)
    assert max(report.loss, loss()) < first


def test_quasi_newton_steps_from_the_factors_keep_the_bounds():
    parameters, loss = network((30, 40, 3), 1500, F.cross_entropy)
    groups = [{"params": parameters, "bounds": (-0.3, 0.3)}]
    decayed = lambda: loss() + 1e-5 * sum(p.square().sum() for p in parameters)
    optimizer, (closure, breaches) = TRNCG(groups, memory_limit=2**22), tracked(groups, decayed)
    optimizer.run(
        closure, max_iter=40, callback=lambda now: now.curvature == "quasi-newton (kronecker)"
    )
    assert optimizer.report.curvature == "quasi-newton (kronecker)"
    assert not breaches
    assert (flat(parameters).abs() == 0.3).any()


def assert_second_order(report, function, x, lower, upper, slack=0.0):
    gradient = torch.autograd.functional.jacobian(function, x)
    held = ((x == lower) & (gradient > 0)) | ((x == upper) & (gradient < 0))
    free = (lower < x) & (x < upper)
    hessian = torch.autograd.functional.hessian(function, x)[free][:, free]
    assert report.converged
    assert gradient[~held].norm() <= min(report.grad_tol, 1e-5) + slack
    assert (torch.linalg.eigvalsh(hessian) >= -min(report.curvature_tol, 1e-2)).all()


@pytest.mark.parametrize(
    "options", [{}, {"grad_tol": 1e-7}, {"method": "newton-cg", "grad_tol": 1e-7}], ids=str
)
@pytest.mark.parametrize("seed", range(8))
def test_an_indefinite_quartic_ends_at_a_second_order_point(seed, options):
    torch.manual_seed(seed)
    size = (3, 12, 45)[seed % 3]
    matrix, pull = symmetric(torch.linspace(-2, 5, size)), torch.randn(size) * (seed % 2)
    function = lambda x: x @ matrix @ x / 2 + pull @ x + (x**4).sum() / 4
    x = torch.zeros(size, requires_grad=True)
    groups = [{"params": [x], "bounds": (box := random_box(x))}]
    closure, breaches = tracked(groups, lambda: function(x))
    report = TRNCG(groups, **options).run(closure)
    assert_second_order(report, function, x.detach(), *box)
    assert certify(closure, groups, grad_tol=1e-5).converged
    assert not breaches


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"jac": rosen_der},
        {"jac": rosen_der, "hessp": rosen_hess_prod},
        {"jac": rosen_der, "hess": rosen_hess},
    ],
    ids=lambda given: "-".join(given),
)
@pytest.mark.parametrize("seed", range(4))
def test_numpy_functions_and_their_differences(seed, given):
    torch.manual_seed(seed)
    start = torch.randn(5)
    lower, upper = box = random_box(start, width=(1.0, 1e-6)[seed == 3])
    seen = []

    def noted(function):
        return lambda x, *rest: (seen.append(x.copy()), function(x, *rest))[1]

    callables = {name: noted(function) for name, function in given.items()}
    result = minimize(
        noted(rosen), start.numpy(), bounds=Bounds(lower.numpy(), upper.numpy()), **callables
    )
    assert ((lower.numpy() <= np.array(seen)) & (np.array(seen) <= upper.numpy())).all()
    # With no gradient given, the tolerance applies to a difference, which has an error of its own.
    assert_second_order(result, rosenbrock, torch.from_numpy(result.x), *box, 1e-6 * (not given))


@pytest.mark.parametrize("way", ["closure", "chunked", "compat"])
@pytest.mark.parametrize("count", [15, 60])
def test_least_squares_agree_with_scipy(count, way):
    layer, x, y = nn.Linear(40, 1, bias=False), torch.randn(count, 40), 2 + torch.randn(count, 1)
    groups = [{"params": [layer.weight], "bounds": (0.0, 0.1)}]
    loss, breaches = tracked(groups, lambda batch=(x, y): F.mse_loss(layer(batch[0]), batch[1]))
    if way == "compat":
        optimizer = LBFGS(groups, max_iter=500, tolerance_grad=0, tolerance_change=0)
        optimizer.step(with_backward(optimizer, loss))
    else:
        batches = list(zip(x.split(8), y.split(8), strict=True))
        assert TRNCG(groups).run(chunked(loss, batches) if way == "chunked" else loss).converged
    expected = lsq_linear(x.numpy(), y.numpy()[:, 0], (0, 0.1), method="bvls", tol=1e-14)
    weights = layer.weight.detach().numpy()[0]
    assert weights == pytest.approx(expected.x, abs=1e-6)
    assert set(weights[expected.active_mask != 0]) == {0.0, 0.1}
    assert not breaches
