"""What bounds are for, how they may be written, and how they are refused."""

import io
import math

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import flat, regression, with_backward
from scipy.optimize import Bounds, rosen, rosen_der

from experiments.problems.problem import derivative, mlp
from torch_trncg import TRNCG, Status, certify, minimize, scipy_method
from torch_trncg.compat import LBFGS


@pytest.mark.parametrize("seed", range(3))
def test_a_nonnegative_factorisation_of_exact_data(seed):
    torch.manual_seed(seed)
    data = (torch.rand(20, 3) - 0.3).relu() @ (torch.rand(3, 15) - 0.3).relu()
    left, right = torch.rand(20, 3, requires_grad=True), torch.rand(3, 15, requires_grad=True)
    optimizer = TRNCG([left, right], bounds=(0, None))
    report = optimizer.run(lambda: (left @ right - data).square().sum(), max_iter=100)
    assert report.loss < 1e-14
    assert optimizer.history[-1].curvature.startswith("gauss-newton")
    assert flat([left, right]).min() == 0


def test_a_saddle_along_a_face_is_left(method):
    function = lambda x: x[0] - 5 * x[0] ** 2 + (x[1] ** 2 - 1) ** 2
    x, bounds = (
        torch.zeros(2, requires_grad=True),
        (torch.tensor([0, -math.inf]), torch.tensor([0.05, math.inf])),
    )
    assert "negative curvature" in certify(lambda: function(x), [x], bounds=bounds).message
    result = minimize(function, x, bounds=bounds, method=method)
    assert result.converged
    assert result.x.abs().tolist() == [0, pytest.approx(1)]
    # The curvature of -10 is across the face, where the bound holds.
    assert result.min_eigenvalue == pytest.approx(8)


@pytest.mark.parametrize(("sign", "least"), [(-1, -1), (1, 0)])
def test_a_corner_with_no_gradient_is_left_only_if_it_can_be(sign, least, method):
    result = minimize(lambda x: sign * x.prod(), torch.zeros(2), bounds=(0, 1), method=method)
    assert (result.converged, result.loss) == (True, least)


def test_a_function_that_is_singular_on_its_bound():
    result = minimize(
        lambda x: x[0].sqrt() + (x[1] - 1 - x[0]) ** 2, torch.tensor([0.3, 4.0]), bounds=(0, None)
    )
    assert result.converged
    assert result.x.tolist() == [0, pytest.approx(1)]


@pytest.mark.parametrize("bounds", [(0.01, 2.0), (0.5, 2.0)])
def test_a_bounded_constant_leaves_the_fast_path_on(bounds):
    field, diffusivity = mlp(2, 10, 10, 1), torch.tensor(1.0, requires_grad=True)
    inner, sensors = torch.rand(150, 2, requires_grad=True), torch.rand(400, 2)
    x, t = (torch.pi * sensors).T
    readings = sum((n * x).sin() * (-0.3 * torch.pi * n * n * t).exp() for n in (1, 2))
    readings += 0.01 * torch.randn_like(x)

    def loss():
        u_x, u_t = derivative(field(inner), inner).unbind(1)
        residual = u_t - diffusivity * derivative(u_x, inner)[:, 0]
        return residual.square().mean() + (field(sensors)[:, 0] - readings).square().mean()

    groups = [{"params": [diffusivity], "bounds": bounds}, {"params": field.parameters()}]
    assert TRNCG(groups).run(loss, max_iter=40).curvature == "gauss-newton (dense)"
    found = diffusivity.item()
    assert found == (0.5 if bounds[0] == 0.5 else pytest.approx(0.3, rel=0.03))


def test_absent_bounds_change_no_bit():
    def train(**options):
        torch.manual_seed(0)
        model, loss = regression()
        TRNCG(model.parameters(), **options).run(loss, max_iter=8)
        return flat(model.parameters())

    assert torch.equal(train(), train(bounds=(None, math.inf)))


def test_equal_bounds_fix_a_parameter_and_grad_is_not_projected():
    x = torch.tensor([5.0, 5.0], requires_grad=True)
    optimizer = TRNCG([x], bounds=([2, -math.inf], [2, math.inf]))
    assert optimizer.run(lambda: x[0] ** 2 + (x[1] - x[0]) ** 2).converged
    assert (x.tolist(), x.grad.tolist()) == ([2, pytest.approx(2)], pytest.approx([4, 0]))


def test_maximize_and_a_bound_that_float32_cannot_hold():
    result = minimize(torch.sum, torch.zeros(2).float(), bounds=(None, 0.1), maximize=True)
    assert result.converged
    assert 0.1 - 1e-8 < result.x[0].item() <= 0.1


