"""Programs that shape their own gradient end where they do under `torch.optim.LBFGS`."""

import copy
import random

import pytest
import torch
from helpers import flat, rosenbrock, symmetric, with_backward
from torch import nn

from torch_trncg import TRNCG
from torch_trncg.compat import LBFGS

TIGHT = {"line_search_fn": "strong_wolfe", "tolerance_grad": 1e-10, "tolerance_change": 1e-15}


def gradient_by_hand(tensors, loss):
    """The tensor's own graph is cut, so that `.grad` is all that an optimizer can go by."""
    target = torch.randn(3)
    tensors.append(extra := torch.zeros(3, requires_grad=random.random() < 0.5))
    term = lambda: (extra.detach() - target).cosh().sum()
    return lambda: loss() + term(), lambda: setattr(extra, "grad", (extra.detach() - target).sinh())


def decay_in_the_gradient(tensors, loss):
    """The loss includes it, without a graph: otherwise PyTorch's line search stops early."""
    first = tensors[0]
    return lambda: loss() + 0.2 * first.detach().square().sum(), lambda: first.grad.add_(
        0.4 * first.data
    )


def clipping(tensors, loss):
    by_norm, by_value = nn.utils.clip_grad_norm_, nn.utils.clip_grad_value_
    clip = random.choice([by_norm, by_value])
    return loss, lambda: clip(tensors, 2.0)


def hook(tensors, loss):
    tensors[1].register_hook(lambda gradient: gradient * torch.tensor([1.0, 0, 1]))
    return loss, lambda: None


def zeroed_entry(tensors, loss):
    return loss, lambda: tensors[1].grad[:1].zero_()


def clamp(tensors, loss):
    """The minimum is inside the clamp, where PyTorch's class can reach it."""
    return lambda: (tensors[0].data.clamp_(-4, 4), loss())[1], lambda: None


def frozen(tensors, loss):
    tensors[2].requires_grad_(False)
    return loss, lambda: None


def unused(tensors, loss):
    tensors.append(torch.randn(2, requires_grad=True))
    return loss, lambda: None


# In the order in which a closure would apply them.
HABITS = [
    gradient_by_hand,
    decay_in_the_gradient,
    hook,
    zeroed_entry,
    clamp,
    frozen,
    unused,
    clipping,
]


