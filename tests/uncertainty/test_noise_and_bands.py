"""Known noise, priors and bands, by both routes, against dense closed forms."""

import copy
import math
import random
import warnings

import numpy as np
import pytest
import torch
from helpers import dense_jacobian, flat, mlp
from scipy import optimize
from torch import nn

from experiments.problems.inverse import oscillator
from torch_trncg import TRNCG, LeastSquares, Term, covariance, scipy_method
from torch_trncg.uncertainty import spectrum

T = torch.linspace(0, 2, 30, dtype=torch.float64)


@pytest.fixture(params=["svd", "nystrom"])
def route(request, monkeypatch):
    monkeypatch.setattr(spectrum, "_QUICK_SVD", math.inf if request.param == "svd" else 0)
    monkeypatch.setattr(spectrum, "_FIRST_SKETCH", 12)


def fitted_line(noise=0.1):
    design = torch.stack([T, 1 + 0 * T], 1)
    y = 2 * T + 1 + noise * torch.randn(len(T))
    p = (design.pinverse() @ y).requires_grad_()
    return p, y, design, LeastSquares({"data": Term(lambda t, y: p[0] * t + p[1] - y, T, y)})


def as_real(z):
    return torch.cat([z.real, z.imag]) if z.is_complex() else z


@pytest.mark.parametrize("seed", range(24))
def test_a_random_regression_has_the_errors_of_the_closed_form(seed, route):
    """Two terms with their own weights and noise. Some inputs may be mixtures of the others."""
    choices = random.Random(seed)
    torch.manual_seed(seed)
    free, mixed = choices.choice([1, 3, 20]), choices.choice([0, 0, 5, 150])
    dtype = choices.choice([torch.float64, torch.complex128])
    counts = [choices.choice([40, 60, 900]) for _ in range(2)]
    x = torch.randn(sum(counts), free + 2 * bool(mixed))
    x = torch.cat([x, x[:, free:] @ torch.randn(x.shape[1] - free, mixed)], 1)
    units = 10 ** (24 * torch.rand(x.shape[1]) - 12)
    turns = torch.randn(len(x), dtype=dtype).sgn()
    sigmas, weights = ([10 ** choices.uniform(-1, 1) for _ in counts] for _ in range(2))
    is_known = [choices.random() < 0.5 for _ in counts]
    each = lambda values: torch.tensor(values).repeat_interleave(torch.tensor(counts))
    y = x.sum(1) * turns + each(sigmas) * torch.randn(len(x), dtype=dtype)

    roots = (each(weights) / each(counts)).sqrt()
    design = as_real((roots * turns)[:, None] * x)
    inverse = design.pinverse(1e-10)
    solution = inverse @ as_real(roots * y)
    residuals, expected = design @ solution - as_real(roots * y), 0
    for number in range(2):
        rows = (each([0, 1]) == number).repeat(len(design) // len(x))
        left = torch.eye(int(rows.sum())) - design[rows] @ inverse[:, rows]
        variance = residuals[rows].square().sum() / left.square().sum()
        if is_known[number]:
            variance = sigmas[number] ** 2 * weights[number] / rows.sum()
        expected += variance * inverse[:, rows] @ inverse[:, rows].T

    layer = nn.Linear(len(units), 1, bias=False)
    layer.weight.data[0] = solution / units
    parts = zip(*(t.split(counts) for t in (x * units, turns, y)), strict=True)
    fit = lambda x, turns, y: layer(x)[:, 0] * turns - y
    terms = {n: Term(fit, *rows, weight=w) for n, rows, w in zip("ab", parts, weights, strict=True)}
    known = {n: s for n, s, own in zip("ab", sigmas, is_known, strict=True) if own}
    ask = lambda of: covariance(LeastSquares(terms), [layer.weight], sigma=known, of=of).std[0]
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        std = ask(None)[0] * units
    assert std[:free] == pytest.approx(expected.diagonal()[:free].sqrt(), rel=1e-3)
    assert std[free:].isinf().all()
    assert ["infinite error" in str(warning.message) for warning in told] == [True] * bool(mixed)
    band = (x[:9] @ expected * x[:9]).sum(1).sqrt()
    assert ask(lambda: layer(x[:9] * units)[:, 0]) == pytest.approx(band, rel=1e-3)


@pytest.mark.parametrize("mean", [torch.sum, torch.mean])
def test_a_known_sigma_is_curve_fits_absolute_sigma(mean):
    decay = lambda t, height, rate: height * math.e ** (-rate * t)
    y = decay(T, 3, 2) + 0.05 * torch.randn(len(T))
    given = {"sigma": np.full(len(T), 0.2), "absolute_sigma": True, "xtol": 1e-14}
    found, matrix = optimize.curve_fit(decay, T.numpy(), y.numpy(), [3, 2], **given)
    p = torch.tensor(found, requires_grad=True)
    terms = LeastSquares({"data": Term(lambda t, y: decay(t, *p) - y, T, y, weight=9)})
    for loss in (lambda: 5 * mean((decay(T, *p) - y) ** 2), terms):
        assert covariance(loss, [p], sigma=0.2).matrix.numpy() == pytest.approx(matrix, rel=1e-5)


def test_a_known_sigma_needs_no_degrees_of_freedom():
    level = torch.ones(1, requires_grad=True)
    assert covariance(lambda: (2 * level - 2) ** 2, [level], sigma=3).std[0] == pytest.approx(1.5)


def test_a_prior_gives_the_gaussian_posterior_and_is_never_silently_exact():
    p, y, design, _ = fitted_line()
    data = Term(lambda t, y: (p[0] * t + p[1] - y) / 0.1, T, y, weight=len(T))
    loss = LeastSquares({"data": data, "prior": Term(lambda: (p[:1] - 2.1) / 0.02)})
    TRNCG([p]).run(loss)
    posterior = (design.T @ design / 0.1**2 + torch.diag(torch.tensor([0.02**-2, 0]))).inverse()
    assert covariance(loss, [p], sigma={"data": 1, "prior": 1}).matrix == pytest.approx(posterior)
    with pytest.warns(UserWarning, match="the term 'prior' determines"):
        assert covariance(loss, [p]).std[0][0].isinf()


def test_a_term_that_alone_fixes_a_parameter_is_named_and_the_point_is_still_a_minimum():
    p, _, _, loss = fitted_line()
    loss.terms["pin"] = Term(lambda: q - 1)
    q = torch.ones(1, requires_grad=True)
    with pytest.warns(UserWarning, match=r"to q\[0\], since the term 'pin'") as told:
        std = flat(covariance(loss, [("p", p), ("q", q)]).std)
    assert std.isinf().tolist() == [False, False, True]
    assert len(told) == 1


def test_constants_that_only_a_networks_misfit_tells_apart_get_no_small_errors():
    """The solution exp(-t) of u″ + au′ + bu = 0 shows only a - b."""
    net, c = mlp(1, 8, 1), torch.tensor([1.0, -0.5], requires_grad=True)
    t = torch.linspace(0, 1, 60)[:, None].requires_grad_()
    u = lambda t: (-t).exp() + t * net(t) / 100

    def equation(t):
        slope = torch.autograd.grad((v := u(t)).sum(), t, create_graph=True)[0]
        return torch.autograd.grad(slope.sum(), t, create_graph=True)[0] + c[0] * slope + c[1] * v

    y = (-t.detach()).exp() + 1e-3 * torch.randn(60, 1)
    loss = LeastSquares(
        {"law": Term(equation, t, weight=1e4), "data": Term(lambda t, y: u(t) - y, t, y)}
    )
    TRNCG(params := [c, *net.parameters()]).run(loss, max_iter=40)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert covariance(loss, params, of=[c], noisy="data").std[0].min() > 0.3


@pytest.mark.parametrize(
    "squares",
    [
        lambda r: r.abs().square().sum(),
        lambda r: (r * r.conj()).real.mean(),
        lambda r: torch.vdot(r, r).real,
        lambda r: r.norm() ** 2,
        lambda r: (r.real**2 + r.imag**2).sum(),
    ],
)
def test_complex_residuals_count_as_two(squares):
    x = torch.randn(50, dtype=torch.complex128)
    y = (2 + 1j) * x + 0.1 * torch.randn_like(x)
    gain = (torch.vdot(x, y) / torch.vdot(x, x)).requires_grad_()
    error = ((gain * x - y).norm() / x.norm() / math.sqrt(98)).item()
    (std,) = covariance(lambda: squares(gain * x - y), [gain]).std
    assert std.item() == pytest.approx(error * (1 + 1j))
    with pytest.raises(ValueError, match="squares"):
        covariance(lambda: ((r := gain * x - y) * r).real.sum(), [gain])


@pytest.mark.parametrize("likelihood", [False, True])
def test_a_band_is_the_parameters_covariance_carried_through_the_function(likelihood):
    p, y, _, _ = fitted_line()
    loss = lambda: 50 * (p[0] * T + p[1] - y).square().sum()
    results = lambda: [(p[0] * T[:6]).exp().view(2, 3), p[1] / p[0]]
    jacobian = torch.cat([dense_jacobian(result, [p]) for result in results()])
    expected = jacobian @ covariance(loss, [p], likelihood=likelihood).matrix @ jacobian.T
    errors = covariance(loss, [p], of=results, likelihood=likelihood)
    assert [std.shape for std in errors.std] == [(2, 3), ()]
    assert flat(errors.std) == pytest.approx(expected.diagonal().sqrt())
    assert "matrix" not in vars(errors)
    assert copy.deepcopy(errors).matrix == pytest.approx(expected)
    assert str(errors).splitlines()[-1].startswith("result 1[0]")


def test_a_networks_band_is_that_of_the_exact_solution(route):
    (problem := oscillator()).train()
    points = torch.linspace(0, 2, 21)[:, None]
    constants = problem.constants.detach().requires_grad_()
    matrix = problem.errors().matrix
    jacobian = dense_jacobian(problem.exact(points, constants), [constants])
    expected = (jacobian @ matrix * jacobian).sum(1).sqrt()
    assert problem.band(points) == pytest.approx(expected, abs=0.05 * expected.max().item())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"of": lambda: 1.0}, "must return a tensor"),
        ({"of": lambda: []}, "must return a tensor"),
        ({"of": lambda: T}, "from params"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": math.nan}, "sigma must be positive"),
        ({"sigma": T}, "their own σ"),
        ({"sigma": {"data": -1}}, r"sigma\['data'\] must"),
        ({"sigma": {"dta": 1}}, "sigma names 'dta'.*Did you mean 'data'"),
        ({"sigma": 1, "likelihood": True}, "holds its own noise"),
    ],
)
def test_bad_arguments(arguments, words):
    p, _, _, loss = fitted_line()
    with pytest.raises((TypeError, ValueError), match=words):
        covariance(loss, [p], **arguments)


