"""Standard errors, against `curve_fit`, closed forms and dense matrices."""

import copy
import math
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from helpers import dense_jacobian, flat, mlp
from scipy import optimize
from torch import nn
from torch.nn import functional as F

from experiments.problems.inverse import PROBLEMS
from torch_trncg import TRNCG, LeastSquares, Term, chunked, covariance, minimize, scipy_method
from torch_trncg.uncertainty import spectrum

T = torch.linspace(0, 2, 40, dtype=torch.float64)


def decay(t, height, rate, level):
    return height * math.e ** (-rate * t) + level


def fitted():
    """With `curve_fit`'s parameters and covariance."""
    y = decay(T, 3, 2, 1) + 0.05 * torch.randn(len(T))
    found, matrix = optimize.curve_fit(decay, T.numpy(), y.numpy(), [3, 2, 1], xtol=1e-14)
    return torch.tensor(found, requires_grad=True), y, torch.tensor(matrix)


def close(found, expected, tolerance=1e-5):
    return torch.allclose(torch.as_tensor(found), torch.as_tensor(expected), tolerance, 0)


WRITINGS = {
    "sum": lambda f, y: lambda: (f(T) - y).square().sum(),
    "scaled mean": lambda f, y: lambda: 1e7 * F.mse_loss(f(T), y),
    "norm": lambda f, y: lambda: (f(T) - y).norm() ** 2,
    "dot": lambda f, y: lambda: (r := f(T) - y) @ r,
    "two parts": lambda f, y: lambda: sum((r * r).sum() for r in (f(T) - y).chunk(2)),
    "masked rows": lambda f, y: lambda: (F.pad(f(T) - y, (0, 30))).square().sum(),
    "backward": lambda f, y: lambda: (loss := F.mse_loss(f(T), y), loss.backward())[0],
    "chunked": lambda f, y: chunked(
        lambda b: F.mse_loss(f(T[b]), y[b]), torch.arange(40).split(15)
    ),
    "terms": lambda f, y: LeastSquares({"data": Term(lambda t, y: f(t) - y, T, y, weight=7)}),
}


@pytest.mark.parametrize("writing", WRITINGS)
def test_a_fit_has_the_covariance_of_curve_fit_and_is_left_as_it_was(writing):
    p, y, expected = fitted()
    before, p.grad = p.detach().clone(), torch.ones(3)
    errors = covariance(WRITINGS[writing](lambda t: decay(t, *p), y), [p])
    assert close(errors.matrix, expected)
    assert close(errors.std[0], std := expected.diagonal().sqrt())
    assert close(errors.correlation, expected / std / std[:, None])
    assert torch.equal(p, before)
    assert torch.equal(p.grad, torch.ones(3))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_units_do_not_matter(dtype):
    p, y, expected = fitted()
    units, t = torch.tensor([1e-12, 1e9, 1.0], dtype=dtype), T.to(dtype)
    loss = lambda x: (decay(t, *(x / units)) - y.to(dtype)).square().sum()
    result = minimize(loss, p.detach().to(dtype) * units, covariance=True)
    assert result.covariance.std[0].dtype == dtype
    assert close(result.covariance.std[0] / units.double(), expected.diagonal().sqrt(), 1e-3)
    assert minimize(loss, result.x).covariance is None


def test_the_other_parameters_are_marginalised_over_and_the_table_has_names():
    p, y, expected = fitted()
    named = {name: value.detach().requires_grad_() for name, value in zip("hrl", p, strict=True)}
    loss = lambda: F.mse_loss(decay(T, *named.values()), y)
    errors = covariance(loss, named.items(), of=[named["l"], named["r"]])
    assert close(errors.matrix, expected[[2, 1]][:, [2, 1]])
    assert [error.shape for error in errors.std] == [(), ()]
    assert str(errors).splitlines()[1] == f"r  {p[1]:.3f} ± {expected[1, 1].sqrt():.3f}"


