"""Dense matrices from a factored Jacobian: J itself, JᵀJ, JJᵀ and a sketch of J."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate

import torch
from torch import Tensor

from ..budget import ENTRY
from ..graph.layout import Layer, Layout
from ..kronecker.moments import block_count
from ..linalg.dense import BAND, add_gram
from ..linalg.vectors import probe_like
from ..linalg.workspace import Workspace
from .jacobian import Block, FactoredJacobian

# Rows of J are formed this many entries at a time, which also keeps them in cache.
PANEL_ENTRIES = 2**19
# The most entries that are taken to stay in the largest cache.
CACHED_ENTRIES = 2**22


def formed(jacobian: FactoredJacobian, workspace: Workspace) -> FactoredJacobian:
    """J with all of its entries formed, for a layout whose layers lie in order at the start."""
    entries = _panel(jacobian, range(len(jacobian.blocks)), 0, len(jacobian.order), workspace)
    layout = Layout(jacobian.layout.size, (), ((0, entries.shape[1]),))
    index = layout.unstructured_index(entries.device)
    return FactoredJacobian(layout, [], entries, index, jacobian.order, jacobian.weights)


def add_normal_matrix(
    jacobian: FactoredJacobian, total: Tensor, weight: float, workspace: Workspace
) -> None:
    """total += weight·JᵀJ, upper triangle. The layers' columns come before the others."""
    for panel in panels(jacobian, workspace, PANEL_ENTRIES):
        add_gram(total, panel.T, weight)


def panels(jacobian: FactoredJacobian, workspace: Workspace, entries: int) -> Iterator[Tensor]:
    """J, some rows at a time. Each panel is valid until the next."""
    count, width = len(jacobian.order), jacobian.layout.covered_size
    height = -(-count // math.ceil(count * width / max(entries, width)))
    for start in range(0, count, height):
        yield _panel(jacobian, range(len(jacobian.blocks)), start, start + height, workspace)


def kernel_matrix(jacobian: FactoredJacobian, workspace: Workspace) -> Tensor:
    """JJᵀ, upper triangle."""
    count = len(jacobian.order)
    total = workspace.array("matrix", (count, count), jacobian.unstructured).zero_()
    in_full = []
    for number, (layer, blocks) in enumerate(
        zip(jacobian.layout.layers, jacobian.blocks, strict=True)
    ):
        terms = sum(b.terms * len(b.outputs) for b in blocks) / count
        if hadamard_cost(layer, terms) < layer.size:
            _add_hadamard(total, blocks)
        else:
            in_full.append(number)
    add_gram(total, _panel(jacobian, in_full, 0, count, workspace))
    return total


def sketch_columns(jacobian: FactoredJacobian, height: int) -> Iterator[Tensor]:
    """The sketch SJ, in strips of columns. Row i goes to row i mod height, with a random sign."""
    signs = _signs(jacobian.unstructured)
    for layer, blocks in zip(jacobian.layout.layers, jacobian.blocks, strict=True):
        if not blocks:
            yield jacobian.unstructured.new_zeros((height, layer.size))
            continue
        outputs, inputs = _folded(blocks, signs, height)
        for strip in outputs.split(max(CACHED_ENTRIES // (height * layer.columns), 1), 2):
            yield torch.bmm(strip.mT, inputs).flatten(1)
    yield sketch_of(jacobian.unstructured, height)


def sketch_of(matrix: Tensor, height: int) -> Tensor:
    """The sketch of a dense matrix that has J's rows, with the signs of `sketch_columns`."""
    total = matrix.new_zeros((height, matrix.shape[1]))
    for rows, signs in zip(matrix.split(height), _signs(matrix).split(height), strict=True):
        total[: len(rows)].addcmul_(rows, signs)
    return total


def _signs(matrix: Tensor) -> Tensor:
    return probe_like(matrix.new_empty((len(matrix), 1), dtype=torch.float32)).sign_()


def _panel(
    jacobian: FactoredJacobian, layers: Sequence[int], start: int, stop: int, workspace: Workspace
) -> Tensor:
    """Rows start to stop of J, in the columns of these layers and the unstructured ones."""
    unstructured = jacobian.unstructured[start:stop]
    if not layers:
        return unstructured
    edges = [0, *accumulate(jacobian.layout.layers[number].size for number in layers)]
    panel = workspace.array(
        "panel", (len(unstructured), edges[-1] + unstructured.shape[1]), unstructured
    )
    panel[:, edges[-1] :] = unstructured
    for number, left, right in zip(layers, edges, edges[1:], strict=False):
        if sum(len(b.outputs) for b in jacobian.blocks[number]) < len(jacobian.order):
            panel[:, left:right] = 0
        for b in jacobian.blocks[number]:
            for low, high in _pieces(max(start, b.start), min(stop, b.stop), right - left):
                rows = slice(low - b.start, high - b.start)
                entries = torch.bmm(b.outputs[rows].mT, b.inputs[rows])
                panel[low - start : high - start, left:right] = entries.flatten(1)
    return panel


def hadamard_cost(layer: Layer, terms: float) -> float:
    """Flops for each entry of JJᵀ without forming J. Forming it costs `layer.size`."""
    return terms**2 * (1.5 * (layer.outputs + layer.columns) + ENTRY)


def _folded(blocks: Sequence[Block], signs: Tensor, height: int) -> tuple[Tensor, Tensor]:
    """Both sides, where rows that are equal modulo the height become one, with all of their terms.

    Blocks that lie in the same tile of that height have no row in common, so they share its terms.
    """
    pieces = [
        (b, tile) for b in blocks for tile in range(b.start // height, block_count(b.stop, height))
    ]
    terms = [0] * block_count(len(signs), height)
    for b, tile in pieces:
        terms[tile] = max(terms[tile], b.terms)
    firsts = [0, *accumulate(terms)]
    outputs, inputs = (
        side.new_zeros((height, firsts[-1], side.shape[2]))
        for side in (blocks[0].outputs, blocks[0].inputs)
    )
    for b, tile in pieces:
        low, high = max(b.start, tile * height), min(b.stop, (tile + 1) * height)
        rows = slice(low - b.start, high - b.start)
        own = slice(firsts[tile], firsts[tile] + b.terms)
        place = slice(low - tile * height, high - tile * height), own
        torch.mul(b.outputs[rows], signs[low:high, None], out=outputs[place])
        inputs[place] = b.inputs[rows]
    return outputs, inputs


def _pieces(start: int, stop: int, width: int) -> Iterator[tuple[int, int]]:
    height = max(PANEL_ENTRIES // 8 // width, 1)
    return ((low, min(low + height, stop)) for low in range(start, stop, height))


def _add_hadamard(total: Tensor, blocks: Sequence[Block]) -> None:
    """One layer's JJᵀ as the sum over pairs of terms of (UU′ᵀ)∘(VV′ᵀ), a band at a time."""
    for position, first in enumerate(blocks):
        for low in range(0, len(first.outputs), BAND):
            outputs = first.outputs[low : low + BAND]
            inputs = first.inputs[low : low + BAND]
            band = total[first.start + low : first.start + low + len(outputs)]
            for second in blocks[position:]:
                skip = low if second is first else 0
                target = band[:, second.start + skip : second.stop]
                for j in range(second.terms):
                    right = second.outputs[skip:, j].T, second.inputs[skip:, j].T
                    for k in range(first.terms):
                        target.addcmul_(outputs[:, k] @ right[0], inputs[:, k] @ right[1])
