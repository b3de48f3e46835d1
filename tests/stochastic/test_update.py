"""The parts of the stochastic step, against dense algebra and closed forms."""

import pytest
import torch
from helpers import mlp
from networks import batch_loss
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from torch_trncg import TRNCG
from torch_trncg.stochastic import lengths
from torch_trncg.stochastic.arrays import arrays_of, widest_axis
from torch_trncg.stochastic.stack import Stack


@pytest.mark.parametrize("axes", [(), (2,), (0,), (0, 2), (0, 1, 2)])
def test_a_stack_is_rotated_along_the_axes_given_and_back(axes):
    arrays, buffers = torch.randn(2, 4, 6, 3), torch.zeros(2, 150)
    stack = Stack(2, (4, 6, 3), axes, 5, buffers)
    stack.arrays(buffers[0]).copy_(arrays)
    bases = [torch.eye(n).expand(2, n, n) for n in (4, 6, 3)]
    for axis, basis in zip(stack.axes, stack.bases, strict=True):
        bases[axis] = basis.copy_(torch.linalg.qr(torch.randn_like(basis)).Q)
    stack.rotate(observes=True)
    expected = torch.einsum("sabc,sai,sbj,sck->sijk", arrays, *bases)
    order = [*axes, *(axis for axis in range(3) if axis not in axes)]
    assert torch.allclose(
        stack.part(buffers[0]), expected.permute(0, *(1 + a for a in order)).flatten(1)
    )
    for axis, moment in zip(stack.axes, stack.moments, strict=True):
        rows = arrays.movedim(1 + axis, 1).flatten(2)
        assert torch.allclose(moment, rows @ rows.mT)
    stack.rotate_back()
    assert torch.allclose(stack.arrays(buffers[0]), arrays)


def test_refreshes_find_the_eigenvectors_and_keep_the_momentum():
    buffers, square = torch.zeros(2, 20), torch.rand(20)
    stack, gradient = Stack(1, (4, 5), (0, 1), 0, buffers), torch.randn(4, 5)
    buffers[0] = gradient.flatten()
    stack.rotate(observes=True)
    mean, total = buffers[0].clone(), square.sum()
    for _ in range(200):
        stack.refresh(mean, square)
    assert torch.allclose(mean.view(4, 5).diagonal().abs(), torch.linalg.svdvals(gradient))
    assert square.sum() == pytest.approx(total)
    buffers[0] = mean
    stack.rotate_back()
    assert torch.allclose(buffers[0], gradient.flatten())


def test_rotations_keep_to_the_memory_given_and_to_the_cost_of_a_gradient():
    arrays = arrays_of([torch.zeros(300, 40), torch.zeros(300)])
    assert [array.shape for array in arrays] == [(300, 41)]
    assert [widest_axis(arrays, 12_300, memory) for memory in (2**30, 2**20, 1)] == [300, 41, 1]
    deep = arrays_of(30 * [torch.zeros(256, 1024)])
    assert [widest_axis(deep, weights, 2**30) for weights in (30 * 2**18, 0)] == [256, 1]


@pytest.mark.parametrize("shape", [(16, 16), (64, 300), (32, 8, 3, 3), (1000, 48)])
def test_the_usual_initialisations_look_random_and_a_little_structure_does_not(shape):
    for initialise in (nn.init.normal_, nn.init.uniform_, nn.init.orthogonal_):
        assert lengths.looks_random(initialise(torch.empty(shape)))
    rows = torch.randn(shape).flatten(1)
    assert not lengths.looks_random(rows + torch.randn(len(rows), 1) * torch.randn(rows.shape[1]))
    assert lengths.looks_random(torch.zeros(shape)) is None


def test_normalisation_raises_the_size_of_small_weights():
    weight, bias = 0.02 * torch.randn(100, 64).sign(), torch.zeros(100)
    assert lengths.first_sizes([weight, bias]) == pytest.approx([0.02, 0.02])
    assert lengths.first_sizes([weight, bias + 1]) == pytest.approx([1 / 8, 1 / 8])


def test_the_first_step_on_an_entry_is_the_warm_ups_share_of_its_tensors_size():
    weight = nn.Parameter(torch.tensor([[3.0, -3], [3, 3]]))
    optimizer, before = TRNCG([weight], step_scale=2), weight.detach().clone()
    weight.grad = torch.tensor([[1e-9, -2e-5], [7, 0]])
    optimizer.step()
    share = 2 * 0.2 / 20 / 1.01**0.75
    assert torch.allclose(before - weight, 3 * share * torch.tensor([[1, -1.0], [1, 0]]))
    moved = (weight - before).square().mean().sqrt().item()
    assert optimizer.report.step_length == pytest.approx(moved / 3)
    assert optimizer.report.grad_norm == pytest.approx(7)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        self.names += [function.overloadpacket.__name__] * (not function.is_view)
        return function(*arguments, **(options or {}))


def test_an_update_waits_for_nothing_and_keeps_six_copies_in_place():
    optimizer = TRNCG((model := mlp(4, 16, 16, 16, 12)).parameters())
    batch_loss(model, 0)().backward()
    for _ in range(120):
        optimizer.step()
    state = optimizer.state[model[0].weight]
    places = {name: value.data_ptr() for name, value in state.items() if torch.is_tensor(value)}
    with Operations() as operations:
        for _ in range(40):
            optimizer.step()
    assert not {"_local_scalar_dense", "equal", "nonzero", "_linalg_eigh"} & set(operations.names)
    assert len(operations.names) < 40 * 55
    assert all(state[name].data_ptr() == place for name, place in places.items())
    (buffers,), size = (
        optimizer._solver.stochastic._buffers,
        sum(p.nbytes for p in model.parameters()),
    )
    storages = {
        t.untyped_storage().data_ptr(): t.untyped_storage().nbytes()
        for t in vars(buffers).values()
        if torch.is_tensor(t)
    }
    assert sum(nbytes for nbytes in storages.values() if nbytes % size == 0) == 6 * size
