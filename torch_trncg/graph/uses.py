"""One use of a parameter by an operation, and the rows whose outer products are its gradient."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.autograd.graph import Node
from torch.nn import functional

from .kinds import Family, layer_kind
from .nodes import Edge, kind, operand, saved, shape_of

# From the gradient delivered to the node: the rows that came back, and the rows that went in.
# The rows that came back to an embedding's one-hot side are held as indices.
RowReader = Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Use:
    """One use of an operand. Its gradient, in this shape, is backᵀ·inputs or the transpose."""

    node: Node
    rows: RowReader
    shape: tuple[int, int]
    count: int
    flipped: bool = False
    # Set where the operand acts on each unit alone.
    diagonal: bool = False
    # The constant by which the parameter is multiplied on its way to the node.
    scale: float | Tensor = 1.0

    @property
    def edge(self) -> Edge:
        return Edge(self.node, 0)


def read_use(node: Node, position: int, shape: tuple[int, ...]) -> Use | None:
    """How a node uses the operand of this shape at this position, if that is a known way."""
    own, output = layer_kind(node), shape_of(Edge(node, 0))
    if not (count := math.prod(output)):
        return None
    if own.family is Family.CELL:
        return _cell_bias_use(node, position, shape)
    if position in own.weights:
        read = _WEIGHT_READERS.get(own.family)
        return read and read(node, position, shape, count)
    return _vector_use(node, position, shape, output)


def _convolution_use(node: Node, _: int, shape: tuple[int, ...], count: int) -> Use | None:
    if saved(node, "groups") != 1:
        return None
    size = (shape[0], math.prod(shape[1:]))
    if saved(node, "transposed"):
        positions = saved(node, "input").numel() // shape[0]
        return Use(node, partial(_transposed_rows, node, shape[2:]), size, positions, True)
    return Use(node, partial(_convolution_rows, node, shape[2:]), size, count // shape[0])


def _embedding_use(node: Node, _: int, shape: tuple[int, ...], count: int) -> Use:
    rows = partial(_embedding_rows, node)
    return Use(node, rows, (shape[0], shape[1]), count // shape[1], diagonal=True)


def _cell_bias_use(node: Node, position: int, shape: tuple[int, ...]) -> Use | None:
    """The use of a recurrent cell's bias, with the rows of the product that it is added to."""
    if position < 3 or (product := operand(node, position - 3)) is None:
        return None

    def rows(delivered: Tensor) -> tuple[Tensor, Tensor]:
        back = delivered.reshape(-1, shape[0])
        return back, back.new_ones((len(back), 1))

    count = math.prod(shape_of(product)) // shape[0]
    return Use(product.node, rows, (shape[0], 1), count, diagonal=True)