@pytest.mark.parametrize("kind", [TRNCG, LBFGS])
def test_bounds_are_saved_with_the_run(kind):
    def new(**options):
        torch.manual_seed(0)
        model, loss = regression()
        optimizer = kind(model.parameters(), **options)
        return model, optimizer, with_backward(optimizer, loss)

    (model, optimizer, closure), (other, resumed, its_closure) = (
        new(bounds=(np.float32(-0.5), np.array([0.7]))),
        new(),
    )
    optimizer.step(closure)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    other.load_state_dict(model.state_dict())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for _ in range(4):
        optimizer.step(closure)
        resumed.step(its_closure)
    assert torch.equal(flat(other.parameters()), flat(model.parameters()))
    assert flat(other.parameters()).max() <= 0.7


def test_a_run_saved_without_the_key_keeps_this_optimizers_bounds():
    x = torch.ones(2, requires_grad=True)
    saved, optimizer = TRNCG([x]).state_dict(), TRNCG([x], bounds=(0.5, None))
    del saved["param_groups"][0]["bounds"]
    optimizer.load_state_dict(saved)
    assert optimizer.run(lambda: x.square().sum()).loss == 0.5


def test_bounds_that_are_edited_reopen_a_finished_run():
    x, lower = torch.ones(1, requires_grad=True), torch.tensor(0.5)
    optimizer, ends = TRNCG([x], bounds=(lower, None)), []
    for edit in (
        lambda: None,
        lambda: lower.fill_(0.25),
        lambda: lower.fill_(2),
        lambda: optimizer.param_groups[0].update(bounds=None),
    ):
        edit()
        assert optimizer.run(lambda: (x + 1).square().sum()).converged
        ends.append(x.item())
    assert ends == [0.5, 0.25, 2, pytest.approx(-1)]


def test_an_error_and_certify_leave_a_start_outside_where_it_was():
    x = torch.tensor([-1.0], requires_grad=True)
    with pytest.raises(ZeroDivisionError):
        TRNCG([x], bounds=(0, 1)).step(lambda: 1 / 0)
    report = certify(x.sum, [x], bounds=(0, 1))
    assert (x.item(), report.status, report.loss) == (-1, Status.RUNNING, 0)
    assert "outside their bounds" in report.message


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (None, 0.5)],
        [(-9, 0.5)],
        Bounds(-np.inf, 0.5),
        np.array([[-9, 0.5], [-9, 9]]),
        (None, 0.5),
    ],
    ids=repr,
)
def test_scipys_forms(bounds):
    result = scipy.optimize.minimize(
        rosen, [3, 0], jac=rosen_der, bounds=bounds, method=scipy_method
    )
    assert result.success
    assert result.x.tolist() == [0.5, pytest.approx(0.25)]
    assert result.jac == pytest.approx([-1, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bounds": (1, 0)}, ValueError, "cross"),
        ({"bounds": (math.inf, None)}, ValueError, "cross"),
        ({"bounds": (torch.tensor([0, math.nan, 0]), None)}, ValueError, "NaN"),
        ({"bounds": (torch.zeros(4), None)}, ValueError, "do not broadcast"),
        ({"bounds": (torch.zeros(2, 3), None)}, ValueError, "do not broadcast"),
        ({"bounds": 0}, TypeError, "must be a pair"),
        ({"bounds": ("low", 1)}, TypeError, "must be a pair"),
        ({"bounds": (0, 1), "method": "trace"}, ValueError, "cannot keep bounds"),
        ({"bounds": (0, 1), "method": "newton"}, ValueError, "cannot keep bounds"),
    ],
)
def test_bad_bounds_are_named(options, error, message):
    x = torch.zeros(3, requires_grad=True)
    for attempt in (
        lambda: TRNCG([x], **options),
        lambda: LBFGS([x], **options),
        lambda: minimize(torch.sum, x, **options),
        lambda: minimize(np.sum, np.zeros(3), **options),
    ):
        with pytest.raises(error, match=message):
            attempt()


def test_other_mistakes_with_bounds():
    with pytest.raises(ValueError, match="complex"):
        TRNCG([torch.zeros(2, dtype=torch.complex128, requires_grad=True)], bounds=(0, 1))
    with pytest.raises(TypeError, match="Did you mean 'bounds'"):
        TRNCG([{"params": [torch.zeros(1, requires_grad=True)], "bound": (0, 1)}])
    with pytest.raises(ValueError, match="each of the 3 entries"):
        minimize(np.sum, np.zeros(3), bounds=[(0, 1)] * 4)