def run_program(kind, seed):
    """A strictly convex loss of three tensors, and up to three habits."""
    random.seed(seed)
    torch.manual_seed(seed)
    matrix, centre = symmetric(torch.logspace(-0.5, 1, 9)), torch.randn(9)
    own = [torch.randn(3, requires_grad=True) for _ in range(3)]
    tensors, edits = list(own), []
    loss = lambda: (z := torch.cat(own) - centre) @ matrix @ z / 2 + z.cosh().log().sum()
    habits = {HABITS[seed % len(HABITS)], *random.sample(HABITS, seed // len(HABITS) % 3)}
    for habit in sorted(habits, key=HABITS.index):
        loss, edit = habit(tensors, loss)
        edits.append(edit)
    optimizer = kind(tensors, **TIGHT)

    def closure():
        value = with_backward(optimizer, loss)()
        for edit in edits:
            edit()
        return value

    for _ in range(15):
        optimizer.step(closure)
    return flat(tensors)


@pytest.mark.filterwarnings("ignore:torch-trncg")
@pytest.mark.parametrize("seed", range(72))
def test_a_generated_program_ends_at_the_same_minimum(seed):
    theirs, ours = (run_program(kind, seed) for kind in (torch.optim.LBFGS, LBFGS))
    assert ours.tolist() == pytest.approx(theirs.tolist(), abs=1e-5)


@pytest.mark.filterwarnings("ignore:torch-trncg")
@pytest.mark.parametrize("kind", [TRNCG, LBFGS])
def test_decay_that_is_only_in_the_gradient_gives_the_ridge_solution(kind):
    x, y, weights = torch.randn(30, 4), torch.randn(30), torch.zeros(4, requires_grad=True)
    optimizer = kind([weights], max_iter=20)

    def closure():
        value = with_backward(optimizer, lambda: (x @ weights - y).square().sum() / 2)()
        weights.grad += 5 * weights.detach()
        return value

    for _ in range(10):
        optimizer.step(closure)
    ridge = torch.linalg.solve(x.T @ x + 5 * torch.eye(4), x.T @ y)
    assert weights.tolist() == pytest.approx(ridge.tolist(), abs=1e-5)


@pytest.mark.filterwarnings("ignore:torch-trncg")
@pytest.mark.parametrize("kind", [TRNCG, LBFGS])
def test_a_padding_row_is_not_trained(kind):
    table = nn.Embedding(4, 2, padding_idx=2)
    optimizer = kind(table.parameters(), max_iter=20)
    for _ in range(5):
        optimizer.step(
            with_backward(optimizer, lambda: (table(torch.arange(4)) + 1).square().sum())
        )
    assert table.weight[2].tolist() == [0, 0]
    assert table.weight[[0, 1, 3]].flatten().tolist() == pytest.approx([-1] * 6, abs=1e-5)


@pytest.mark.filterwarnings("ignore:torch-trncg")
def test_a_mask_that_changes_nothing_at_the_start_is_followed_later():
    heights = torch.zeros(4, requires_grad=True)
    optimizer = LBFGS([heights], **TIGHT)

    def closure():
        value = with_backward(optimizer, lambda: heights.diff().square().sum() - heights[0])()
        heights.grad[-1] = 0
        return value

    for _ in range(5):
        optimizer.step(closure)
    assert heights.tolist() == pytest.approx([1.5, 1, 0.5, 0], abs=1e-6)


class Halved(LBFGS):
    def _gather_flat_grad(self):
        self.gathered = True
        return super()._gather_flat_grad() / 2


def test_a_subclass_with_its_own_part_of_the_step_is_honoured_or_refused():
    x = torch.ones(2, requires_grad=True)
    optimizer = Halved([x])
    with pytest.warns(UserWarning, match="Halved overrides _gather_flat_grad"):
        optimizer.step(with_backward(optimizer, lambda: x.square().sum()))
    assert optimizer.gathered
    with pytest.raises(TypeError, match="cannot keep bounds"):
        Halved([x], bounds=(0, 1)).step(lambda: x.sum())


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize("search", [None, "strong_wolfe"])
def test_pytorchs_class_goes_on_from_our_checkpoint(steps, search):
    x, idle = torch.full([5], 0.5, requires_grad=True), torch.ones(2)
    ours, theirs = LBFGS([idle, x], max_iter=4, line_search_fn=search), torch.optim.LBFGS([idle, x])
    for _ in range(steps):
        ours.step(with_backward(ours, lambda: rosenbrock(x)))
    assert rosenbrock(x) > 1e-3
    theirs.load_state_dict(copy.deepcopy(ours.state_dict()))
    for _ in range(60):
        theirs.step(with_backward(theirs, lambda: rosenbrock(x)))
    assert x.tolist() == pytest.approx([1] * 5, abs=1e-3)


def test_a_step_with_no_parameters_returns_the_loss():
    assert LBFGS([{"params": []}]).step(lambda: torch.tensor(7.0)) == 7


@pytest.mark.filterwarnings("ignore:torch-trncg")
@pytest.mark.parametrize("kind", [TRNCG, LBFGS])
@pytest.mark.parametrize("steps", [1, 10])
@pytest.mark.parametrize("is_returned", [False, True])
@pytest.mark.parametrize("start", [-1.0, 0.0, 0.3, 5.0])
@pytest.mark.parametrize("sizes", [[1], [3], [3, 1]], ids=str)
def test_decay_along_the_gradient_is_not_taken_for_clipping(kind, steps, is_returned, start, sizes):
    """On one entry, or on equal ones, decay changes only the gradient's length."""
    tensors = [torch.full([size], start, requires_grad=True) for size in sizes]
    optimizer = kind(tensors, max_iter=200 // steps)
    loss = lambda: sum((t - 2 - number).square().sum() for number, t in enumerate(tensors))

    def closure():
        value = with_backward(optimizer, loss)()
        for tensor in tensors:
            tensor.grad += tensor.detach()
        return value + is_returned * flat(tensors).square().sum() / 2

    for _ in range(steps):
        optimizer.step(closure)
    for number, tensor in enumerate(tensors):
        assert tensor.tolist() == pytest.approx([2 / 3 * (2 + number)] * len(tensor), abs=1e-5)


@pytest.mark.filterwarnings("ignore:torch-trncg")
@pytest.mark.parametrize("kind", [TRNCG, LBFGS])
def test_decay_reaches_a_bias_of_one_entry(kind):
    x, y, model = torch.randn(30, 4), 3 + torch.randn(30, 1), nn.Linear(4, 1)
    optimizer = kind(model.parameters(), max_iter=200)

    def closure():
        value = with_backward(optimizer, lambda: (model(x) - y).square().sum() / 2)()
        for parameter in model.parameters():
            parameter.grad += 5 * parameter.detach()
        return value

    optimizer.step(closure)
    columns = torch.cat([x, torch.ones(30, 1)], 1)
    ridge = torch.linalg.solve(columns.T @ columns + 5 * torch.eye(5), columns.T @ y[:, 0])
    assert flat(model.parameters()).tolist() == pytest.approx(ridge.tolist(), abs=1e-5)


@pytest.mark.filterwarnings("ignore:torch-trncg")
@pytest.mark.parametrize("kind", [TRNCG, LBFGS])
@pytest.mark.parametrize("factor", [0.01, 100])
def test_a_gradient_in_another_unit_leads_to_the_same_minimum(kind, factor):
    x = torch.zeros(4, requires_grad=True)
    optimizer = kind([x], max_iter=500)

    def closure():
        value = with_backward(optimizer, lambda: rosenbrock(x))()
        x.grad *= factor
        return value

    optimizer.step(closure)
    assert x.tolist() == pytest.approx([1] * 4, abs=1e-4)


@pytest.mark.filterwarnings("ignore:torch-trncg")
@pytest.mark.parametrize("kind", [TRNCG, LBFGS])
def test_a_mask_in_a_hook_that_runs_after_accumulation_is_followed(kind):
    x = torch.zeros(3, requires_grad=True)

    def hold_the_last(tensor):
        tensor.grad[-1] = 0

    x.register_post_accumulate_grad_hook(hold_the_last)
    optimizer = kind([x], max_iter=100)
    optimizer.step(with_backward(optimizer, lambda: x.diff().square().sum() - x[0]))
    assert x.tolist() == pytest.approx([1, 0.5, 0], abs=1e-6)
    assert x[-1] == 0


@pytest.mark.parametrize("shape", [(), (1,), (30,)])
def test_a_real_gain_on_a_complex_signal_is_fitted(shape):
    carrier, gain = torch.randn(30, dtype=torch.complex128), torch.ones(shape, requires_grad=True)
    phase, x = nn.Linear(1, 30), torch.linspace(0, 1, 20)[:, None]
    heard = 2 * carrier * torch.exp(0.5j * x) + 0.01 * torch.randn(20, 30)
    loss = lambda: (gain * carrier * torch.exp(1j * phase(x)) - heard).abs().square().mean()
    optimizer = LBFGS([gain, *phase.parameters()], max_iter=300)
    optimizer.step(with_backward(optimizer, loss))
    assert loss() < (heard - 2 * carrier * torch.exp(0.5j * x)).abs().square().mean()
