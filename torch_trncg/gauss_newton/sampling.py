"""A sample of the rows that enter and leave each layer, to estimate its Kronecker factors from."""

import torch
from torch import Tensor

from ..graph.nodes import Edge
from ..graph.row_map import all_uses
from ..kronecker.moments import RowSample
from .jacobian import Block
from .jacobian_source import JacobianSource

# A factor is estimated from about this many rows for each of its columns, and from no fewer rows
# than `_LEAST_ROWS`.
_ROWS_PER_COLUMN, _LEAST_ROWS = 4, 2048
_APART = 1e3


def sample_rows(
    source: JacobianSource, generator: torch.Generator, diagonal: Tensor
) -> list[list[RowSample]]:
    """A sample of each layer's rows. It also fills in G's diagonal outside the layers."""
    if not source.cheap:
        known, rows = source.known, []
        if source.records or not known:
            rows = _from_random_signs(source, generator, diagonal)
        if known:
            diagonal[known.unstructured_index] = known.unstructured.square().sum(0).to(diagonal)
        return rows
    jacobian = source.in_dtype(diagonal.dtype)
    diagonal[jacobian.unstructured_index] = jacobian.unstructured.square().sum(0)
    return [[_from_block(block) for block in blocks] for blocks in jacobian.blocks]


def _from_block(block: Block) -> RowSample:
    count, wanted = len(block.outputs), _wanted(block.outputs.shape[2], block.inputs.shape[2])
    stride = max(round(count * block.terms / wanted), 1)
    outputs, inputs = block.outputs[::stride], block.inputs[::stride]
    return outputs, inputs, count / max(len(outputs), 1)


def _from_random_signs(
    source: JacobianSource, generator: torch.Generator, diagonal: Tensor
) -> list[list[RowSample]]:
    """Each layer's rows from one backward pass, with a random sign on each residual."""
    linear, flat = source.linear, source.linear.flat
    signs = linear.zeros().bernoulli_(generator=generator).mul_(2).sub_(1)
    unstructured = [flat.offsets.index(stop) - 1 for _, stop in source.layout.unstructured]
    targets: list[Tensor | Edge] = [
        *(use.edge for use in all_uses(source.records)),
        *(flat.parameters[number] for number in unstructured),
    ]
    arrived = iter(linear.send(linear.seeds(signs), targets))
    rows: list[list[RowSample]] = []
    for record in source.records:
        rows.append([])
        for use, delivered in zip(record.uses, arrived, strict=False):
            if delivered is not None:
                outputs, inputs = record.sample_rows(use, delivered, _wanted(*use.shape))
                rows[-1].append((outputs[:, None], inputs[:, None], use.count / len(inputs)))
    for number, piece in zip(unstructured, arrived, strict=True):
        if piece is not None:
            diagonal[flat.span(number)] = _smoothed(
                flat.flattened(piece, flat.sizes[number]).square()
            )
    return rows


def _smoothed(squares: Tensor) -> Tensor:
    """The squares replaced by their mean, since each is noisy. Far outliers keep their own."""
    typical = squares.masked_fill(squares == 0, torch.nan).nanmedian()
    apart = (squares > _APART * typical) | ((squares > 0) & (squares < typical / _APART**2))
    return torch.where(apart, squares, squares.masked_fill(apart, torch.nan).nanmean())


def _wanted(outputs: int, inputs: int) -> int:
    return max(_ROWS_PER_COLUMN * min(max(outputs, inputs), 1024), _LEAST_ROWS)
