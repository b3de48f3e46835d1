"""Small inputs on which optimizers of this kind are known to go wrong."""

import math

import pytest
import torch
from helpers import curve, mlp, rosenbrock, solve, symmetric

from torch_trncg import TRNCG, Status


def saddle(v):
    return v[0] ** 2 - v[1] ** 2 + v[1] ** 4 / 4


def test_leaves_a_saddle(method):
    x, report = solve(saddle, [0.0, 0.0], method=method)
    assert report.status is Status.CONVERGED
    assert report.loss == pytest.approx(-1)
    assert x.abs().tolist() == pytest.approx([0, math.sqrt(2)], abs=1e-6)
    assert report.min_eigenvalue == pytest.approx(2)


def test_leaves_a_maximum(method):
    _, report = solve(lambda v: v.cos().sum(), [0.0, 0.0], method=method)
    assert report.converged
    assert report.loss == pytest.approx(-2)


@pytest.mark.parametrize(
    ("function", "start"),
    [(rosenbrock, [1.0, 1.0]), (lambda v: (v**4).sum(), [0.0]), (lambda v: 0 * v.sum(), [2.0])],
)
def test_a_start_at_the_minimum_stays(method, function, start):
    x, report = solve(function, start, method=method)
    assert (report.status, report.iterations, report.loss) == (Status.CONVERGED, 0, 0)
    assert x.tolist() == start


def test_a_nan_trial_is_rejected(method):
    seen = []

    def function(v):
        seen.append(float(v.detach()))
        return (v - v.log()).sum()

    x, report = solve(function, [10.0], method=method, initial_radius=100)
    assert min(seen) < 0
    assert report.converged
    assert float(x) == pytest.approx(1)


def test_a_tolerance_below_the_rounding_of_the_loss(method):
    x, report = solve(lambda v: v.cos().sum(), [3.0], method=method, grad_tol=1e-14)
    assert report.converged
    assert float(x) == pytest.approx(math.pi, abs=1e-14)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_the_scale_of_the_loss_does_not_matter(method, scale, dtype, accuracy):
    start = torch.tensor([-1.2, 1.0], dtype=dtype)
    x, report = solve(lambda v: scale * rosenbrock(v), start, method=method)
    assert report.converged
    assert x.tolist() == pytest.approx([1, 1], abs=accuracy)


@pytest.mark.parametrize("rotated", [False, True])
def test_a_float32_quadratic_of_condition_1e12_ends_truthfully(method, rotated):
    spectrum = torch.logspace(-6, 6, 20)
    matrix = (symmetric(spectrum) if rotated else spectrum.diag()).float()
    start = torch.ones(20, dtype=torch.float32)
    x, report = solve(lambda v: v @ matrix @ v / 2, start, method=method, max_iter=3000)
    assert report.status in (Status.CONVERGED, Status.FIRST_ORDER, Status.STALLED, Status.UNBOUNDED)
    smallest = float(torch.linalg.eigvalsh(matrix.double())[0])
    # Rounding the rotated matrix to float32 can make it indefinite.
    assert report.status is not Status.UNBOUNDED or smallest < 0
    if report.converged:
        assert (matrix @ x).norm() <= 2 * report.grad_tol
        assert -smallest <= report.curvature_tol < 0.1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [2, 50])
@pytest.mark.parametrize("max_radius", [1e20, 100])
def test_a_linear_loss_is_unbounded(method, dtype, size, max_radius):
    start = torch.zeros(size, dtype=dtype)
    x, report = solve(lambda v: 3 * v.sum(), start, method=method, max_radius=max_radius)
    assert report.status is Status.UNBOUNDED
    assert report.loss < -max_radius / 4
    assert x.isfinite().all()


def test_a_loss_that_reaches_minus_infinity_is_unbounded(method):
    _, report = solve(lambda v: -v.exp().sum(), [1.0], method=method)
    assert report.status is Status.UNBOUNDED
    _, report = solve(lambda v: -v.exp().sum(), torch.ones(1).float(), method=method)
    assert (report.status, report.loss) == (Status.UNBOUNDED, -math.inf)


