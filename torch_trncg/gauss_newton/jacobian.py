"""The whole Jacobian in factored form: a residual's row in a layer is Σ over terms of u·vᵀ."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import torch
from torch import Tensor

from ..graph.layer_records import LayerRecord
from ..graph.layout import Layout
from ..graph.linearization import Linearization
from ..graph.nodes import vectorized_product
from ..graph.row_map import Pass, all_uses, send_pass
from ..kronecker.coordinates import Coordinates
from ..kronecker.factors import Factor
from ..linalg.vectors import Product, probe_like
from .merging import merged

# The least rows in a sample of a pass: several for each eigenvalue that a sketch can resolve.
_LEAST_SAMPLE = 8192


@dataclass(frozen=True)
class Block:
    """One layer's part of one pass. Both sides are residuals × terms × width."""

    start: int
    outputs: Tensor
    inputs: Tensor

    @property
    def stop(self) -> int:
        return self.start + len(self.outputs)

    @property
    def terms(self) -> int:
        return self.outputs.shape[1]


@dataclass(frozen=True)
class FactoredJacobian:
    """J as blocks of rank-one terms, in the order of the passes: row i is residual `order[i]`.

    It may hold only a sample of the rows, each weighted so that JᵀJ is right on average.
    """

    layout: Layout
    blocks: list[list[Block]]
    # The columns of the unstructured parameters, and their places in the flat vector.
    unstructured: Tensor
    unstructured_index: Tensor
    order: Tensor
    weights: Tensor | None = None

    @classmethod
    def build(
        cls,
        linear: Linearization,
        records: Sequence[LayerRecord],
        layout: Layout,
        passes: Sequence[Pass],
        share: float,
        batch_size: int,
    ) -> "FactoredJacobian":
        owners = [(number, record) for number, record in enumerate(records) for _ in record.uses]
        uses, start = all_uses(records), 0
        blocks: list[list[Block]] = [[] for _ in records]
        samples = [_sample_of(group.index, share) for group in passes]
        for group, (kept, weight) in zip(passes, samples, strict=True):
            count = len(group.index)
            sides: dict[int, list[tuple[Tensor, Tensor]]] = {}
            reached = [uses[number] for number in group.tables]
            arrived = send_pass(linear, group.outer, group.index, weight, reached)
            for (number, table), delivered in zip(group.tables.items(), arrived, strict=True):
                if delivered is not None:
                    layer, record = owners[number]
                    found = record.dense_rows(uses[number], delivered, linear.flat.dtype)
                    outputs, inputs = table.arrange(*found, count)
                    sides.setdefault(layer, []).append((outputs[kept], inputs[kept]))
            del arrived
            for layer in list(sides):
                joined = zip(*merged(sides.pop(layer)), strict=True)
                blocks[layer].append(Block(start, *(torch.cat(side, dim=1) for side in joined)))
            start += len(group.index[kept])
        offsets = [0, *accumulate(linear.sizes)]
        rows = [
            offsets[group.outer] + group.index[kept]
            for group, (kept, _) in zip(passes, samples, strict=True)
        ]
        order = torch.cat(rows)
        index, weights = layout.unstructured_index(order.device), None
        unstructured = _unstructured_columns(linear, index, batch_size)[order]
        if len(order) < linear.size:
            pairs = zip(rows, samples, strict=True)
            weights = torch.cat(
                [unstructured.new_full(own.shape, weight) for own, (_, weight) in pairs]
            )
            unstructured *= weights[:, None]
        return cls(layout, blocks, unstructured, index, order, weights)

    def own_rows(self, residuals: Tensor) -> Tensor:
        """A vector of all the residuals, as this Jacobian's rows have them."""
        rows = residuals[self.order]
        return (rows if self.weights is None else rows * self.weights).to(self.unstructured.dtype)

    def to(self, dtype: torch.dtype) -> "FactoredJacobian":
        blocks = [
            [Block(b.start, b.outputs.to(dtype), b.inputs.to(dtype)) for b in layer]
            for layer in self.blocks
        ]
        return replace(self, blocks=blocks, unstructured=self.unstructured.to(dtype))

    def times(self, coordinates: Coordinates) -> "FactoredJacobian":
        """JW, the Jacobian with respect to these coordinates."""
        if coordinates.units is not None:
            return self._in_units(coordinates.units).times(replace(coordinates, units=None))
        sides = zip(coordinates.factors[::2], coordinates.factors[1::2], strict=True)
        blocks = [
            [Block(b.start, _rotated(b.outputs, left), _rotated(b.inputs, right)) for b in layer]
            for layer, (left, right) in zip(self.blocks, sides, strict=True)
        ]
        layout = coordinates.layout
        return replace(
            self,
            layout=layout,
            blocks=blocks,
            unstructured_index=layout.unstructured_index(self.order.device),
        )

    def _in_units(self, units: Tensor) -> "FactoredJacobian":
        blocks = [
            [replace(b, outputs=(b.outputs * layer.take(units)[:, 0]).to(b.outputs)) for b in own]
            if layer.is_vector
            else own
            for layer, own in zip(self.layout.layers, self.blocks, strict=True)
        ]
        unstructured = (self.unstructured * units[self.unstructured_index]).to(self.unstructured)
        return replace(self, blocks=blocks, unstructured=unstructured)

    def push(self, vector: Tensor) -> Tensor:
        """J·vector."""
        image = self.unstructured @ vector[self.unstructured_index]
        for layer, blocks in zip(self.layout.layers, self.blocks, strict=True):
            matrix = layer.take(vector)
            for b in blocks:
                if layer.outputs > layer.columns:
                    entries = (b.outputs @ matrix).mul_(b.inputs)
                else:
                    entries = (b.inputs @ matrix.T).mul_(b.outputs)
                image[b.start : b.stop] += entries.flatten(1).sum(1)
        return image

    def pull(self, residuals: Tensor) -> Tensor:
        """Jᵀ·residuals."""
        vector = residuals.new_zeros(self.layout.size)
        vector[self.unstructured_index] = residuals @ self.unstructured
        for layer, blocks in zip(self.layout.layers, self.blocks, strict=True):
            total = residuals.new_zeros((layer.outputs, layer.columns))
            for b in blocks:
                weights = residuals[b.start : b.stop, None, None]
                outputs, inputs = b.outputs, b.inputs
                if layer.outputs > layer.columns:
                    inputs = inputs * weights
                else:
                    outputs = outputs * weights
                total.addmm_(outputs.flatten(0, 1).T, inputs.flatten(0, 1))
            layer.put(vector, total)
        return vector


