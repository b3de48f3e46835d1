"""Equations without a `field`: each run finds the true solution, or ends `SUSPECT`."""

import io
import re
from functools import partial

import pytest
import torch
from helpers import flat, mlp

from torch_trncg import TRNCG, LeastSquares, Status, Term
from torch_trncg.closures.parameters import Parameters
from torch_trncg.least_squares.derivatives import is_sum_of_derivatives, masses, with_found_field


def reverse(f, p, axis=0):
    return torch.autograd.grad(f(p).sum(), p, create_graph=True)[0][:, axis, None]


def forward(f, p, axis=0):
    return torch.func.jvp(f, (p,), (torch.eye(p.shape[1])[axis].expand_as(p).clone(),))[1]


def mapped(f, p, axis=0):
    return torch.vmap(torch.func.grad(lambda row: f(row[None])[0, 0]))(p)[:, axis, None]


def points(count, end):
    return torch.linspace(0, end, count)[:, None].requires_grad_()


def blow_off(rows, slope=reverse):
    """u′ = u - u³ from 0.002, which rises to 1. A network can stay at the unstable state 0."""
    net, t = mlp(1, 8, 8, 1), torch.linspace(0, 10, 150)[:, None]
    u = lambda t: net(t / 2.5 - 2)
    terms = {
        "law": Term(lambda t: slope(u, t) - u(t) + u(t) ** 3, rows),
        "start": Term(lambda: u(t[:1]) - 0.002),
    }
    exact = (1 + (0.002**-2 - 1) * (-2 * t).exp()) ** -0.5
    return net, LeastSquares(terms, balance=True), lambda: (u(t) - exact).abs().max().item()


@pytest.mark.parametrize("slope", [reverse, forward, mapped])
def test_the_field_pairs_each_equation_with_its_unknown_and_sign(slope):
    net, p = mlp(2, 6, 2), torch.rand(30, 2, requires_grad=True)
    u, v = (lambda p: net(p)[:, :1]), (lambda p: net(p)[:, 1:])

    def system():
        first = u(p) * slope(u, p, 1) - 3 * slope(v, p, 0)
        diffusion = slope(lambda p: slope(v, p, 1), p, 1) if slope is not mapped else 0
        return torch.cat([first, slope(u, p, 0) - diffusion], 1)

    axis, mass = next(iter(masses(system, p).items()))
    assert axis == 0
    assert torch.allclose(with_found_field(system, mass)[1], torch.cat([-3 * v(p), u(p)], 1))


@pytest.mark.parametrize("slope", [reverse, forward])
def test_a_steady_equation_has_no_time(slope):
    net, p = mlp(2, 6, 1), torch.rand(30, 2, requires_grad=True)
    twice = lambda axis: slope(lambda p: slope(net, p, axis), p, axis)
    assert not masses(lambda: slope(net, p) - twice(0) - twice(1), p)


def test_only_an_equation_with_more_than_derivatives_can_have_an_unstable_state():
    net, p = mlp(2, 6, 1), torch.rand(30, 2, requires_grad=True)
    is_sum = partial(is_sum_of_derivatives, flat=Parameters(list(net.parameters())))
    heat = lambda: reverse(net, p) - reverse(lambda p: reverse(net, p, 1), p, 1) - p[:, :1]
    assert is_sum(heat)
    assert not is_sum(lambda: heat() - net(p))
    assert not is_sum(lambda: heat() + net(p) * reverse(net, p, 1))


@pytest.mark.parametrize(
    ("rows", "slope"), [(lambda n: 10 * torch.rand(n, 1), forward), (100, reverse)]
)
def test_steps_find_the_true_solution_beside_a_condition_of_higher_order(rows, slope):
    net, loss, error = blow_off(rows if callable(rows) else points(rows, 10), slope)
    bend = lambda t: 0 * reverse(lambda t: reverse(net, t), t)
    loss.terms["end"] = Term(bend, points(2, 1))
    optimizer = TRNCG(net.parameters())
    assert any(optimizer.step(loss) is not None and error() < 1e-2 for _ in range(150))
    assert optimizer.run(loss, max_iter=4).status is Status.MAX_ITER


def test_an_equation_that_plain_steps_solve_takes_no_pseudo_time_steps():
    net, t = mlp(1, 8, 1), points(50, 2)
    terms = {
        "law": Term(lambda t: reverse(net, t) + net(t) ** 2, t),
        "start": Term(lambda: net(t[:1]) - 1),
    }
    report = (optimizer := TRNCG(net.parameters())).run(LeastSquares(terms), max_iter=20)
    assert (net(t) - 1 / (1 + t)).abs().max() < 1e-4
    assert report.status is Status.MAX_ITER
    assert not any(row.inertias for row in optimizer.history)