def _matrix_use(node: Node, position: int, shape: tuple[int, ...], count: int) -> Use:
    left, (left_name, right_name) = layer_kind(node).weights[0], layer_kind(node).saved
    size = (shape[0], 1) if len(shape) == 1 else (shape[-2], shape[-1])

    def as_right(delivered: Tensor) -> tuple[Tensor, Tensor]:
        return delivered.reshape(-1, size[1]), saved(node, left_name).detach().reshape(-1, size[0])

    def as_left(delivered: Tensor) -> tuple[Tensor, Tensor]:
        other = saved(node, right_name).detach()
        if other.dim() == 1:
            return delivered[None], other[None]
        return delivered.mT.reshape(-1, size[0]), other.mT.reshape(-1, size[1])

    if position == left:
        return Use(node, as_left, size, count // size[0])
    return Use(node, as_right, size, count // size[1], flipped=True)


_WEIGHT_READERS: dict[Family, Callable[..., Use | None]] = {
    Family.PRODUCT: _matrix_use,
    Family.CONVOLUTION: _convolution_use,
    Family.EMBEDDING: _embedding_use,
}


def _convolution_rows(
    node: Node, kernel: tuple[int, ...], delivered: Tensor
) -> tuple[Tensor, Tensor]:
    """A convolution's rows: one for each output position of a sample, with the patch it saw."""
    inputs = saved(node, "input").detach()[: len(delivered)]
    return _positions(delivered), _patches(node, inputs, kernel, delivered.shape[2:])


def _transposed_rows(
    node: Node, kernel: tuple[int, ...], delivered: Tensor
) -> tuple[Tensor, Tensor]:
    """A transposed convolution's rows: each input position, with the patch that it wrote to."""
    inputs = saved(node, "input").detach()[: len(delivered)]
    return _patches(node, delivered, kernel, inputs.shape[2:]), _positions(inputs)


def _positions(images: Tensor) -> Tensor:
    return images.movedim(1, -1).reshape(-1, images.shape[1])


def _patches(node: Node, images: Tensor, kernel: tuple[int, ...], grid: torch.Size) -> Tensor:
    padding = [side for amount in reversed(saved(node, "padding")) for side in (amount, amount)]
    patches = functional.pad(images, padding)
    steps = zip(kernel, grid, saved(node, "stride"), saved(node, "dilation"), strict=True)
    for dim, (size, count, stride, dilation) in enumerate(steps, start=2):
        patches = patches.unfold(dim, dilation * (size - 1) + 1, stride)[..., ::dilation]
        patches = patches.narrow(dim, 0, count)
    return patches.movedim(1, 1 + len(kernel)).reshape(len(images) * grid.numel(), -1)


def _embedding_rows(node: Node, delivered: Tensor) -> tuple[Tensor, Tensor]:
    indices = saved(node, "indices").reshape(-1).long()
    rows = delivered.reshape(len(indices), -1)
    if 0 <= (padding := saved(node, "padding_idx")) < 2**63:
        rows = rows * (indices != padding)[:, None]
    return indices, rows


def _vector_use(
    node: Node, position: int, shape: tuple[int, ...], output: tuple[int, ...]
) -> Use | None:
    """A scale or a shift, broadcast over the rows."""
    own, size = layer_kind(node), math.prod(shape)
    entries = _entrywise_gradient(node, position)
    # With a single row, as in an initial condition, only a layer's own bias is known to be one.
    if entries is None or (math.prod(output) < 2 * size and position != own.bias):
        return None
    if own.family in (Family.CONVOLUTION, Family.NORMALISATION):
        dim = 1
    elif size in shape:
        dim = shape.index(size) - len(shape) if size > 1 else -1
    else:
        return None

    def rows(delivered: Tensor) -> tuple[Tensor, Tensor]:
        back = entries(delivered).movedim(dim, -1).reshape(-1, size)
        return back, back.new_ones((len(back), 1))

    return Use(node, rows, (size, 1), math.prod(output) // size, diagonal=True)


def _entrywise_gradient(node: Node, position: int) -> Callable[[Tensor], Tensor] | None:
    """The operand's gradient before it is summed over the rows."""
    name = kind(node)
    if name == "Sub" and position == 1:
        return torch.neg
    if name in ("Add", "Sub") or position == layer_kind(node).bias:
        return lambda delivered: delivered
    if name == "Mul":
        return lambda delivered: delivered * saved(node, ("other", "self")[position]).detach()
    if layer_kind(node).family is Family.NORMALISATION and position == 1:
        return lambda delivered: delivered * _normalised(node)
    return None


def _normalised(node: Node) -> Tensor:
    """The input of a normalisation layer just before its scale."""
    x = saved(node, "input").detach()
    mean, scale = saved(node, "result1").detach(), saved(node, "result2").detach()
    if kind(node) == "NativeGroupNorm":
        return ((x.reshape(*mean.shape, -1) - mean[..., None]) * scale[..., None]).view(x.shape)
    if kind(node) != "BatchNormWithUpdate" and not saved(node, "training"):
        mean, eps = saved(node, "running_mean"), "eps" if "Native" in kind(node) else "epsilon"
        scale = (saved(node, "running_var") + saved(node, eps)).rsqrt()
    return ((x.movedim(1, -1) - mean) * scale).movedim(-1, 1)
