"""The Kronecker factors of a layer's block of G, after Martens and Grosse (2015)."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..graph.gradient_cost import WIDEST_BLOCK
from ..graph.layout import Layout
from .moments import block_count

# A factor's moment, its basis, their replacements, a stretched basis and LAPACK's workspace.
_COPIES = 7


@dataclass(frozen=True)
class Factor:
    """One side of one layer, at unit trace, as a stack of diagonal blocks in their eigenbases."""

    basis: Tensor
    values: Tensor

    @classmethod
    def of(cls, moment: Tensor, size: int) -> "Factor":
        width = moment.shape[1]
        identity = torch.eye(width, dtype=moment.dtype, device=moment.device)
        moment = unit_trace(moment)
        moment = torch.where(moment.any(), moment, identity / size)
        if width == 1:
            return cls(torch.ones_like(moment), moment.view(-1))
        # Dead units give exact zeros and denormals, on which LAPACK is slow or fails to converge.
        floor = torch.finfo(moment.dtype).eps / size
        values, basis = torch.linalg.eigh(moment + floor * identity)
        return cls(basis, values.reshape(-1).clamp(min=floor))

    @classmethod
    def identity(cls, size: int, like: Tensor) -> "Factor":
        return cls(like.new_ones((size, 1, 1)), like.new_full((size,), 1 / size))

    def scaled(self, lengths: Tensor) -> "Factor":
        """The factor with basis vectors of these lengths."""
        return Factor(self.basis * lengths.view(len(self.basis), 1, -1), self.values)

    def leading(self, count: int) -> "Factor":
        """The factor with only its `count` leading directions. It must be one block."""
        return Factor(self.basis[..., -count:].contiguous(), self.values[-count:])

    def into(self, matrix: Tensor) -> Tensor:
        """Rotate the rows of a matrix into the eigenbasis, padding them to whole blocks."""
        count, width, _ = self.basis.shape
        if count == 1 or width == 1:
            return matrix * self.basis.reshape(-1) if width == 1 else matrix @ self.basis[0]
        padded = functional.pad(matrix, (0, count * width - matrix.shape[1]))
        blocks = padded.unflatten(1, (count, width)).transpose(0, 1)
        return (blocks @ self.basis).transpose(0, 1).flatten(1)

    def out_of(self, matrix: Tensor, size: int) -> Tensor:
        return Factor(self.basis.mT, self.values).into(matrix)[:, :size]


def refreshed(
    factors: Sequence[Factor], moments: Sequence[Tensor], due: Sequence[bool], layout: Layout
) -> tuple[Factor, ...]:
    """These factors, with each one that is due made again from its moment."""
    return tuple(
        Factor.of(moments[side], size) if due[side] else factors[side]
        for side, size in enumerate(factor_sizes(layout))
    )


def unit_trace(moment: Tensor) -> Tensor:
    """The moment over its trace, or zero if that is zero or not finite."""
    trace = moment.diagonal(dim1=1, dim2=2).sum()
    return torch.where((trace > 0) & (trace < torch.inf), moment / trace, 0)


def factor_sizes(layout: Layout) -> list[int]:
    """The order of each factor: a layer's output side, then its input side."""
    return [size for layer in layout.layers for size in (layer.outputs, layer.columns)]


def block_widths(layout: Layout, memory_limit: int, itemsize: int) -> list[int]:
    """The widest blocks, down to a diagonal, with which all the factors fit in memory."""
    sizes = factor_sizes(layout)
    diagonal = [flag for layer in layout.layers for flag in (layer.diagonal, False)]
    for halvings in range(WIDEST_BLOCK.bit_length()):
        widest = WIDEST_BLOCK >> halvings
        widths = [
            1 if flag else block_count(size, block_count(size, widest))
            for size, flag in zip(sizes, diagonal, strict=True)
        ]
        entries = sum(size * width for size, width in zip(sizes, widths, strict=True))
        if _COPIES * itemsize * entries <= memory_limit:
            break
    return widths
