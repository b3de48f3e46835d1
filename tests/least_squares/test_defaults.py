"""Terms beside weight decay, closures and a memory limit."""

import pytest
import torch
from torch.overrides import TorchFunctionMode

from torch_trncg import TRNCG, LeastSquares, Status, Term
from torch_trncg.compat import LBFGS


def line(count):
    """With the solution on all rows."""
    x, p = 5 * torch.rand(count, 2), torch.zeros(2, requires_grad=True)
    y = x.sum(1) + torch.randn(count)
    loss = LeastSquares({"data": Term(lambda x, y: x @ p - y, x, y)})
    return p, loss, torch.linalg.lstsq(x, y[:, None]).solution[:, 0]


def test_balance_leaves_weight_decay_its_meaning():
    p, loss, _ = line(200)
    (x, y), loss.balance = loss.terms["data"].tensors, True
    TRNCG([p], weight_decay=0.2).run(loss)
    assert torch.allclose(p, torch.linalg.solve(x.T @ x + 20 * torch.eye(2), x.T @ y))


def test_terms_are_solved_after_a_closure_has_converged():
    p, loss, solution = line(20_000)
    (optimizer := TRNCG([p])).step(loss)
    assert optimizer.run(lambda: (p + 3).square().sum()).converged
    assert optimizer.run(loss).converged
    assert torch.allclose(p, solution)


def test_a_run_with_no_iteration_reports_its_limit():
    p, loss, _ = line(20)
    assert TRNCG([p]).run(loss, max_iter=0).status is Status.MAX_ITER


def test_no_array_has_an_entry_for_each_of_many_rows():
    class Largest(TorchFunctionMode):
        size = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and result._base is None:
                self.size = max(self.size, result.numel() * result.itemsize)
            return result

    p, y = torch.zeros(1, requires_grad=True), torch.randn(1_100_000)
    loss = LeastSquares({"mean": Term(lambda y: p - y, y)})
    with Largest() as seen:
        assert TRNCG([p], memory_limit=2**23).run(loss).converged
    assert seen.size < 0.6 * y.numel() * y.itemsize
    assert p.item() == pytest.approx(y.mean().item())


@pytest.mark.parametrize("kind", [TRNCG, LBFGS])
@pytest.mark.parametrize("hidden", ["sampler", "field", "balance"])
def test_a_closure_that_hides_what_terms_need_is_refused(hidden, kind):
    p, rows = (
        torch.ones(1, requires_grad=True),
        torch.rand if hidden == "sampler" else torch.rand(9),
    )
    term = Term(lambda x: p * x, rows, field=(lambda x: p * x) if hidden == "field" else None)
    loss = LeastSquares({"data": term}, balance=hidden == "balance")
    with pytest.raises(TypeError, match="LeastSquares is called inside a closure"):
        kind([p]).step(lambda: loss())
    TRNCG([p]).run(loss, max_iter=1, validate=lambda: loss().item())
