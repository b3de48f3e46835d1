"""The rule that chooses the next step: on scripted steps, and on whole programs."""

import math
from dataclasses import dataclass, make_dataclass
from types import SimpleNamespace

import pytest
import torch
from helpers import backward_passes, mlp, with_backward
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, mse_loss

from torch_trncg import TRNCG
from torch_trncg.auto.selection import Selection
from torch_trncg.budget import Budget, Counts, Limits, Memory, Work
from torch_trncg.compat import LBFGS
from torch_trncg.kronecker.factors import Factor

WOLFE = {"line_search_fn": "strong_wolfe"}


@dataclass
class Scripted:
    """Each proposal costs ten gradients, and lowers log(loss) by `rate(work so far)`."""

    rate: object
    cost: float = 0.0

    def setup_cost(self, point, context):
        return self.cost

    def propose(self, point, context):
        budget = point.objective.budget
        context.append(self)
        fall = self.rate(budget.total)
        budget.charge(10)
        value = point.value * math.exp(-fall)
        return SimpleNamespace(objective=point.objective, value=value) if fall else None


def turns(count, **steps):
    """The name of each step that was asked, in order. The keywords are in order of preference."""
    selection, asked = Selection(make_dataclass("Steps", steps)(**steps)), []
    budget = Budget(Counts(), Work(), Memory(1), Limits(work=1e9))
    point = SimpleNamespace(objective=SimpleNamespace(budget=budget), value=1.0)
    for _ in range(count):
        with budget.iteration():
            point = selection.propose(point, asked) or point
    return [next(name for name in steps if steps[name] is step) for step in asked]


def test_a_step_is_set_up_once_the_run_has_cost_as_much():
    asked = turns(30, fast=Scripted(lambda _: 1.0, cost=200), plain=Scripted(lambda _: 0.1))
    assert asked == 20 * ["plain"] + 10 * ["fast"]


def test_a_slow_step_gives_way_to_one_that_is_faster():
    asked = turns(400, first=Scripted(lambda _: 1e-4), second=Scripted(lambda _: 1e-2))
    assert asked[0] == "first"
    assert asked[100:].count("second") > 0.9 * 300


def test_failed_trials_take_a_vanishing_share_of_the_work():
    asked = turns(4000, first=Scripted(lambda _: 1e-6), second=Scripted(lambda _: 1e-7))
    assert 0 < asked[2000:].count("second") <= 12 < asked.count("second") < 80


def test_the_end_of_a_plateau_is_not_credited_to_the_step_on_trial():
    """Both speed up at the moment when the first trial begins."""
    first = Scripted(lambda work: 1e-4 if work < 60 else 1.0)
    asked = turns(100, first=first, second=Scripted(lambda work: 0.1))
    assert asked[6] == "second"
    assert "second" not in asked[15:]


def test_if_the_current_step_fails_the_others_are_asked_in_order():
    steps = {"a": Scripted(lambda _: 0), "b": Scripted(lambda _: 0), "c": Scripted(lambda _: 1)}
    assert turns(1, **steps) == ["a", "b", "c"]


