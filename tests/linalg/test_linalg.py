"""The paper's lemmas, on seeded random matrices."""

import math

import pytest
import torch
from helpers import symmetric

from experiments.bench.meters import current_point
from torch_trncg.linalg.anderson import Anderson
from torch_trncg.linalg.capped_cg import capped_cg, converges_too_slowly
from torch_trncg.linalg.cg_oracle import cg_oracle
from torch_trncg.linalg.dense import add_gram, cholesky
from torch_trncg.linalg.eigen_oracle import Finding, Query
from torch_trncg.linalg.krylov_path import Exit, KrylovPath
from torch_trncg.linalg.lanczos import lanczos_oracle
from torch_trncg.linalg.lbfgs import History
from torch_trncg.linalg.more_sorensen import ExactSubproblem
from torch_trncg.linalg.preconditioned_cg import preconditioned_cg
from torch_trncg.linalg.truncated_cg import CGSettings, iteration_cap, truncated_cg
from torch_trncg.methods.base import Context
from torch_trncg.methods.oracle import Oracle
from torch_trncg.methods.state import MethodState
from torch_trncg.options import Options


def log_uniform(low, high):
    return 10 ** float(torch.empty(()).uniform_(low, high))


def random_subproblem(seed):
    torch.manual_seed(seed)
    n = int(torch.randint(1, 40, ()))
    spectrum = torch.rand(n) * log_uniform(-1, 2) - (seed % 3 > 0) * log_uniform(-3, 0)
    return symmetric(spectrum), torch.randn(n) * log_uniform(-3, 1), log_uniform(-2, 3)


def query(epsilon, memory_limit=2**30, budget=5000):
    return Query(epsilon, 1e-4, budget, memory_limit, 4e-16)


def unit(n):
    return torch.nn.functional.normalize(torch.randn(n), dim=0)


@pytest.mark.parametrize("solver", [truncated_cg, capped_cg])
@pytest.mark.parametrize("capped", [True, False])
def test_a_cg_step_makes_the_decrease_that_the_analysis_needs(solver, capped):
    exits = set()
    for seed in range(150):
        H, g, delta = random_subproblem(seed)
        settings = CGSettings(log_uniform(-4, -1), capped=capped)
        solution = solver(H.mv, g, delta, settings, KrylovPath(0))
        s, epsilon = solution.step, settings.epsilon
        assert s.norm() <= delta * (1 + 1e-12)
        assert g @ s + s @ H @ s / 2 <= -epsilon / 2 * (s @ s) * (1 - 1e-9)
        assert solution.model == pytest.approx(float(g @ s + s @ H @ s / 2 + epsilon * s @ s))
        if solution.on_boundary:
            assert s.norm() == pytest.approx(delta)
        elif solution.exit is Exit.INT_RES and solver is truncated_cg:
            bound = settings.zeta / 2 * min(g.norm(), epsilon * s.norm())
            assert (H @ s + 2 * epsilon * s + g).norm() <= bound * (1 + 1e-6)
        exits.add(solution.exit)
    assert exits >= {Exit.BND_NEG, Exit.BND_NORM, Exit.INT_RES}


def test_without_regularisation_cg_takes_newtons_step():
    H, g = symmetric(torch.linspace(1, 3, 8)), torch.randn(8)
    settings = CGSettings(1e-9, regularized=False)
    step = truncated_cg(H.mv, g, 1e3, settings, KrylovPath(0)).step
    assert torch.allclose(step, -torch.linalg.solve(H, g))


def test_hitting_the_cap_implies_negative_curvature():
    """A slight part of g along an eigenvalue just below -ε slows CG without showing itself."""
    n, epsilon, M, hits = 300, 0.1, 10.0, 0
    assert iteration_cap(M, epsilon, 0.25) < n
    settings = CGSettings(epsilon, hessian_norm=M)
    for seed in range(60):
        torch.manual_seed(seed)
        spectrum, g = torch.linspace(-0.99 * epsilon, M, n), torch.randn(n)
        if seed % 2:
            spectrum[0], g[0] = -2 * epsilon + log_uniform(-8, -1), log_uniform(-3, 1)
        solution = truncated_cg(spectrum.mul, g, 1e12, settings, KrylovPath(0))
        if solution.exit is Exit.INT_MAX:
            assert spectrum.min() <= -epsilon
        hits += solution.exit is Exit.INT_RES and seed % 2 == 0
    assert hits == 30


