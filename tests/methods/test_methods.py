"""Every method, on one table of problems, judged by the dense gradient and Hessian."""

import pytest
import torch
from helpers import rosenbrock, solve, symmetric

from torch_trncg import TRNCG, Status, minimize

VARIANTS = {
    "auto": {},
    "newton-cg": {"method": "newton-cg"},
    "newton-cg no cap": {"method": "newton-cg", "cap_cg": False},
    "newton-cg no reg": {"method": "newton-cg", "regularize": False},
    "newton-cg neither": {"method": "newton-cg", "cap_cg": False, "regularize": False},
    "newton-cg implicit": {"method": "newton-cg", "cap_cg": "implicit"},
    "newton-cg, cg oracle": {"method": "newton-cg", "oracle": "cg"},
    "newton-cg, exact oracle": {"method": "newton-cg", "oracle": "exact"},
    "newton": {"method": "newton"},
    "newton no reg": {"method": "newton", "regularize": False},
    "trace": {"method": "trace"},
}


def quadratic(spectrum, quartic=0.0):
    matrix = symmetric(spectrum)
    centre = torch.randn(len(matrix)) * (quartic == 0)
    return lambda x: (x - centre) @ matrix @ (x - centre) / 2 + quartic * (x**4).sum()


def singular_quadratic(x):
    """Of rank 3, in whole numbers: a rounded rotation can make a zero eigenvalue negative."""
    rows = torch.tensor([[1.0, -1, 0, 1, 0], [0, 1, 1, 0, -1], [1, 0, -1, -1, 1]])
    offset = x - torch.arange(1.0, 6).sin()
    return offset @ (rows.T @ rows) @ offset / 2


def beale(v):
    terms = [c - v[0] * (1 - v[1] ** k) for k, c in enumerate((1.5, 2.25, 2.625), start=1)]
    return sum(term**2 for term in terms)


def rank_one_fit(v):
    target = torch.linspace(-1, 2, 6)
    return ((torch.outer(v, v) - torch.outer(target, target)) ** 2).sum()


# Each gives the function, the start, and the least value where that is known.
PROBLEMS = {
    "definite": lambda: (quadratic(torch.linspace(1, 10, 12)), torch.zeros(12), 0),
    "singular": lambda: (singular_quadratic, torch.zeros(5), 0),
    "ill-conditioned": lambda: (quadratic(torch.logspace(-2, 5, 10)), torch.zeros(10), 0),
    "indefinite": lambda: (quadratic(torch.linspace(-2, 5, 40), 1.0), torch.zeros(40), None),
    "rosenbrock": lambda: (rosenbrock, torch.tensor([-1.2, 1.0]), 0),
    "rosenbrock 36": lambda: (rosenbrock, torch.zeros(36), 0),
    "beale": lambda: (beale, torch.tensor([1.0, 1.0]), 0),
    "factorisation": lambda: (rank_one_fit, torch.zeros(6), 0),
    "maximum": lambda: (lambda v: v.cos().sum(), torch.zeros(3), -3),
    "log barrier": lambda: (lambda v: (v - v.log()).sum(), torch.tensor([10.0]), 1),
}


@pytest.mark.parametrize("grad_tol", [None, 1e-7])
@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("variant", VARIANTS)
def test_ends_at_a_true_second_order_point(variant, problem, grad_tol):
    function, start, least = PROBLEMS[problem]()
    result = minimize(function, start, grad_tol=grad_tol, **VARIANTS[variant])
    assert result.status is Status.CONVERGED
    assert torch.func.grad(function)(result.x).norm() <= result.grad_tol < 1e-4
    hessian = torch.autograd.functional.hessian(function, result.x)
    assert torch.linalg.eigvalsh(hessian)[0] >= -result.curvature_tol
    if least is not None:
        assert result.loss == pytest.approx(least, abs=1e-9)


@pytest.mark.parametrize("variant", VARIANTS)
def test_works_through_the_optimizer_and_never_rises(variant):
    x = torch.tensor([-1.2, 1.0, 0.5], requires_grad=True)
    optimizer, losses = TRNCG([x], **VARIANTS[variant]), []
    optimizer.run(lambda: rosenbrock(x), callback=lambda report: losses.append(report.loss))
    assert optimizer.report.converged
    assert losses == sorted(losses, reverse=True)


@pytest.mark.parametrize("variant", [name for name in VARIANTS if name != "trace"])
def test_an_indefinite_quadratic_is_unbounded(variant):
    _, report = solve(quadratic([-1.0, 1.0, 2.0]), torch.zeros(3), **VARIANTS[variant])
    assert report.status is Status.UNBOUNDED


@pytest.mark.parametrize("variant", VARIANTS)
def test_an_eigenvalue_that_the_regularisation_hides_is_still_followed(variant):
    """At g = 0 with λ_min between -2ε_H and -ε_H, the regularised step is zero."""

    def function(v):
        return -0.075 * v[0] ** 2 + v[0] ** 4 + v[1] ** 2

    x, report = solve(function, [0.0, 0.0], grad_tol=1e-8, curvature_tol=0.1, **VARIANTS[variant])
    assert report.converged
    assert abs(float(x[0])) == pytest.approx(0.0375**0.5, abs=1e-6)


def test_the_early_oracle_claims_only_first_order():
    x, report = solve(rosenbrock, [-1.2, 1.0], method="newton-cg", oracle="lanczos-early")
    assert (report.status, report.converged) == (Status.FIRST_ORDER, False)
    assert x.tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize(
    "options", [{"method": "newton"}, {"method": "trace"}, {"oracle": "exact"}]
)
def test_a_dense_method_refuses_a_million_parameters_at_once(options):
    x = torch.zeros(10**6, requires_grad=True)
    with pytest.raises(ValueError, match=r"5,181 parameters.*1,000,000.*Use \w+="):
        TRNCG([x], **options)
    with pytest.raises(ValueError, match="5,181"):
        minimize(pytest.fail, x.detach().numpy(), **options)


def test_algorithm_4_keeps_the_published_radius_rule():
    """On a linear loss every step is accepted at the boundary: 10, then 20, then 40."""
    x, report = solve(lambda v: v.sum(), [0.0], method="newton-cg", grad_tol=1e-6, max_iter=3)
    assert (float(x), report.radius) == pytest.approx((-70, 80))


@pytest.mark.parametrize("memory_limit", [2**30, 1])
def test_a_rejected_oracle_step_is_rescaled_without_a_second_call(memory_limit):
    trials = []

    def function(v):
        trials.append(abs(float(v[0].detach())))
        return -(v[0] ** 2) + 100 * v[0] ** 4 + v[1] ** 2

    options = {"method": "newton-cg", "grad_tol": 1e-6, "memory_limit": memory_limit}
    x, report = solve(function, [0.0, 0.0], max_iter=1, **options)
    assert report.oracle_calls == 1
    assert [t for t in trials if t > 0.01] == pytest.approx([10 / 2**k for k in range(8)])
    assert abs(float(x[0])) == pytest.approx(10 / 2**7)


def test_cutting_the_stored_path_gives_the_steps_of_running_cg_again():
    options = {"method": "newton-cg", "grad_tol": 1e-8, "oracle": "cg"}
    stored, rerun = (
        solve(rosenbrock, torch.zeros(8), memory_limit=limit, **options) for limit in (2**30, 1)
    )
    assert torch.equal(stored[0], rerun[0])
    assert stored[1].hvps < rerun[1].hvps
