"""Each layer's record: every use of its weight under the outer losses, with its bias joined."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import torch
from torch import Tensor
from torch.autograd.graph import Node

from .graph import Graph
from .kinds import Family, layer_kind
from .layout import Flattener, Layer, Layout
from .nodes import RESHAPES, kind
from .uses import RowReader, Use
from .weights import uses_of

_LEAST_SAMPLES = 16


@dataclass(frozen=True)
class LayerRecord:
    """A layer in one graph. Its gradient is the sum over uses of outputsᵀ·inputs."""

    layer: Layer
    param_indices: tuple[int, ...]
    uses: tuple[Use, ...]
    # The device on which its rows are wanted.
    device: torch.device
    # The nodes of the uses to which the bias is added, and its factor in each.
    biased: dict[Node, float | Tensor] = field(default_factory=dict)

    def rows(self, use: Use, delivered: Tensor, stride: int = 1) -> tuple[Tensor, Tensor]:
        """Every `stride`-th row of the two sides, the inputs with their column for the bias."""
        outputs, inputs = use.rows(delivered)
        if use.flipped != self.layer.transposed:
            outputs, inputs = inputs, outputs
        if stride > 1:
            outputs, inputs = outputs[::stride], inputs[::stride]
        outputs, inputs = outputs.to(self.device), inputs.to(self.device)
        if isinstance(use.scale, Tensor) or use.scale != 1:
            inputs = inputs * _on(use.scale, self.device)
        if self.layer.bias is not None:
            factor = _on(self.biased.get(use.node, 0.0), self.device)
            column = inputs.new_ones((len(inputs), 1)).mul_(factor)
            inputs = torch.cat([inputs, column], dim=1)
        return outputs, inputs

    def without_graph(self) -> "LayerRecord":
        """A copy that keeps only the counts and shapes, and so no graph."""
        uses = tuple(
            replace(use, node=cast(Node, None), rows=cast(RowReader, None)) for use in self.uses
        )
        return replace(self, uses=uses, biased={})

    def sample_rows(self, use: Use, delivered: Tensor, wanted: int) -> tuple[Tensor, Tensor]:
        """About `wanted` rows. An embedding gives all, so that no rare token is missed."""
        family = layer_kind(use.node).family
        stride = 1 if family is Family.EMBEDDING else max(use.count // wanted, 1)
        if family is Family.CONVOLUTION and not use.diagonal:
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


def _on(scale: float | Tensor, device: torch.device) -> float | Tensor:
    return scale.to(device) if isinstance(scale, Tensor) and not scale.is_cpu else scale


def find_layers(
    graph: Graph, flat: Flattener, model: Collection[Node], refused: Collection[int]
) -> tuple[list[LayerRecord], Layout]:
    """The layers. A parameter with any unknown use within `model` is left unstructured."""
    param_indices = sorted((number, leaf) for leaf, number in graph.leaves.items() if leaf in model)
    found = {}
    for number, leaf in param_indices:
        parameter = flat.parameters[number]
        if number in refused or parameter.is_complex():
            continue
        for start, uses in uses_of(graph, leaf, model).items():
            # The forward pass made the first use, so it shows which side is the output.
            # One-hot rows must stay on that side, also where an embedding is tied to a matrix.
            diagonal, offset = any(use.diagonal for use in uses), flat.offsets[number] + start
            transposed = uses[0].flipped and not diagonal
            shape = uses[0].shape[::-1] if transposed else uses[0].shape
            layer = Layer(offset, None, *shape, transposed, diagonal)
            found[offset] = LayerRecord(layer, (number,), tuple(uses), flat.device)
    records = _join_biases(graph, found)
    in_layers = {number for record in records for number in record.param_indices}
    unstructured = [
        number for number, _ in param_indices if number not in in_layers and flat.sizes[number]
    ]
    spans = tuple((flat.offsets[number], flat.offsets[number + 1]) for number in unstructured)
    return records, Layout(flat.size, tuple(record.layer for record in records), spans)


def _join_biases(graph: Graph, records: dict[int, LayerRecord]) -> list[LayerRecord]:
    """Make each shift that only ever follows one weight into an extra column of that weight."""
    shifts = {number for number, record in records.items() if all(map(_is_shift, record.uses))}
    owners = {
        use.node: number
        for number, record in records.items()
        for use in record.uses
        if not use.diagonal and use.flipped == record.layer.transposed
        # A transposed convolution's rows are not its output's, so its bias stays apart.
        if not (use.flipped and layer_kind(use.node).family is Family.CONVOLUTION)
    }
    for number in sorted(shifts):
        bias = records[number].layer
        products = {_product_before(graph, use.node): use.scale for use in records[number].uses}
        weights = {owners.get(product) for product in products}
        if len(weights) == 1 and (weight := weights.pop()) is not None:
            record = records[weight]
            if record.layer.bias is None and record.layer.outputs == bias.outputs:
                layer = replace(record.layer, bias=bias.weight)
                indices = record.param_indices + records[number].param_indices
                records[weight] = LayerRecord(layer, indices, record.uses, record.device, products)
                del records[number]
    return list(records.values())


def _is_shift(use: Use) -> bool:
    follows_product = layer_kind(use.node).family in (Family.PRODUCT, Family.CONVOLUTION)
    return use.diagonal and (follows_product or kind(use.node) == "Add")


def _product_before(graph: Graph, node: Node) -> Node:
    """For an addition, the matrix product whose output nothing else reads. Otherwise the node."""
    if kind(node) == "Add":
        for below, _ in graph.operands[node]:
            for _ in range(4):
                if below is None or len(graph.consumers[below]) > 1:
                    break
                if (own := layer_kind(below)).family is Family.PRODUCT and own.bias is None:
                    return below
                below = graph.operands[below][0][0] if kind(below) in RESHAPES else None
    return node