def test_a_broadcast_that_mixes_the_rows_is_refused():
    p, y, _, _ = fitted_line()
    with pytest.raises(ValueError, match="mixes rows"):
        covariance(LeastSquares({"a": Term(lambda t, y: p[0] * t[:, None] - y, T, y)}), [p])


@pytest.mark.parametrize(
    "use",
    [
        lambda h: np.sqrt(np.diag(2 * h)),
        lambda h: h * np.float64(3) - np.eye(2) / 2 + h / 4,
        lambda h: -h + 1,
        lambda h: h * np.array([1, 5]) + np.eye(2) * h + h * h + h**2,
        lambda h: h.dot([1, 2]),
        lambda h: h / np.outer([1, 2], [3, 4]),
        lambda h: np.sqrt(h) + h**0.5,
        lambda h: h.copy().round(2),
        lambda h: (h / np.array([1, 2])).T @ np.ones(2),
        lambda h: np.ones(2) @ h @ h,
        lambda h: [h.trace(), h.sum(), len(h), h.ndim, h[0][1], np.linalg.det(h)],
    ],
)
def test_hess_inv_serves_as_an_array(use):
    inverse = optimize.minimize(optimize.rosen, [0, 0], method=scipy_method).hess_inv
    assert np.asarray(use(inverse)) == pytest.approx(np.asarray(use(inverse.todense())))


def test_hess_inv_has_its_meaning_where_a_run_was_cut_short():
    given = {"jac": np.sinh, "method": scipy_method, "options": {"maxiter": 1}}
    result = optimize.minimize(lambda x: np.cosh(x).sum(), [3.0, 4.0], **given)
    assert np.diag(result.hess_inv) == pytest.approx(1 / np.cosh(result.x), rel=1e-6)
