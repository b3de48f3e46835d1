"""Terms with a `field`, against closed forms."""

import copy
import io

import pytest
import torch
from helpers import flat, mlp, relative_error

from experiments.problems import build
from torch_trncg import TRNCG, LeastSquares, Status, Term
from torch_trncg.compat import LBFGS

PHASE = "pseudo-time"


def slope(u, t):
    return torch.autograd.grad(u.sum(), t, create_graph=True)[0]


def growth(sign=1, count=None, unit=1.0, dtype=torch.float64):
    """u′ = u(1 - u) from 0.001, for twelve of these units. Near zero it has almost no residual."""
    torch.manual_seed(0)
    net, end = mlp(1, 8, 8, 1).to(dtype), 12 * unit
    u, times = lambda t: net(4 * t / end - 2), torch.linspace(0, end, 200, dtype=dtype)[:, None]
    draw = lambda n: (end * torch.rand(n, 1).to(dtype)).requires_grad_()

    def equation(t):
        return slope(value := u(t), t) - value * (1 - value) / unit

    field = lambda t: sign * u(t)
    terms = {
        "growth": Term(equation, draw(count) if count else draw, field=field),
        "start": Term(lambda: u(times[:1]) - 1e-3),
    }
    error = lambda: relative_error(u(times).detach(), 1 / (1 + 999 * (-times / unit).exp()))
    return net, LeastSquares(terms, balance=True), error


def is_in_the_phase(report):
    return bool(report.inertias)


@pytest.mark.parametrize(
    "given", [{}, {"count": 200}, {"unit": 1e-6}, {"unit": 1e4}, {"dtype": torch.float32}], ids=str
)
def test_the_true_solution_is_found(given):
    net, loss, error = growth(**given)
    optimizer = TRNCG(net.parameters())
    optimizer.run(
        loss, max_iter=200, callback=lambda now: error() < 1e-2 and not is_in_the_phase(now)
    )
    assert error() < 1e-2
    during = [row for row in optimizer.history if row.inertias]
    assert 0 < len(during) < len(optimizer.history)
    assert all(row.status is Status.RUNNING for row in during)


def test_the_inertia_rises_above_its_first_value_where_an_unstable_state_is_faster():
    problem = build("fitzhugh-nagumo", 2)
    optimizer = TRNCG(problem.model.parameters())
    optimizer.run(problem.terms, max_iter=260, callback=lambda _: problem.error() < 0.05)
    first, *later = (row.inertias["equation"] for row in optimizer.history if row.inertias)
    assert max(later[:50]) <= first < max(later)
    assert problem.error() < 0.05


def test_the_phase_outlasts_the_long_rise_in_the_loss_of_a_stiff_oscillator():
    """Its loss stays above its early least for about 200 steps, and then the solution is found."""
    problem = build("van-der-pol", 4)
    report = TRNCG(problem.model.parameters()).run(problem.terms, max_iter=130)
    assert is_in_the_phase(report)


def test_the_swap_finds_it_too():
    net, loss, error = growth()
    optimizer = LBFGS(net.parameters(), max_iter=100)
    assert any(optimizer.step(loss) is not None and error() < 1e-2 for _ in range(100))


def test_a_wrong_sign_is_given_up_and_the_run_ends_suspect():
    net, loss, _ = growth(sign=-1)
    optimizer = TRNCG(net.parameters())
    for _ in range(300):
        optimizer.step(loss)
        if len(optimizer.history) > 10 and not is_in_the_phase(optimizer.report):
            break
    assert optimizer.report.terms["growth"] < 4 * optimizer.history[7].terms["growth"]
    report = optimizer.run(loss, max_iter=1)
    assert report.status is Status.SUSPECT
    assert "sign" in report.message


def test_an_offset_of_the_unknown_does_not_shorten_the_phase():
    net, loss, error = growth()
    term, field = loss.terms["growth"], loss.terms["growth"].field
    term.field = lambda t: 1000 + field(t)
    TRNCG(net.parameters()).run(loss, max_iter=100, callback=lambda _: error() < 1e-2)
    assert error() < 1e-2


def test_the_report_gives_the_users_own_loss_during_the_phase():
    net, loss, _ = growth(count=200)
    report = TRNCG(net.parameters()).run(loss, max_iter=12)
    assert PHASE in report.message
    assert report.loss == pytest.approx(loss().item(), rel=1e-9)


@pytest.mark.parametrize("count", [None, 200])
def test_a_run_that_is_saved_during_the_phase_resumes_bit_for_bit(count):
    (net, loss, _), (other, its_loss, _) = growth(count=count), growth(count=count)
    optimizer, resumed = TRNCG(net.parameters()), TRNCG(other.parameters())
    assert optimizer.run(loss, max_iter=12).inertias
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    other.load_state_dict(net.state_dict())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert resumed.run(its_loss, max_iter=5) == optimizer.run(loss, max_iter=5)
    assert torch.equal(flat(net.parameters()), flat(other.parameters()))


def test_a_bounded_constant_is_identified_beside_two_fields():
    """u′ = v and v′ = -ku, from readings of cos 2t."""
    net, k, t = (
        mlp(1, 12, 2),
        torch.tensor(1.0, requires_grad=True),
        torch.linspace(0, 2, 60)[:, None],
    )
    u, v = (lambda t: net(t)[:, :1]), (lambda t: net(t)[:, 1:])
    points = t.clone().requires_grad_()
    terms = {
        "u": Term(lambda t: slope(u(t), t) - v(t), points, field=u),
        "v": Term(lambda t: slope(v(t), t) + k * u(t), points, field=v),
        "data": Term(lambda t: u(t) - (2 * t).cos(), t),
    }
    groups = [{"params": net.parameters()}, {"params": [k], "bounds": (0.5, 5)}]
    TRNCG(groups).run(LeastSquares(terms), max_iter=60)
    assert k.item() == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize(
    "field",
    [
        lambda net: 3.0,
        lambda net: lambda t: net(t).tolist(),
        lambda net: lambda t: net(t).sum(),
        lambda net: lambda t: net(t).expand(-1, 2),
        lambda net: lambda t: net(t).detach(),
        lambda net: lambda t: 2 * t,
    ],
)
def test_a_bad_field_is_named_and_nothing_is_lost(field):
    net, loss, _ = growth()
    optimizer, good, before = (
        TRNCG(net.parameters()),
        loss.terms["growth"].field,
        copy.deepcopy(net),
    )
    loss.terms["growth"].field = field(net)
    with pytest.raises((TypeError, ValueError), match="field of the term 'growth'"):
        optimizer.step(loss)
    assert torch.equal(flat(net.parameters()), flat(before.parameters()))
    loss.terms["growth"].field = good
    assert optimizer.run(loss, max_iter=2).iterations == 2
