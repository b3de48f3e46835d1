"""Closures as people write them."""

import inspect

import pytest
import torch
from helpers import curve, dense_gradient, flat, mlp, regression, with_backward

from torch_trncg import TRNCG


def returns_none(optimizer, loss):
    optimizer.zero_grad()
    loss().backward()


def returns_float(optimizer, loss):
    optimizer.zero_grad(set_to_none=False)
    (value := loss()).backward()
    return value.item()


def never_zeroes(_, loss):
    (value := loss()).backward()
    return value.detach()


def calls_autograd(optimizer, loss):
    optimizer.zero_grad()
    torch.autograd.backward([loss()])


def accumulates(optimizer, loss):
    optimizer.zero_grad()
    for _ in range(2):
        (loss() / 2).backward()


def passes_a_seed(optimizer, loss):
    optimizer.zero_grad()
    (2 * loss()).backward(torch.tensor(0.5))


def discards_a_backward(optimizer, loss):
    (loss() ** 2).backward()
    optimizer.zero_grad()
    loss().backward()


def logs_the_gradient(optimizer, loss):
    optimizer.zero_grad()
    loss().backward()
    assert flat(p.grad for p in optimizer.param_groups[0]["params"]).norm() > 0


def returns_a_metric(optimizer, loss):
    optimizer.zero_grad()
    (value := loss()).backward()
    return -value.sqrt()


def checks_grad_mode(optimizer, loss):
    if torch.is_grad_enabled():
        optimizer.zero_grad()
    if (value := loss()).requires_grad:
        value.backward()
    return value


STYLES = [
    *(returns_none, returns_float, never_zeroes, calls_autograd, accumulates, passes_a_seed),
    *(discards_a_backward, logs_the_gradient, returns_a_metric, checks_grad_mode),
]


def train(style, method, steps=4):
    torch.manual_seed(0)
    model, loss = regression()
    optimizer = TRNCG(model.parameters(), method=method, stochastic=False)
    for _ in range(steps):
        optimizer.step(lambda: style(optimizer, loss))
    return flat(model.parameters()), optimizer.report


@pytest.mark.parametrize("style", STYLES)
def test_every_style_takes_the_same_steps(style, method):
    if style is calls_autograd and "torch_function" not in inspect.getsource(
        torch.autograd.backward
    ):
        pytest.skip("This PyTorch lets nothing intercept torch.autograd.backward.")
    expected, plain = train(lambda _, loss: loss(), method)
    found, report = train(style, method)
    assert torch.allclose(found, expected, atol=1e-6)
    assert report.curvature == plain.curvature


def test_step_returns_the_loss_at_entry_and_leaves_the_new_gradient(method):
    model, loss = regression()
    optimizer = TRNCG(model.parameters(), method=method, stochastic=False)
    for closure in (loss, with_backward(optimizer, loss)):
        before, returned = loss(), optimizer.step(closure)
        assert torch.equal(returned, before)
        assert not returned.requires_grad
        gradient = dense_gradient(loss, model.parameters())
        assert torch.allclose(flat(p.grad for p in model.parameters()), gradient)
        assert optimizer.report.loss == loss() < before
        assert optimizer.report.grad_norm == pytest.approx(float(gradient.norm()))


def test_a_closure_may_differentiate_inside_and_run_under_no_grad(method):
    model, x = mlp(1, 8, 1), torch.linspace(0, 1, 20)[:, None].requires_grad_()

    def loss():
        u = model(x)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        return ((slope + u) ** 2).mean() + (u[0, 0] - 1) ** 2

    optimizer = TRNCG(model.parameters(), method=method)
    with torch.no_grad():
        optimizer.run(with_backward(optimizer, loss), max_iter=60)
    assert torch.allclose(model(x), (-x).exp(), atol=1e-3)


def test_clipping_is_named_and_ignored(method):
    def clips(optimizer, loss):
        returns_none(optimizer, loss)
        torch.nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], 1e-3)

    with pytest.warns(UserWarning, match="clipping") as caught:
        found, _ = train(clips, method)
    assert len(caught) == 1
    assert torch.allclose(found, train(returns_none, method)[0])


@pytest.mark.parametrize("passes", [1, 2])
def test_a_backward_with_seeds_that_move_trains_on_the_returned_loss(method, passes):
    model, (x, y) = mlp(1, 8, 1), curve()

    def closure():
        optimizer.zero_grad()
        output = model(x)
        cut = output.detach().requires_grad_()
        loss = ((cut - y) ** 2).mean()
        if passes == 2:
            loss.backward()
        output.backward(cut.grad if passes == 2 else 2 * (cut.detach() - y) / len(y))
        return loss

    optimizer = TRNCG(model.parameters(), method=method)
    with pytest.warns(UserWarning, match="finite differences"):
        report = optimizer.run(closure, max_iter=60)
    assert report.loss == pytest.approx(float(((model(x) - y) ** 2).mean().detach()))
    assert report.loss < 1e-3


def test_gradients_accumulated_outside_the_closure_are_refused_by_exact_steps():
    model, loss = regression()
    loss().backward()
    with pytest.raises(RuntimeError, match=r"from outside.*chunked"):
        TRNCG(model.parameters()).run(lambda: loss().backward())


def test_a_closure_that_draws_its_own_batch_is_named():
    model, (x, y) = mlp(1, 8, 1), curve()
    rows = iter(range(10**6))

    def closure():
        row = next(rows) % 40
        return ((model(x[row]) - y[row]) ** 2).mean()

    with pytest.warns(UserWarning, match="outside the closure"):
        TRNCG(model.parameters()).step(closure)


BAD = {
    "a tensor": lambda loss: loss(),
    "not a scalar": lambda loss: lambda: loss().expand(3),
    "no graph": lambda loss: lambda: loss().detach(),
    "a float": lambda loss: lambda: loss().item(),
    "returns nothing": lambda loss: lambda: None,
    "a tuple": lambda loss: lambda: (loss(), 1),
    "another model": lambda loss: regression()[1],
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_closure_is_shown_the_one_to_write(name, method):
    model, loss = regression()
    before = flat(model.parameters())
    with pytest.raises((TypeError, ValueError), match=r"def closure\(\)"):
        TRNCG(model.parameters(), method=method).step(BAD[name](loss))
    assert torch.equal(flat(model.parameters()), before)