def test_a_limit_gives_suspect_and_the_run_goes_on_from_a_saved_state_bit_for_bit():
    (net, loss, error), (other, its_loss, _) = (blow_off(points(100, 10)) for _ in range(2))
    optimizer, resumed = TRNCG(net.parameters()), TRNCG(other.parameters())
    report = optimizer.run(loss, callback=lambda now: bool(now.inertias))
    assert (report.status, error() > 0.5) == (Status.SUSPECT, True)
    assert "'law'" in report.message
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    other.load_state_dict(net.state_dict())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert resumed.run(its_loss, max_iter=3) == optimizer.run(loss, max_iter=3)
    assert optimizer.report.iterations == report.iterations + 3
    assert torch.equal(flat(net.parameters()), flat(other.parameters()))


def test_too_few_points_get_others_between_them():
    """Eight points miss most of the source, so they are met by a wrong function."""
    net, x, fine = mlp(1, 16, 1), points(8, 1), points(200, 1)
    u = lambda x: net(4 * x - 2)
    law = lambda x: reverse(lambda x: reverse(u, x), x) + 144 * (12 * x).sin()
    ends = Term(lambda: u(x[[0, -1]]) - (12 * x[[0, -1]]).sin())
    error = lambda: (u(fine) - (12 * fine).sin()).abs().max()
    loss = LeastSquares({"law": Term(law, x), "ends": ends})
    report = TRNCG(net.parameters()).run(loss, max_iter=80, callback=lambda _: error() < 1e-3)
    assert error() < 1e-3
    assert report.rows["law"] > 8


@pytest.mark.parametrize("kind", ["in the rows", "in a dict", "at the nearest point"])
def test_a_source_that_is_known_only_on_the_points_is_no_false_solution(kind):
    net, t = mlp(1, 12, 1), points(33, 1)
    source = (5 * t.detach()).cos()
    table = dict(zip(t.flatten().tolist(), source, strict=True))
    read = {
        "in the rows": lambda t, given: given,
        "in a dict": lambda t: torch.stack([table[key] for key in t.flatten().tolist()]),
        "at the nearest point": lambda t: source[(32 * t[:, 0]).round().long()],
    }[kind]
    rows = (t, source) if kind == "in the rows" else (t,)
    terms = {
        "law": Term(lambda *rows: reverse(net, rows[0]) - read(*rows), *rows),
        "start": Term(lambda: net(t[:1])),
    }
    report = TRNCG(net.parameters()).run(LeastSquares(terms), max_iter=40)
    assert report.status is not Status.SUSPECT
    assert (net(t) - (5 * t).sin() / 5).abs().max() < 1e-3


def test_a_penalty_on_a_derivative_is_no_equation():
    net, x = mlp(1, 8, 1), points(40, 1)
    terms = {
        "data": Term(lambda x: net(x) - (20 * x - 10).tanh(), x.detach()),
        "smooth": Term(lambda x: reverse(net, x), x, weight=1e-3),
    }
    report = (optimizer := TRNCG(net.parameters())).run(LeastSquares(terms), max_iter=40)
    assert report.status is not Status.SUSPECT
    assert not any(row.inertias for row in optimizer.history)


def test_a_rod_in_si_units_ends_suspect_and_is_solved_with_the_scales_that_are_named():
    size, net = torch.tensor([0.02, 100.0]), mlp(2, 10, 10, 1)
    inner, edge = (size * torch.rand(300, 2)).requires_grad_(), size * torch.rand(90, 2)
    edge[:30, 1], edge[30:60, 0], edge[60:, 0] = 0, 0, 0.02
    wave = torch.pi / 0.02
    exact = lambda p: 300 + 80 * (wave * p[:, :1]).sin() * (-1e-6 * wave**2 * p[:, 1:]).exp()

    def steps(u, is_enough):
        heat = lambda p: reverse(u, p, 1) - 1e-6 * reverse(lambda p: reverse(u, p), p)
        terms = {"heat": Term(heat, inner), "edge": Term(lambda p: u(p) - exact(p), edge)}
        loss, optimizer = LeastSquares(terms, balance=True), TRNCG(net.parameters())
        assert any(optimizer.step(loss) is not None and is_enough(optimizer) for _ in range(150))
        return optimizer.report.message

    message = steps(net, lambda optimizer: optimizer.report.status is Status.SUSPECT)
    middles, halves = torch.tensor(
        [[*map(float, pair)] for pair in re.findall(r"\(x - (\S+)\) / ([\d.]+)", message)]
    ).T
    level, spread = map(float, re.search(r"as (\S+) \+ (\S+) \* net", message).groups())
    net = mlp(2, 10, 10, 1)
    u = lambda p: level + spread * net((p - middles) / halves)
    steps(u, lambda _: (u(inner) - exact(inner)).abs().max() < 1)
