"""Nothing optional may dwarf the run. Work is counted, and never timed."""

import pytest
import torch
from helpers import backward_passes, difference_hessian, mlp, with_backward
from torch import nn

from torch_trncg import TRNCG, Status
from torch_trncg.compat import LBFGS
from torch_trncg.linalg.lbfgs import History


def interpolation(width):
    model, x = mlp(2, width, width, 1), torch.rand(12, 2)
    return model, lambda: (model(x) - x.prod(1, keepdim=True)).square().mean()


@pytest.mark.parametrize("kind", [TRNCG, LBFGS])
def test_a_longer_unrolled_loop_takes_no_more_passes(kind):
    def first_step(length):
        cell, inputs = nn.GRUCell(2, 4), torch.randn(length, 6, 2)

        def loss():
            states = [torch.zeros(6, 4)]
            for row in inputs:
                states.append(cell(row, states[-1]))
            return (torch.cat(states[1:]) - 0.3).square().mean()

        optimizer = kind(cell.parameters())
        return backward_passes(lambda: optimizer.step(with_backward(optimizer, loss)))

    assert first_step(48) <= first_step(12) + 10


def test_the_row_search_gives_up_on_a_dense_coupling():
    left, right, a, b = mlp(3, 16, 16), mlp(1, 16, 16), torch.rand(24, 3), torch.rand(90, 1)
    target, optimizer = (a[:, :1] * b.T).sin(), TRNCG([*left.parameters(), *right.parameters()])
    loss = lambda: sum(row[:, None].square().mean() for row in left(a) @ right(b).T - target)
    assert max(backward_passes(lambda: optimizer.step(loss)) for _ in range(8)) < 500


def test_a_script_that_ends_early_makes_no_pass_but_its_own():
    model, x = mlp(8, 64, 64, 1), torch.rand(2000, 8)
    optimizer = LBFGS(model.parameters(), max_iter=10)
    closure = with_backward(optimizer, lambda: (model(x) - x[:, :1]).square().mean())
    assert backward_passes(lambda: optimizer.step(closure)) <= optimizer.report.closure_evals <= 13


def test_the_certificate_of_a_wide_network_is_cheap_and_true():
    (model, loss), reports = interpolation(24), []
    report = TRNCG(model.parameters()).run(loss, callback=reports.append)
    assert report.converged
    assert report.hvps - reports[-2].hvps <= 450
    smallest = torch.linalg.eigvalsh(difference_hessian(loss, model.parameters()))[0]
    assert smallest >= -report.curvature_tol - 1e-9


def test_an_unproved_certificate_says_how_much_was_proved():
    stiffness, x = torch.logspace(-9, 0, 3000), torch.zeros(3000, requires_grad=True)
    # In a basis of waves, where no choice of units evens the spectrum out.
    waves = lambda: torch.fft.fft(x).real - torch.fft.fft(x).imag
    report = TRNCG([x]).run(lambda: (stiffness * waves().square()).mean())
    assert report.status is Status.FIRST_ORDER
    assert report.hvps <= 450
    assert f"{-report.curvature_tol:.2g}" in report.message


def test_tight_limits_cost_no_more_products_than_one_run():
    def products(**limit):
        torch.manual_seed(0)
        model, loss = interpolation(12)
        optimizer = TRNCG(model.parameters())
        calls = next(call for call in range(200) if optimizer.run(loss, **limit).converged)
        # Each further call checks the products against differences again, which takes one.
        return optimizer.report.hvps - calls

    assert products(max_hvps=7) <= products()


def test_the_history_is_the_bfgs_update():
    steps, root = torch.randn(5, 9), torch.randn(9, 9)
    changes = steps @ (root @ root.T + torch.eye(9))
    history = History.of(steps, changes)
    inverse = history.size * torch.eye(9)
    for s, y in zip(steps, changes, strict=True):
        shear = torch.eye(9) - torch.outer(s, y) / (s @ y)
        inverse = shear @ inverse @ shear.T + torch.outer(s, s) / (s @ y)
    assert torch.allclose(history.matrix(), inverse)
    found = history.inverse_product(lambda v: history.size * v, root[0])
    assert torch.allclose(found, inverse @ root[0])


def test_gradients_take_over_while_products_are_costly_and_no_direct_solver_is_affordable():
    """An operator whose loss is a Python sum, with a derivative for each function."""

    def final_loss(kind):
        torch.manual_seed(1)
        branch, trunk = mlp(10, 32, 32), mlp(1, 32, 32, 32)
        x = torch.linspace(0, 1, 10)[:, None].requires_grad_()
        sources = torch.randn(12, 4) @ torch.cos(2 * x.detach() * torch.arange(4)).T

        def loss():
            solutions = [trunk(x) @ branch(source) for source in sources]
            slopes = [torch.autograd.grad(u.sum(), x, create_graph=True)[0] for u in solutions]
            parts = zip(solutions, slopes, sources, strict=True)
            return sum((du[:, 0] - f).square().mean() + u[0] ** 2 for u, du, f in parts)

        optimizer = kind([*branch.parameters(), *trunk.parameters()])
        for _ in range(10):
            optimizer.step(with_backward(optimizer, loss))
        return loss().item(), optimizer

    ours, optimizer = final_loss(LBFGS)
    assert "quasi-newton (kronecker)" in {row.curvature for row in optimizer.history}
    assert ours < final_loss(torch.optim.LBFGS)[0] / 2