@pytest.mark.parametrize("function", [rosenbrock, lambda v: v.cos().sum()])
def test_a_small_max_radius_only_limits_the_steps(method, function):
    x = torch.tensor([-0.2, 0.1], requires_grad=True)
    optimizer = TRNCG([x], method=method, max_radius=0.05)
    for _ in range(300):
        before = x.detach().clone()
        optimizer.step(lambda: function(x))
        assert (x - before).norm() <= 0.05 * (1 + 1e-9)
    assert optimizer.report.converged


@pytest.mark.parametrize("seed", range(8))
def test_one_slight_negative_eigenvalue_is_never_certified(method, seed):
    spectrum = torch.cat([torch.tensor([-3e-3]), torch.linspace(0, 100, 499)])
    options = {"method": method, "curvature_tol": 1e-4, "seed": seed, "max_iter": 1}
    _, report = solve(lambda v: (spectrum * v * v).sum() / 2, torch.zeros(500), **options)
    assert not report.converged
    assert report.loss < 0


def test_a_float32_loss_of_1e_minus_6_goes_on_falling(method):
    model, (x, _) = mlp(1, 8, 1).float(), curve()
    x = x.float()
    y = model(x).detach() + 1.5e-3 * torch.sin(2 * x)
    optimizer = TRNCG(model.parameters(), method=method)
    assert 5e-7 < optimizer.step(lambda: ((model(x) - y) ** 2).mean()) < 2e-6
    assert optimizer.run(lambda: ((model(x) - y) ** 2).mean(), max_iter=200).loss < 1e-9


def test_an_all_zero_network_leaves_its_saddle(method):
    model, (x, y) = mlp(1, 16, 1), curve()
    for parameter in model.parameters():
        torch.nn.init.zeros_(parameter)
    optimizer = TRNCG(model.parameters(), method=method)
    assert optimizer.run(lambda: ((model(x) - y) ** 2).mean(), max_iter=150).loss < 1e-5


@pytest.mark.parametrize("size", [2, 40])
def test_a_ring_of_minima_is_certified(method, size):
    def hat(v):
        return (v * v).sum() ** 2 - 2 * (v * v).sum()

    _, report = solve(hat, torch.rand(size), method=method)
    assert report.converged
    assert report.loss == pytest.approx(-1)


@pytest.mark.parametrize("radius", [1e-30, 1e15])
def test_any_initial_radius_works(method, radius):
    x, report = solve(rosenbrock, [-1.2, 1.0], method=method, initial_radius=radius)
    assert report.converged
    assert x.tolist() == pytest.approx([1, 1], abs=1e-6)


def test_an_unreachable_tolerance_stalls_after_asking_the_oracle(method):
    _, report = solve(
        lambda v: (v.exp() - 0.3 * v).sum(), torch.rand(9), method=method, grad_tol=1e-300
    )
    assert report.status is Status.STALLED or report.grad_norm == 0
    assert report.grad_norm < 1e-14
    assert report.oracle_calls >= 1


def test_an_oracle_out_of_budget_gives_no_certificate(method):
    spectrum = torch.linspace(1, 100, 200)
    _, report = solve(
        lambda v: (spectrum * v * v).sum(), torch.zeros(200), method=method, oracle_budget=20
    )
    assert (report.status, report.converged) == (Status.FIRST_ORDER, False)
    assert "oracle_budget" in report.message


def test_a_stiff_small_parameter_beside_a_large_one_is_solved_to_the_end():
    """Brown's badly scaled function, whose minimum is 0 at (1e6, 2e-6)."""

    def brown(x):
        return (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2

    x, report = solve(brown, [1.0, 1.0])
    assert report.loss < 1e-24
    assert x.tolist() == pytest.approx([1e6, 2e-6], rel=1e-12)


@pytest.mark.parametrize("name", ["auto", "newton-cg", "newton"])
def test_the_rounding_of_a_singular_quadratic_is_not_followed(name):
    for _ in range(12):
        normal = torch.randn(2)
        trough = lambda v, n=normal: v @ torch.outer(n, n) @ v / 2 - 3 * n @ v
        x, report = solve(trough, [0.0, 0.0], method=name)
        assert report.converged
        assert (report.loss, float(normal @ x)) == pytest.approx((-4.5, 3), rel=1e-7)