def kept_rows(count: int, share: float) -> int:
    return min(max(round(share * count), _LEAST_SAMPLE), count)


def _sample_of(index: Tensor, share: float) -> tuple[Tensor | slice, float]:
    """The rows of a pass to keep, and their weight. A stride could line up with a grid."""
    if (kept := kept_rows(len(index), share)) == len(index):
        return slice(None), 1.0
    draws = probe_like(index.to(torch.float32))
    return draws.topk(kept, sorted=False).indices.sort().values, math.sqrt(len(index) / kept)


def _rotated(rows: Tensor, factor: Factor) -> Tensor:
    return factor.into(rows.flatten(0, 1)).unflatten(0, rows.shape[:2])


def _unstructured_columns(linear: Linearization, index: Tensor, batch_size: int) -> Tensor:
    """One product for each column, or for each row if those are fewer."""
    if not len(index):
        return linear.zeros().new_empty((linear.size, 0))
    if linear.size <= len(index):
        rows = torch.arange(linear.size, device=index.device)
        return images_of(lambda unit: linear.pull(unit)[index], linear.zeros(), rows, batch_size)
    return images_of(linear.push, linear.flat.zeros(), index, batch_size).T


def images_of(product: Product, zeros: Tensor, positions: Tensor, batch_size: int) -> Tensor:
    """The products with the unit vectors at these positions, as rows."""
    images = []
    # The first is made alone, since it builds a graph that the others reuse.
    for batch in (positions[:1], *positions[1:].split(batch_size)):
        units = zeros.new_zeros((len(batch), len(zeros))).scatter_(1, batch[:, None], 1)
        vectorized = vectorized_product(product, units) if len(batch) > 1 else None
        images += [product(unit)[None] for unit in units] if vectorized is None else [vectorized]
    return torch.cat(images)
