"""How rows are drawn, how samples grow, and how terms are balanced."""

from dataclasses import replace

import pytest
import torch
from helpers import dense_jacobian, mlp

from torch_trncg import LeastSquares, Term
from torch_trncg.budget import Memory
from torch_trncg.closures.parameters import Parameters
from torch_trncg.driver.termination import has_stopped
from torch_trncg.least_squares import balance
from torch_trncg.least_squares.evaluator import Evaluator
from torch_trncg.least_squares.growth import Progress, Trend, should_grow
from torch_trncg.least_squares.inspection import RowCost, inspect
from torch_trncg.least_squares.objective import TermsObjective
from torch_trncg.least_squares.sample import Sample, TermSample
from torch_trncg.least_squares.subset import Subset
from torch_trncg.least_squares.terms import checked_terms

CPU = torch.device("cpu")


def named(fn, *rows):
    return checked_terms(LeastSquares({"a": Term(fn, *rows)}))[0]


def pool_of(size, count=None):
    return Subset.of(named(torch.sin, torch.zeros(size)), count or size, CPU)


def assert_unbiased(subsets, values):
    estimates = torch.stack([values[subset.index] @ subset.weights for subset in subsets])
    assert abs(estimates.mean() - values.mean()) < 4 * estimates.std() / len(subsets) ** 0.5


def test_a_sample_is_unbiased_has_no_row_twice_and_keeps_the_rows_that_dominate():
    squares, other = torch.rand(200) ** 8, torch.linspace(0, 1, 200)
    squares[[3, 150]] = 1e4
    pool = pool_of(200).scored(squares)
    samples = [pool.by_importance(40, torch.default_generator)[0] for _ in range(1500)]
    assert all(len(set(s.index.tolist()) - {3, 150}) == 38 for s in samples)
    for values in (squares.clamp(max=1), other):
        assert_unbiased(samples, values)


def test_hard_rows_join_each_pool_and_leave_it_unbiased():
    squares = torch.rand(1000)
    squares[[5, 700]] = 300
    hard = pool_of(1000).scored(squares).hardest(10)
    pools = [pool_of(1000, 50).with_hard(hard, 1000) for _ in range(500)]
    assert all(pool.index.tolist().count(row) == 1 for pool in pools for row in (5, 700))
    assert_unbiased(pools, squares)


def test_rows_that_are_all_zero_are_drawn_evenly():
    sample, _ = pool_of(50).scored(torch.zeros(50)).by_importance(10, torch.default_generator)
    assert torch.allclose(sample.weights, torch.tensor(0.1))


def test_a_pool_covers_sorted_rows():
    assert (pool_of(100_000, 100).index // 1000).tolist() == list(range(100))


def test_a_first_sample_has_fewer_rows_where_each_costs_more():
    def first_count(width):
        net = mlp(width, 32, width)
        term = named(net, torch.rand(100, 20, width))
        return inspect(term, Parameters(list(net.parameters()))).first_count

    assert first_count(1) > 3 * first_count(200)


def test_only_a_term_whose_pool_lags_grows_and_the_cheaper_one_first():
    level, fitted = Progress(1, 1, 1, 1, 10), Progress(1, 0.01, 1, 0.02, 10)
    overfitted, costly = Progress(1, 0.01, 1, 1.5, 10), Progress(1, 0.01, 1, 1.5, 100)
    assert should_grow([level, level]) == should_grow([fitted, fitted]) == [False, False]
    assert should_grow([overfitted, fitted]) == should_grow([overfitted, costly]) == [True, False]


@pytest.mark.parametrize(
    ("sample_spread", "failures", "grows"), [(1.0, 4, False), (1.0, 5, True), (0.1, 0, True)]
)
def test_a_sampler_grows_once_gains_have_slowed_or_if_new_rows_are_far_worse(
    sample_spread, failures, grows
):
    """The sample's mean is 1 and that of new rows 0, so a step from 0 to 1 overfits."""
    p, rows = torch.zeros(1, requires_grad=True), {"mean": 1.0, "std": sample_spread}
    loss = LeastSquares({"a": Term(lambda y: p - y, lambda n: torch.normal(**rows, size=(n,)))})
    objective = TermsObjective(Evaluator(Parameters([p]), None), Memory(2**30), 0)
    start = torch.zeros(1)
    sample, best = objective.review(objective.take_up(loss, Sample()), 3, 1).first(start)
    rows.update(mean=0.0, std=1.0)
    trend = Trend(tuple(best.values), failures_before=10, failures=failures)
    review = objective.review(replace(sample, trend=trend, values=()), 3, 2)
    after = review.judged(review.at(start + 1), start, was_fitted=True).sample
    assert (after.terms[0].count > sample.terms[0].count) == grows


def test_the_loss_has_stopped_falling_only_after_many_overfitted_samples():
    def stops(values, failed):
        trend = Trend()
        for value in values:
            trend = trend.after([value], [1.0], failed=failed)
        return has_stopped(trend)

    assert stops(20 * [1.0], failed=True)
    assert not stops(200 * [1.0], failed=False)
    assert not stops([0.99**k for k in range(200)], failed=True)


@pytest.mark.parametrize(("outputs", "tolerance"), [(1, 1e-12), (2, 0.3)])
@pytest.mark.parametrize("derivatives", [0, 1])
def test_a_trace_is_that_of_the_dense_jacobian(derivatives, outputs, tolerance):
    net, x = mlp(outputs, 5, outputs), torch.rand(20, outputs, requires_grad=True)
    slopes = lambda x: torch.autograd.grad(net(x).sum(), x, create_graph=True)[0]
    term, flat = named(slopes if derivatives else net, x), Parameters(list(net.parameters()))
    expected = dense_jacobian(term.fn(x), net.parameters()).square().sum(1).mean().item()
    assert balance.trace_of(term, flat) == pytest.approx(expected, rel=tolerance)
    assert inspect(term, flat).derivatives == derivatives


def test_factors_equalise_the_traces_then_stay_and_spare_a_term_with_none():
    traces = [1e-6, 1.0, 1e4, 0.0]
    terms = balance.balanced([TermSample(name, 1, RowCost()) for name in "abcd"], traces)
    assert [term.factor for term in terms] == pytest.approx([1e6, 1, 1e-4, 1])
    assert balance.balanced(terms, [1.2e-6, *traces[1:]]) == terms
    assert balance.balanced(terms, [1e-4, *traces[1:]])[0].factor == pytest.approx(1e4)
