"""The private attributes of PyTorch's autograd nodes. A failure here means that PyTorch changed."""

import re
from pathlib import Path

import pytest
import torch
from torch.nn import functional as F

import torch_trncg
from torch_trncg.graph import nodes


def leaf(*shape):
    return torch.randn(*shape, requires_grad=True)


OPERATIONS = {
    "Mm": (lambda: leaf(2, 2) @ leaf(2, 2), "self mat2"),
    "Bmm": (lambda: torch.bmm(leaf(1, 2, 2), leaf(1, 2, 2)), "self mat2"),
    "Addmm": (lambda: F.linear(leaf(2, 2), leaf(2, 2), leaf(2)), "mat1 mat2"),
    "Mv": (lambda: leaf(2, 2) @ leaf(2), "self vec"),
    "Mul": (lambda: leaf(2) * leaf(2), "self other"),
    "Pow": (lambda: leaf(2) ** 2, "self exponent"),
    "Exp": (lambda: leaf(2).exp(), "result"),
    "MseLoss": (lambda: F.mse_loss(leaf(2), leaf(2)), "self target reduction"),
    "HuberLoss": (lambda: F.huber_loss(leaf(2), leaf(2)), "self target reduction delta"),
    "SmoothL1Loss": (lambda: F.smooth_l1_loss(leaf(2), leaf(2)), "self target reduction beta"),
    "LogSoftmax": (lambda: leaf(2).log_softmax(0), "result dim"),
    "Logsumexp": (lambda: leaf(2).logsumexp(0), "self dim"),
    "LinalgVectorNorm": (lambda: leaf(2).norm(), "self ord"),
    "Transpose": (lambda: leaf(2, 2).transpose(0, 1), "dim0 dim1"),
    "Permute": (lambda: leaf(2, 2).T, "dims"),
    "Embedding": (lambda: F.embedding(torch.tensor([0]), leaf(2, 2)), "indices padding_idx"),
    "NativeGroupNorm": (lambda: F.group_norm(leaf(2, 2), 1), "input result1 result2"),
    "NativeBatchNorm": (
        lambda: F.batch_norm(leaf(2, 2), None, None, training=True),
        "input result1 result2 training running_mean running_var eps",
    ),
    "Convolution": (
        lambda: F.conv1d(leaf(1, 1, 3), leaf(1, 1, 2)),
        "input stride padding dilation groups transposed",
    ),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_nodes_keep_their_names_and_what_they_save(name):
    operation, attributes = OPERATIONS[name]
    node = operation().grad_fn
    assert nodes.kind(node) == name
    for attribute in attributes.split():
        nodes.saved(node, attribute)


def test_metadata_order_versions_and_hooks():
    x = leaf(2, 3)
    first = x.float()
    second = first.log_softmax(-1)
    edge = nodes.Edge(second.grad_fn, 0)
    assert (nodes.shape_of(edge), nodes.dtype_of(edge)) == ((2, 3), torch.float32)
    assert nodes.saved_dim(second.grad_fn) == -1
    assert nodes.sequence_number(first.grad_fn) < nodes.sequence_number(second.grad_fn)
    x.data.copy_(torch.zeros(2, 3))
    assert (nodes.version_of(x), nodes.has_hooks(x)) == (0, False)
    x.register_hook(lambda gradient: gradient)
    x.detach().add_(1)
    assert (nodes.version_of(x), nodes.has_hooks(x)) == (1, True)


def test_only_one_module_touches_them():
    private = re.compile(r"_saved_|\._input_metadata|\._sequence_nr|\._version|\._backward_hooks")
    sources = Path(torch_trncg.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if private.search(path.read_text())] == ["nodes.py"]


def test_versions_can_be_put_back_and_nodes_are_numbered_in_order():
    weight = torch.ones(2, requires_grad=True)
    number, version = nodes.next_sequence_number(), nodes.version_of(weight)
    loss = (weight * weight).sum()
    assert number < nodes.sequence_number(loss.grad_fn) < nodes.next_sequence_number()
    weight.detach().clamp_(0, 2)
    nodes.set_versions([weight], [version])
    assert torch.autograd.grad(loss, weight)[0].tolist() == [2, 2]