def test_a_linear_layer_and_a_mean_have_their_textbook_errors():
    x, layer = torch.randn(50, 3), nn.Linear(3, 1)
    y, design = x.sum(1, keepdim=True) + torch.randn(50, 1), F.pad(x, (0, 1), value=1)
    TRNCG(layer.parameters()).run(loss := lambda: F.mse_loss(layer(x), y))
    expected = loss().item() * 50 / 46 * (design.T @ design).inverse()
    assert close(covariance(loss, layer.parameters()).matrix, expected)
    mean = y.mean().requires_grad_()
    assert close(covariance(lambda: (mean - y).square().sum(), mean).std[0], y.std() / 50**0.5)


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_a_likelihood_has_the_inverse_of_its_information(family):
    x = torch.randn(300, 4) * torch.tensor([1, 1e3, 1e-3, 1])
    mean = torch.sigmoid if family == "logistic" else torch.exp
    y = (torch.bernoulli if family == "logistic" else torch.poisson)(mean(x[:, 0] / 2))
    partition = F.softplus if family == "logistic" else torch.exp
    loss = lambda b: (partition(x @ b) - y * (x @ b)).sum()
    result = minimize(loss, torch.zeros(4), covariance="likelihood")
    mu = mean(x @ result.x)
    expected = (x.T * (mu * (1 - mu) if family == "logistic" else mu) @ x).inverse()
    assert close(result.covariance.matrix, expected, 1e-6)
    b = result.x.requires_grad_()
    assert close(covariance(lambda: loss(b), [b], likelihood=True).matrix, expected, 1e-6)
    highest = minimize(lambda b: -loss(b), b, maximize=True, covariance="likelihood")
    assert close(highest.covariance.matrix, expected, 1e-6)
    plain = lambda b: loss(torch.from_numpy(b)).item()
    errors = minimize(plain, b.detach().numpy(), covariance="likelihood").covariance
    assert isinstance(errors.matrix, np.ndarray)
    assert close(errors.std[0], expected.diagonal().sqrt(), 1e-4)


def test_scipys_inverse_hessian_is_computed_when_it_is_first_used():
    calls = []
    jac = lambda x: (calls.append(x), optimize.rosen_der(x))[1]
    result = optimize.minimize(optimize.rosen, np.zeros(3), jac=jac, method=scipy_method)
    count, early = len(calls), pickle.loads(pickle.dumps(result))
    assert "hess_inv" in repr(copy.deepcopy(result))
    assert len(calls) == count
    expected = np.linalg.inv(optimize.rosen_hess(np.ones(3)))
    assert close(result.hess_inv.todense(), expected)
    assert close(np.diag(result.hess_inv).copy(), expected.diagonal().copy())
    assert close(pickle.loads(pickle.dumps(result)).hess_inv @ np.ones(3), expected.sum(1))
    with pytest.raises(ValueError, match="before the result is pickled"):
        early.hess_inv.todense()


@pytest.mark.parametrize("likelihood", [False, True])
def test_redundant_and_unused_parameters_are_infinite_and_the_others_keep_their_errors(likelihood):
    p, y, _ = fitted()
    squares_of = lambda *q: (decay(T, *q) - y).square().sum()
    expected = covariance(lambda: squares_of(*p), [p], likelihood=likelihood).std[0]
    factor, idle = (torch.ones((), requires_grad=True) for _ in range(2))
    named = [("p", p), ("factor", factor), ("idle", idle)]
    with pytest.warns(UserWarning, match=r"p\[0\], factor, idle, which") as caught:
        errors = covariance(lambda: squares_of(factor * p[0], *p[1:]), named, likelihood=likelihood)
    assert len(caught) == 1
    assert flat(errors.std).isinf().tolist() == [True, False, False, True, True]
    assert close(errors.std[0][1:], expected[1:])


@pytest.mark.parametrize("kind", [True, "likelihood"])
def test_a_parameter_on_its_bound_is_nan_and_the_others_are_conditional_on_it(kind):
    p, y, _ = fitted()
    loss, lower = lambda q: (decay(T, *q) - y).square().sum(), torch.tensor([0, 0, 1.2])
    bounded = minimize(loss, p + 1, bounds=(lower, None), covariance=kind).covariance
    fixed = minimize(lambda q: loss([*q, 1.2]), p[:2], covariance=kind).covariance
    assert bounded.std[0][2].isnan()
    assert close(bounded.matrix[:2, :2], fixed.matrix)


def test_no_degrees_of_freedom_give_infinite_errors_and_a_warning():
    p = torch.tensor([3.0, 2.0, 1.0], requires_grad=True)
    y = decay(T[::15], *p).detach()
    with pytest.warns(UserWarning, match="no degrees of freedom"):
        assert covariance(lambda: F.mse_loss(decay(T[::15], *p), y), [p]).std[0].isinf().all()


@pytest.mark.parametrize("likelihood", [False, True])
def test_a_point_that_is_no_minimum_has_no_errors(likelihood):
    p, y, _ = fitted()
    p.data[1] *= 1.05
    loss = lambda q: 200 * (decay(T, *q) - y).square().sum()
    top, zeros = torch.zeros(1, requires_grad=True), torch.zeros(5)
    hill = lambda q: torch.cat([q**2 - 1, q / 10 + zeros]).square().sum()
    for function, x in ((loss, p), (hill, top)):
        with pytest.raises(ValueError, match="not a minimum"):
            covariance(partial(function, x), [x], likelihood=likelihood)
    kind = "likelihood" if likelihood else True
    with pytest.warns(UserWarning, match="not a minimum"):
        unfinished = minimize(loss, 3 * p, max_iter=1, covariance=kind)
    assert unfinished.covariance.std[0].isinf().all()


