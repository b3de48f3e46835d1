"""Each layer's record: every use of its weight under the outer losses, with its bias joined."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor
from torch.autograd.graph import Node

from .graph import Graph
from .layout import Flattener, Layer, Layout
from .nodes import (
    RESHAPES,
    Edge,
    as_signed,
    dtype_of,
    kind,
    saved,
    saved_dim,
    sequence_number,
    shape_of,
)
from .uses import BIAS_POSITIONS, RowReader, Use, read_use

_LEAST_SAMPLES = 16


@dataclass(frozen=True)
class LayerRecord:
    """A layer in one graph. Its gradient is the sum over uses of outputsᵀ·inputs."""

    layer: Layer
    param_indices: tuple[int, ...]
    uses: tuple[Use, ...]
    # Where its rows are wanted.
    device: torch.device
    # The nodes of the uses to which the bias is added.
    biased: frozenset[Node] = frozenset()

    def rows(self, use: Use, delivered: Tensor, stride: int = 1) -> tuple[Tensor, Tensor]:
        """Every `stride`-th row of the two sides, the inputs with their column for the bias."""
        outputs, inputs = use.rows(delivered)
        if use.flipped != self.layer.transposed:
            outputs, inputs = inputs, outputs
        if stride > 1:
            outputs, inputs = outputs[::stride], inputs[::stride]
        outputs, inputs = outputs.to(self.device), inputs.to(self.device)
        if self.layer.bias is not None:
            column = inputs.new_full((len(inputs), 1), float(use.node in self.biased))
            inputs = torch.cat([inputs, column], dim=1)
        return outputs, inputs

    def without_graph(self) -> "LayerRecord":
        """Only the counts and shapes are left."""
        uses = tuple(
            replace(use, node=cast(Node, None), rows=cast(RowReader, None)) for use in self.uses
        )
        return replace(self, uses=uses, biased=frozenset())

    def sample_rows(self, use: Use, delivered: Tensor, wanted: int) -> tuple[Tensor, Tensor]:
        """About `wanted` rows. An embedding gives all, so that no rare token is missed."""
        stride = 1 if kind(use.node) == "Embedding" else max(use.count // wanted, 1)
        if kind(use.node) == "Convolution" and not use.diagonal:
            # Patches are expensive to copy, so take whole samples before taking their patches.
            return self.rows(use, delivered[: max(len(delivered) // stride, _LEAST_SAMPLES)])
        return self.rows(use, delivered, stride)

    def dense_rows(self, use: Use, delivered: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        outputs, inputs = self.rows(use, delivered)
        if not outputs.is_floating_point():
            outputs = torch.nn.functional.one_hot(outputs, self.layer.outputs)
        return outputs.to(dtype), inputs.to(dtype)

    def gradient(self, delivered: Sequence[Tensor | None], like: Tensor) -> Tensor:
        total = like.new_zeros((self.layer.outputs, self.layer.columns))
        for use, gradient in zip(self.uses, delivered, strict=True):
            if gradient is not None:
                outputs, inputs = self.rows(use, gradient)
                if outputs.is_floating_point():
                    total += outputs.T.to(total) @ inputs.to(total)
                else:
                    total.index_add_(0, outputs, inputs.to(total))
        return total


def find_layers(
    graph: Graph, flat: Flattener, model: Collection[Node], refused: Collection[int]
) -> tuple[list[LayerRecord], Layout]:
    """A parameter is in a layer if its every use within `model` is known, or else unstructured."""
    param_indices = sorted((number, leaf) for leaf, number in graph.leaves.items() if leaf in model)
    found = {}
    for number, leaf in param_indices:
        parameter = flat.parameters[number]
        if number in refused or parameter.is_complex():
            continue
        if uses := _uses_of(graph, leaf, model):
            # The forward pass made the first use, so it shows which side is the output.
            # One-hot rows must stay on that side, also where an embedding is tied to a matrix.
            transposed = uses[0].flipped and not any(use.diagonal for use in uses)
            shape = uses[0].shape[::-1] if transposed else uses[0].shape
            diagonal = any(use.diagonal for use in uses)
            layer = Layer(flat.offsets[number], None, *shape, transposed, diagonal)
            found[number] = LayerRecord(layer, (number,), tuple(uses), flat.device)
    records = _join_biases(graph, found)
    in_layers = {number for record in records for number in record.param_indices}
    unstructured = [
        number for number, _ in param_indices if number not in in_layers and flat.sizes[number]
    ]
    spans = tuple((flat.offsets[number], flat.offsets[number + 1]) for number in unstructured)
    return records, Layout(flat.size, tuple(record.layer for record in records), spans)


def _uses_of(graph: Graph, leaf: Node, model: Collection[Node]) -> list[Use] | None:
    """The uses of one parameter, through any transposes and casts, in the parameter's own shape."""
    shape = shape_of(Edge(leaf, 0))
    uses: list[Use] = []
    pending = [(leaf, False)]
    for node, transposed in pending:
        for reader, position in graph.consumers[node]:
            if reader not in model:
                continue
            if kind(reader) in RESHAPES or kind(reader) == "Expand":
                pending.append((reader, transposed != _transposes(reader)))
                continue
            use = read_use(reader, position, shape_of(Edge(node, 0)))
            # The rows of a complex operation are no real outer products.
            if use is None or dtype_of(use.edge).is_complex:
                return None
            if math.prod(use.shape) != math.prod(shape):
                return None
            stored = (shape[0], math.prod(shape[1:])) if len(shape) > 1 else (math.prod(shape), 1)
            if use.diagonal and use.shape[1] == 1:
                stored = use.shape
            elif transposed if stored[0] == stored[1] else use.shape != stored:
                use = replace(use, shape=use.shape[::-1], flipped=not use.flipped)
            if use.shape != stored or (uses and uses[0].shape != stored):
                return None
            uses.append(use)
    return sorted(uses, key=lambda use: sequence_number(use.node))