def test_cg_stops_at_the_relaxed_dimension_when_rounding_keeps_it_going():
    spectrum, products = torch.logspace(-6, 6, 20), []

    def product(v):
        products.append(v)
        return spectrum * v

    solution = truncated_cg(product, torch.ones(20), 1e12, CGSettings(1e-9), KrylovPath(0))
    assert (solution.exit, len(products)) == (Exit.INT_MAX, 22)


def test_the_cap_uses_the_condition_number_of_the_lemma():
    kappa = (10 + 2 * 0.1) / 0.1
    expected = math.sqrt(kappa) / 2 * math.log(4 * kappa**1.5 / 0.25)
    assert iteration_cap(10, 0.1, 0.25) == pytest.approx(expected)


def test_the_slow_convergence_test_matches_its_published_form():
    kappa, j = 9.0, 40
    tau = math.sqrt(kappa) / (math.sqrt(kappa) + 1)
    bound = math.sqrt(4 * kappa**4 / (1 - math.sqrt(tau)) ** 2) * tau ** (j / 2)
    assert converges_too_slowly(1.01 * bound, j, kappa)
    assert not converges_too_slowly(0.99 * bound, j, kappa)


def test_slow_convergence_finds_curvature_between_two_iterates(monkeypatch):
    """The real bound is too loose to fire first, so it is made to fire at a chosen iteration."""
    found = 0
    for seed in range(200):
        torch.manual_seed(seed)
        spectrum, g = torch.cat([torch.tensor([-0.15]), torch.rand(11) * 3]), torch.randn(12)
        stop = 2 + seed % 5
        monkeypatch.setattr(
            "torch_trncg.linalg.capped_cg.converges_too_slowly", lambda _, j, __, at=stop: j == at
        )
        products = []

        def product(v, spectrum=spectrum, products=products):
            products.append(v)
            return spectrum * v

        solution = capped_cg(product, g, 1e6, CGSettings(0.1), KrylovPath(0))
        if len(products) > stop + 1 and solution.exit is Exit.BND_NEG:
            s = solution.step
            assert s @ (spectrum * s) < -0.1 * (s @ s)
            assert (g @ s <= 0) and s.norm() == pytest.approx(1e6)
            found += 1
    assert found


ORACLES = {
    "lanczos": lambda H, eps: lanczos_oracle(H.mv, unit(len(H)), query(eps)),
    "lanczos in O(n)": lambda H, eps: lanczos_oracle(H.mv, unit(len(H)), query(eps, 0)),
    "cg": lambda H, eps: cg_oracle(H.mv, unit(len(H)), query(eps)),
}


@pytest.mark.parametrize("oracle", ORACLES)
def test_an_oracle_agrees_with_eigvalsh(oracle):
    findings = set()
    for seed in range(80):
        H, epsilon = random_subproblem(seed)[0], log_uniform(-2.5, -0.5)
        answer = ORACLES[oracle](H, epsilon)
        findings.add(answer.finding)
        if answer.finding is Finding.CERTIFIED:
            assert torch.linalg.eigvalsh(H)[0] >= -epsilon
        else:
            assert answer.direction.norm() == pytest.approx(1)
            assert answer.direction @ H @ answer.direction <= -epsilon / 2 * (1 - 1e-9)
    assert findings == {Finding.CERTIFIED, Finding.NEGATIVE_CURVATURE}


@pytest.mark.parametrize("oracle", ORACLES)
@pytest.mark.parametrize("n", [1, 7])
@pytest.mark.parametrize("value", [3.0, -3.0, 0.0])
def test_an_oracle_on_a_multiple_of_the_identity(oracle, n, value):
    answer = ORACLES[oracle](value * torch.eye(n), 1e-3)
    assert answer.finding is (Finding.NEGATIVE_CURVATURE if value < 0 else Finding.CERTIFIED)
    assert answer.eigenvalue == pytest.approx(value, abs=1e-12)


def test_lanczos_uses_the_proven_count():
    n, spectrum, products = 2000, torch.linspace(0, 1, 2000), []
    answer = lanczos_oracle(lambda v: products.append(0) or spectrum * v, unit(n), query(0.1))
    assert answer.finding is Finding.CERTIFIED
    counts = [1 + math.ceil(math.log(2.75 * n / 1e-8) * math.sqrt(M / 0.1) / 2) for M in (1, 2)]
    assert counts[0] <= len(products) <= counts[1]