def test_an_exact_fit_has_no_error_and_no_warning():
    result = minimize(
        lambda p: F.mse_loss(decay(T, *p), decay(T, 0.3, 2.1, 0.7)), torch.ones(3), covariance=True
    )
    assert result.covariance.std[0].max() < 1e-12


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: r.abs().sum(),
        lambda r: F.huber_loss(r, 0 * r.detach(), delta=0.01),
        lambda r: r.square().mean().sqrt(),
        lambda r: r.square().sum() + r.sum(),
        lambda r: r.pow(4).sum(),
        lambda r: F.softplus(r).sum(),
    ],
)
def test_a_loss_that_is_not_a_sum_of_squares_is_refused_with_the_remedy_before_any_step(loss):
    (p, y, _), steps = fitted(), []
    with pytest.raises(ValueError, match="likelihood=True"):
        covariance(lambda: loss(decay(T, *p) - y), [p])
    with pytest.raises(ValueError, match="likelihood"):
        minimize(lambda q: loss(decay(T, *q) - y), p, covariance=True, callback=steps.append)
    assert not steps


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"noisy": ["dta"]}, "Did you mean 'data'"),
        ({"noisy": []}, "at least one"),
        ({"noisy": "drawn"}, "has a sampler"),
        ({"noisy": ["data"], "likelihood": True}, "noisy names terms"),
        ({"of": [torch.ones(3)]}, "`of` must list"),
        ({"of": []}, "`of` must list"),
        ({"bounds": (5, None)}, "outside their bounds"),
        ({"likelihood": "yes"}, "True or False"),
    ],
)
def test_bad_arguments(arguments, words):
    p, y, _ = fitted()
    terms = {
        "data": Term(lambda t, y: decay(t, *p) - y, T, y),
        "drawn": Term(torch.sin, torch.rand),
    }
    with pytest.raises((ValueError, TypeError), match=words):
        covariance(LeastSquares(terms), [p], **arguments)


@pytest.mark.parametrize("likelihood", [False, True])
def test_a_request_that_cannot_fit_is_refused_before_any_evaluation(likelihood):
    with pytest.raises(ValueError, match="`of`"):
        covariance(lambda: 1 / 0, mlp(1, 100, 100, 1).parameters(), likelihood=likelihood)


def test_each_noisy_term_has_its_own_variance():
    p, noises = torch.tensor([3.0, 2.0, 1.0], requires_grad=True), {"fine": 0.01, "rough": 0.2}
    residual = lambda t, y: decay(t, *p) - y
    terms = {
        n: Term(residual, T, decay(T, 3, 2, 1) + s * torch.randn(40)) for n, s in noises.items()
    }
    TRNCG([p]).run(loss := LeastSquares({**terms, "prior": Term(lambda: p[2] - 1, weight=0.025)}))
    r = torch.cat([*(residual(*term.tensors) for term in terms.values()), p[2:] - 1])
    jacobian, expected = dense_jacobian(r, [p]), 0
    for rows in (slice(0, 40), slice(40, 80)):
        inverse = jacobian.pinverse()[:, rows]
        freedom = (torch.eye(40) - jacobian[rows] @ inverse).square().sum()
        expected += r[rows].square().sum().item() / freedom * inverse @ inverse.T
    assert close(covariance(loss, [p], noisy=list(noises)).matrix, expected)
    assert close(covariance(loss, [p]).matrix, expected)


@pytest.mark.parametrize("name", PROBLEMS)
def test_constants_beside_a_network_have_the_errors_of_a_fit_to_the_exact_solution(
    name, monkeypatch
):
    problem = PROBLEMS[name]()
    problem.train()
    expected = problem.reference()[1]
    assert close(flat(problem.errors().std), expected, 0.1)
    monkeypatch.setattr(spectrum, "_QUICK_SVD", 0)
    assert close(flat(problem.errors().std), expected, 0.1)


@pytest.mark.parametrize("by_solves", [False, True])
def test_beside_a_network_bounds_and_redundancy_are_handled(by_solves, monkeypatch):
    """A network of x, and three constants that multiply other inputs or repeat its bias."""
    monkeypatch.setattr(spectrum, "_QUICK_SVD", 0 if by_solves else math.inf)
    net, (x, u, v) = mlp(1, 30, 30, 1), torch.randn(3, 1500)
    c, v = torch.tensor([1.0, 2.0, 0.0], requires_grad=True), v / 3 + u
    y = net(x[:, None])[:, 0].detach() + u + 2 * v + 0.1 * torch.randn(1500)
    loss = lambda: F.mse_loss(net(x[:, None])[:, 0] + c[0] * u + c[1] * v + c[2], y)
    groups = [{"params": [c], "bounds": (None, torch.tensor([9.0, 2, 9]))}, *net.parameters()]
    with pytest.warns(UserWarning, match=r"parameter 0\[2\], which"):
        (std,) = covariance(loss, groups, of=[c]).std
    assert std[0].item() == pytest.approx(0.1 / u.norm().item(), rel=0.07)
    assert (std[1].isnan(), std[2].isinf()) == (True, True)
