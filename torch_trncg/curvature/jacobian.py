"""The whole Jacobian in factored form: a residual's row in a layer is Σ over slots of u·vᵀ."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import torch
from torch import Tensor

from ..linalg.dense import add_gram
from ..linalg.workspace import Workspace
from .layout import Layer, Layout
from .linearization import Linearization
from .row_map import Pass, all_uses, send_pass
from .taps import Tap

# Rows of J are formed this many entries at a time, which also keeps them in cache.
PANEL_ENTRIES = 2**19
# Two products and an entrywise one make a slot pair's term: about this much worse than its flops.
_HADAMARD_OVERHEAD = 24
_HADAMARD_ROWS = 192


@dataclass(frozen=True)
class Block:
    """One layer's part of one pass. Both sides are residuals × slots × width."""

    start: int
    outputs: Tensor
    inputs: Tensor

    @property
    def stop(self) -> int:
        return self.start + len(self.outputs)

    @property
    def slots(self) -> int:
        return self.outputs.shape[1]


@dataclass(frozen=True)
class FactoredJacobian:
    """Its rows are in the order of the passes: row i is residual `order[i]`."""

    layout: Layout
    blocks: list[list[Block]]
    # The columns of the loose parameters, and their places in the flat vector.
    loose: Tensor
    loose_index: Tensor
    order: Tensor

    @classmethod
    def build(
        cls, linear: Linearization, taps: Sequence[Tap], layout: Layout, passes: Sequence[Pass]
    ) -> "FactoredJacobian":
        owners = [(number, tap) for number, tap in enumerate(taps) for _ in tap.uses]
        uses, start = all_uses(taps), 0
        blocks: list[list[Block]] = [[] for _ in taps]
        for group in passes:
            count = len(group.index)
            sides: dict[int, list[tuple[Tensor, Tensor]]] = {}
            reached = [uses[number] for number in group.slots]
            arrived = send_pass(linear, group.head, group.index, 1.0, reached)
            for (number, slots), delivered in zip(group.slots.items(), arrived, strict=True):
                if delivered is not None:
                    layer, tap = owners[number]
                    rows = tap.dense_rows(uses[number], delivered, linear.flat.dtype)
                    sides.setdefault(layer, []).append(slots.arrange(*rows, count))
            for layer, pairs in sides.items():
                outputs, inputs = (torch.cat(side, dim=1) for side in zip(*pairs, strict=True))
                blocks[layer].append(Block(start, outputs, inputs))
            start += count
        offsets = [0, *accumulate(linear.sizes)]
        order = torch.cat([offsets[group.head] + group.index for group in passes])
        index = layout.loose_index(order.device)
        return cls(layout, blocks, _loose_columns(linear, index)[order], index, order)

    def to(self, dtype: torch.dtype) -> "FactoredJacobian":
        blocks = [
            [Block(b.start, b.outputs.to(dtype), b.inputs.to(dtype)) for b in layer]
            for layer in self.blocks
        ]
        return replace(self, blocks=blocks, loose=self.loose.to(dtype))

    def push(self, vector: Tensor) -> Tensor:
        """J·vector."""
        image = self.loose @ vector[self.loose_index]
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
        vector[self.loose_index] = residuals @ self.loose
        for layer, blocks in zip(self.layout.layers, self.blocks, strict=True):
            total = residuals.new_zeros((layer.outputs, layer.columns))
            for b in blocks:
                weights, outputs, inputs = (
                    residuals[b.start : b.stop, None, None],
                    b.outputs,
                    b.inputs,
                )
                if layer.outputs > layer.columns:
                    inputs = inputs * weights
                else:
                    outputs = outputs * weights
                total.addmm_(outputs.flatten(0, 1).T, inputs.flatten(0, 1))
            layer.put(vector, total)
        return vector

    def add_normal_matrix(self, total: Tensor, weight: float, workspace: Workspace) -> None:
        """total += weight·JᵀJ, upper triangle, with the parameters in the layout's order."""
        count = len(self.order)
        height = -(-count // math.ceil(count * len(total) / max(PANEL_ENTRIES, len(total))))
        for start in range(0, count, height):
            panel = self._panel(range(len(self.blocks)), start, start + height, workspace)
            add_gram(total, panel.T, weight)

    def kernel_matrix(self, workspace: Workspace) -> Tensor:
        """JJᵀ, upper triangle."""
        count = len(self.order)
        total = workspace.array("matrix", (count, count), self.loose).zero_()
        formed = []
        for number, (layer, blocks) in enumerate(zip(self.layout.layers, self.blocks, strict=True)):
            slots = sum(b.slots * len(b.outputs) for b in blocks) / count
            if hadamard_cost(layer, slots) < layer.size:
                _add_hadamard(total, blocks)
            else:
                formed.append(number)
        add_gram(total, self._panel(formed, 0, count, workspace))
        return total

    def _panel(self, layers: Sequence[int], start: int, stop: int, workspace: Workspace) -> Tensor:
        """Rows start to stop of J, in the columns of these layers and of the loose parameters."""
        loose = self.loose[start:stop]
        edges = [0, *accumulate(self.layout.layers[number].size for number in layers)]
        panel = workspace.array("panel", (len(loose), edges[-1] + loose.shape[1]), loose)
        panel[:, edges[-1] :] = loose
        for number, left, right in zip(layers, edges, edges[1:], strict=False):
            if sum(len(b.outputs) for b in self.blocks[number]) < len(self.order):
                panel[:, left:right] = 0
            for b in self.blocks[number]:
                for low, high in _pieces(max(start, b.start), min(stop, b.stop), right - left):
                    rows = slice(low - b.start, high - b.start)
                    entries = torch.bmm(b.outputs[rows].mT, b.inputs[rows])
                    panel[low - start : high - start, left:right] = entries.flatten(1)
        return panel


def hadamard_cost(layer: Layer, slots: float) -> float:
    """Flops for each entry of JJᵀ without forming J. Forming it costs `layer.size`."""
    return slots**2 * (layer.outputs + layer.columns + _HADAMARD_OVERHEAD) * 1.5


def _pieces(start: int, stop: int, width: int) -> Iterator[tuple[int, int]]:
    height = max(PANEL_ENTRIES // 8 // width, 1)
    return ((low, min(low + height, stop)) for low in range(start, stop, height))


def _add_hadamard(total: Tensor, blocks: Sequence[Block]) -> None:
    """One layer's JJᵀ as the sum over pairs of slots of (UU′ᵀ)∘(VV′ᵀ), a band at a time."""
    for position, first in enumerate(blocks):
        for low in range(0, len(first.outputs), _HADAMARD_ROWS):
            outputs = first.outputs[low : low + _HADAMARD_ROWS]
            inputs = first.inputs[low : low + _HADAMARD_ROWS]
            band = total[first.start + low : first.start + low + len(outputs)]
            for second in blocks[position:]:
                skip = low if second is first else 0
                target = band[:, second.start + skip : second.stop]
                for j in range(second.slots):
                    right = second.outputs[skip:, j].T, second.inputs[skip:, j].T
                    for k in range(first.slots):
                        target.addcmul_(outputs[:, k] @ right[0], inputs[:, k] @ right[1])


def _loose_columns(linear: Linearization, index: Tensor) -> Tensor:
    """One product for each column, or for each row if those are fewer."""
    columns = linear.zeros().new_empty((linear.size, len(index)))
    if linear.size <= len(index):
        for row in range(linear.size):
            unit = linear.zeros()
            unit[row] = 1
            columns[row] = linear.pull(unit)[index]
    else:
        for column, position in enumerate(index.tolist()):
            unit = linear.flat.zeros()
            unit[position] = 1
            columns[:, column] = linear.push(unit)
    return columns