@pytest.mark.parametrize("oracle", ["lanczos", "cg", "exact"])
def test_the_oracles_step_goes_downhill_to_the_boundary(oracle):
    for seed in range(20):
        H, g, delta = random_subproblem(seed)
        H -= (torch.linalg.eigvalsh(H)[0] + 0.02) * torch.eye(len(g))
        x = torch.zeros(len(g), requires_grad=True)
        with current_point(lambda H=H, g=g, x=x: g @ x + x @ H @ x / 2, [x]) as point:
            context = Context(Options(oracle=oracle), MethodState())
            s = Oracle(point, context, 0.01, None).step(delta).vector
        assert g @ s <= 0
        assert s @ H @ s <= -0.005 * (s @ s)
        assert s.norm() == pytest.approx(delta)


@pytest.mark.parametrize("case", ["easy", "hard", "nearly hard", "no gradient"])
def test_more_sorensen_meets_the_optimality_conditions(case):
    for seed in range(100):
        H, g, delta = random_subproblem(seed)
        lowest = torch.linalg.eigh(H).eigenvectors[:, 0]
        kept = {"easy": 1, "hard": 0, "nearly hard": 1e-10, "no gradient": 0}[case]
        g = (g - (1 - kept) * (g @ lowest) * lowest) * (case != "no gradient")
        solution = ExactSubproblem(H, g).solve(delta)
        s, multiplier = solution.step, solution.multiplier
        shifted, scale = H + multiplier * torch.eye(len(g)), H.norm() + multiplier
        assert multiplier >= 0
        assert s.norm() <= delta * (1 + 1e-12)
        assert multiplier * (delta - s.norm()) <= 1e-9 * scale * delta
        assert (shifted @ s + g).norm() <= 1e-8 * (scale * s.norm() + g.norm())
        assert torch.linalg.eigvalsh(shifted)[0] >= -1e-12 * scale


def test_the_hard_case_by_hand():
    H, g = torch.tensor([0.0, -20, 0]).diag(), torch.tensor([1.0, 0, -1])
    solution = ExactSubproblem(H, g).solve(1.0)
    assert solution.multiplier == pytest.approx(20)
    assert g @ solution.step + solution.step @ H @ solution.step / 2 == pytest.approx(-10.05)


def test_no_gradient_and_negative_curvature_step_to_the_boundary():
    assert ExactSubproblem(-torch.eye(3), torch.zeros(3)).solve(2.0).step.norm() == pytest.approx(2)


@pytest.mark.parametrize("n", [5, 100])
@pytest.mark.parametrize("transposed", [False, True])
def test_gram_and_cholesky_match_torch(n, transposed):
    rows = torch.randn(2 * n, n).T if transposed else torch.randn(n, 2 * n)
    total, right = torch.zeros(n, n), torch.randn(n)
    add_gram(total, rows, 0.5)
    expected = torch.linalg.solve(rows @ rows.T / 2 + 3 * torch.eye(n), right)
    assert torch.allclose(cholesky(total, 3.0).solve(right), expected)
    assert cholesky(total, -1e6) is None


@pytest.mark.parametrize("hints", [0, 2])
def test_preconditioned_cg_solves_in_the_dimension_that_its_hints_leave(hints):
    A, g, scales = symmetric(torch.linspace(1, 30, 8)), torch.randn(8), torch.rand(8) + 0.5
    options = {"progress_tol": 0.0, "limit": 8 - hints, "path": (path := KrylovPath(2**20))}
    solution, _ = preconditioned_cg(A.mv, scales.mul, g, hints=torch.randn(hints, 8), **options)
    assert torch.allclose(solution.step, -torch.linalg.solve(A, g))
    for found in (solution, path.cut(0.5 * solution.step.norm().item())):
        s = found.step
        assert found.model == pytest.approx((g @ s + s @ A @ s / 2).item())
        assert found.model < 0


def test_anderson_solves_a_linear_fixed_point_that_would_diverge():
    A, b = symmetric([0.5, 1.0, 3.0, 4.0]), torch.randn(4)
    x, mixer = torch.zeros(4), Anderson(4)
    for _ in range(6):
        x = mixer.next(x, b - A @ x)
    assert torch.allclose(x, torch.linalg.solve(A, b), atol=1e-7)


def test_the_limited_memory_inverse_is_the_dense_bfgs_update():
    first, curvature, v = torch.rand(9) + 0.1, torch.rand(9) + 0.1, torch.randn(9)
    steps, inverse = torch.randn(4, 9), first.diag()
    for s, y in zip(steps, steps * curvature, strict=True):
        projection = torch.eye(9) - torch.outer(s, y) / (s @ y)
        inverse = projection @ inverse @ projection.T + torch.outer(s, s) / (s @ y)
    found = History.of(list(steps), list(steps * curvature)).inverse_product(lambda u: first * u, v)
    assert torch.allclose(found, inverse @ v, rtol=1e-10)