def slope(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def with_both_classes(program):
    return [(torch.manual_seed(1), program(kind))[1] for kind in (torch.optim.LBFGS, LBFGS)]


def test_each_problem_of_a_curriculum_is_solved():
    def error(kind):
        net, t = mlp(1, 16, 16, 1), torch.linspace(0, 1, 80)[:, None].requires_grad_()
        optimizer = kind(net.parameters(), max_iter=100, **WOLFE)
        for k in range(2, 14, 2):
            loss = lambda k=k: mse_loss(slope(t * net(t), t), k * torch.cos(k * t.detach()))
            optimizer.step(with_backward(optimizer, loss))
        return mse_loss(t * net(t), torch.sin(k * t)).sqrt().item()

    theirs, ours = with_both_classes(error)
    assert ours < theirs / 10


@pytest.mark.parametrize(("noise", "rounds", "max_iter"), [(0.3, 80, 10), (0.0, 4, 100)])
def test_new_samples_end_no_worse_than_with_lbfgs(noise, rounds, max_iter):
    def error(kind):
        net, grid = mlp(1, 12, 1), torch.linspace(-1, 1, 100)[:, None]
        optimizer = kind(net.parameters(), max_iter=max_iter, **WOLFE)
        for x in 2 * torch.rand(rounds, 64, 1) - 1:
            y = torch.sin(3 * x) + noise * torch.randn_like(x)
            optimizer.step(with_backward(optimizer, lambda x=x, y=y: mse_loss(net(x), y)))
        return mse_loss(net(grid), torch.sin(3 * grid)).sqrt().item()

    theirs, ours = with_both_classes(error)
    assert ours < theirs


def test_a_short_fit_on_many_features_computes_no_factors(monkeypatch):
    monkeypatch.setattr(Factor, "of", None)
    x, probe = (torch.rand(300, 20) @ torch.randn(20, 1500) / 3).relu(), nn.Linear(1500, 1)
    y = (x[:, :5].sum(1, keepdim=True) > x[:, :5].sum(1).median()).to(x)
    loss = lambda: (
        binary_cross_entropy_with_logits(probe(x), y) + 1e-3 * probe.weight.square().sum()
    )
    optimizer = LBFGS(probe.parameters(), max_iter=10_000, tolerance_grad=1e-5, **WOLFE)
    optimizer.step(with_backward(optimizer, loss))
    assert optimizer.done
    assert optimizer.report.closure_evals > 80


def test_gauss_newton_is_kept_through_a_plateau():
    """A fast wave, which a tanh network at first cannot tell from zero."""
    net, x = mlp(1, 24, 24, 1), torch.linspace(-1, 1, 200)[:, None].requires_grad_()
    source, ends = 144 * torch.sin(12 * x.detach()), torch.tensor([[-1.0], [1.0]])

    def loss():
        equation = slope(slope(net(x), x), x) + source
        return equation.square().mean() + 100 * mse_loss(net(ends), torch.sin(12 * ends))

    optimizer = LBFGS(net.parameters(), max_iter=400, **WOLFE)
    optimizer.step(with_backward(optimizer, loss))
    assert optimizer.report.curvature.startswith("gauss-newton")
    assert optimizer.report.loss < 1e-2


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 1, 0), (1, 2, 0)])
def test_the_samples_may_lie_along_any_axis(order):
    field, start = mlp(2, 20, 2), torch.randn(200, 2)

    def path(rate):
        states = [start]
        for _ in range(3):
            states.append(states[-1] + 0.1 * rate(states[-1]))
        return torch.stack(states[1:]).permute(order)

    seen, optimizer = path(torch.sin), TRNCG(field.parameters())
    report = optimizer.run(lambda: (path(field) - seen).square().mean(), max_iter=25)
    assert report.curvature == "gauss-newton (dense)"
    assert report.loss < 1e-9


def test_least_squares_without_layers_gets_levenberg_marquardt():
    place = torch.linspace(0, 1, 120)

    def heat(conductivity):
        u, seen = (7 * place).sin() + (23 * place).cos(), []
        for _ in range(25):
            seen.append(u := u + 0.4 * conductivity.sigmoid() * (u.roll(1) - 2 * u + u.roll(-1)))
        return torch.stack(seen)[:, ::2]

    def final_loss(kind):
        data, x = heat((5 * place).sin()), torch.zeros(120, requires_grad=True)
        optimizer = kind([x], max_iter=500, tolerance_grad=0, tolerance_change=0, **WOLFE)
        optimizer.step(with_backward(optimizer, lambda: (heat(x) - data).square().sum()))
        return (heat(x) - data).square().sum().item()

    theirs, ours = with_both_classes(final_loss)
    assert ours < theirs / 1000


def test_a_trial_is_not_held_to_the_rate_that_the_current_step_has_since_lost():
    """Near a minimum both rates fall fast, and the second step's is always 1.5 times as high."""
    first, second = (Scripted(lambda work, k=k: k * 1e-3 * 0.95**work) for k in (1, 1.5))
    assert turns(30, first=first, second=second)[13:].count("second") > 8


def test_a_deep_graph_of_small_operations_gets_its_jacobian_in_few_passes():
    field = mlp(2, 12, 2)

    def path(rate):
        states = [torch.tensor([[1.0, 0.0]])]
        for _ in range(70):
            states.append(states[-1] + 0.05 * rate(states[-1]))
        return torch.stack(states[1:])

    seen, optimizer = path(lambda y: y.flip(1).sin()), TRNCG(field.parameters())
    optimizer.run(loss := lambda: (path(field) - seen).square().mean(), max_iter=8)
    assert backward_passes(lambda: optimizer.run(loss, max_iter=2)) < 40
    assert optimizer.report.curvature == "gauss-newton (dense)"


def test_a_graph_that_is_too_large_for_the_memory_limit_is_not_read(monkeypatch):
    monkeypatch.setattr(Memory, "differentiable_graph", 100)
    net, x = mlp(1, 20, 1), torch.rand(50, 1)
    report = TRNCG(net.parameters()).run(lambda: mse_loss(net(x), x.sin()), max_iter=12)
    assert (report.curvature, report.hvps) == ("quasi-newton", 1)
    assert "LeastSquares" in report.curvature_note


def test_a_graph_whose_shape_keeps_changing_is_charged_for_its_checks():
    def work(length_of):
        torch.manual_seed(0)
        net, x = mlp(1, 8, 1), torch.rand(50, 1)

        def loss():
            residuals = net(x) - x.sin()
            for _ in range(length_of(optimizer.report.iterations)):
                residuals = residuals.clone()
            return residuals.square().mean()

        (optimizer := TRNCG(net.parameters())).run(loss, max_iter=4)
        return optimizer._solver.state.work.total

    assert work(lambda iteration: iteration) > work(lambda _: 0) + 30