def _transposes(node: Node) -> bool:
    """Whether a reshape swaps the last two dimensions that are longer than one."""
    name = kind(node)
    if name not in ("Transpose", "Permute"):
        return name == "T"
    shape = shape_of(Edge(node, 0))
    if name == "Permute":
        order = [as_signed(dim) % len(shape) for dim in saved(node, "dims")]
    else:
        order = list(range(len(shape)))
        first, second = saved_dim(node, "dim0"), saved_dim(node, "dim1")
        order[first], order[second] = order[second], order[first]
    long = [dim for dim, size in zip(order, shape, strict=True) if size > 1]
    return len(long) > 1 and long[-2] > long[-1]


def _join_biases(graph: Graph, records: dict[int, LayerRecord]) -> list[LayerRecord]:
    """Make each shift that only ever follows one weight into an extra column of that weight."""
    shifts = {number for number, record in records.items() if all(map(_is_shift, record.uses))}
    owners = {
        use.node: number
        for number, record in records.items()
        for use in record.uses
        if not use.diagonal and use.flipped == record.layer.transposed
        # A transposed convolution's rows are not its output's, so its bias stays apart.
        if not (use.flipped and kind(use.node) == "Convolution")
    }
    for number in sorted(shifts):
        bias = records[number].layer
        products = frozenset(_product_before(graph, use.node) for use in records[number].uses)
        weights = {owners.get(product) for product in products}
        if len(weights) == 1 and (weight := weights.pop()) is not None:
            record = records[weight]
            if record.layer.bias is None and record.layer.outputs == bias.outputs:
                layer = replace(record.layer, bias=bias.weight)
                records[weight] = LayerRecord(
                    layer, (weight, number), record.uses, record.device, products
                )
                del records[number]
    return list(records.values())


def _is_shift(use: Use) -> bool:
    return use.diagonal and kind(use.node) in ("Add", "Mm", *BIAS_POSITIONS)


def _product_before(graph: Graph, node: Node) -> Node:
    """For an addition, the matrix product whose output nothing else reads. Otherwise the node."""
    if kind(node) == "Add":
        for below, _ in graph.operands[node]:
            for _ in range(4):
                if below is None or len(graph.consumers[below]) > 1:
                    break
                if kind(below) in ("Mm", "Bmm", "Mv"):
                    return below
                below = graph.operands[below][0][0] if kind(below) in RESHAPES else None
    return node
