"""How rows are drawn, how samples grow, and how terms are balanced."""

import pytest
import torch
from helpers import dense_jacobian, mlp
from torch_trncg.least_squares.drawing import by_importance

from torch_trncg import LeastSquares, Term
from torch_trncg.graph.layout import Flattener
from torch_trncg.least_squares import balance
from torch_trncg.least_squares.growth import Progress, Trend, should_grow
from torch_trncg.least_squares.inspection import inspect
from torch_trncg.least_squares.sample import Pool
from torch_trncg.least_squares.terms import checked_terms


def test_a_sample_is_unbiased_has_no_row_twice_and_keeps_the_rows_that_dominate():
    squares, other = torch.rand(200) ** 8, torch.linspace(0, 1, 200)
    squares[[3, 150]] = 1e4
    samples = [by_importance(Pool(), squares, 40) for _ in range(1500)]
    assert all(len(set(s.places.tolist()) - {3, 150}) == 38 for s in samples)
    for values in (squares.clamp(max=1), other):
        estimates = torch.stack([values[s.places] @ s.weights for s in samples])
        assert abs(estimates.mean() - values.mean()) < 4 * estimates.std() / len(samples) ** 0.5


def test_rows_that_are_all_zero_are_drawn_evenly():
    assert torch.allclose(by_importance(Pool(), torch.zeros(50), 10).weights, torch.tensor(0.1))


def test_a_pool_covers_sorted_rows():
    (term,) = checked_terms(LeastSquares({"a": Term(torch.sin, torch.arange(1e5))}))
    assert (Pool.of(term, 100).index // 1000).tolist() == list(range(100))


def test_only_a_term_whose_pool_lags_grows_and_the_cheaper_one_first():
    level, fitted = Progress(1, 1, 1, 1, 10), Progress(1, 0.01, 1, 0.02, 10)
    overfitted, costly = Progress(1, 0.01, 1, 1.5, 10), Progress(1, 0.01, 1, 1.5, 100)
    assert should_grow([level, level]) == should_grow([fitted, fitted]) == [False, False]
    assert should_grow([overfitted, fitted]) == should_grow([overfitted, costly]) == [True, False]


def test_the_loss_has_stopped_falling_only_after_many_overfitted_samples():
    def stops(values, failed):
        trend = Trend()
        for value in values:
            trend = trend.after([value], [1.0], failed=failed)
        return trend.has_stopped

    assert stops(20 * [1.0], failed=True)
    assert not stops(200 * [1.0], failed=False)
    assert not stops([0.99**k for k in range(200)], failed=True)


@pytest.mark.parametrize("derivatives", [0, 1])
def test_a_trace_is_that_of_the_dense_jacobian(derivatives, monkeypatch):
    monkeypatch.setattr(balance, "_PROBES", 500)
    net, x = mlp(1, 5, 2), torch.rand(20, 1, requires_grad=True)
    fn = lambda x: (
        torch.autograd.grad(net(x).sum(), x, create_graph=True)[0] if derivatives else net(x)
    )
    (term,), flat = (
        checked_terms(LeastSquares({"a": Term(fn, x)})),
        Flattener(list(net.parameters())),
    )
    expected = dense_jacobian(fn(x), net.parameters()).square().sum(1).mean().item()
    found = balance.trace_of(term, flat)
    assert found == pytest.approx(expected, rel=0.2)
    assert inspect(term, flat.parameters).derivatives == derivatives


def test_factors_equalise_the_traces_then_stay_and_spare_a_term_with_none():
    traces = [1e-6, 1.0, 1e4, 0.0]
    factors = balance.balanced([1.0] * 4, traces, at_once=True)
    assert factors == pytest.approx([1e6, 1, 1e-4, 1])
    assert balance.balanced(factors, [1.2e-6, *traces[1:]], at_once=False) == factors
    assert balance.balanced(factors, [1e-4, *traces[1:]], at_once=False)[0] == pytest.approx(1e5)
