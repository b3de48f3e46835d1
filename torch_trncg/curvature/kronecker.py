"""A preconditioner of Kronecker factors, after Martens and Grosse (2015)."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from .layout import Layout
from .moments import block_count

# Past this width, diagonalising a factor costs more than its extra coupling saves.
_WIDEST_BLOCK = 1100
# A factor's moment, its basis, their replacements and LAPACK's workspace.
_COPIES = 6


@dataclass(frozen=True)
class Factor:
    """One side of one layer, at unit trace, as a stack of diagonal blocks in their eigenbases."""

    basis: Tensor
    values: Tensor

    @classmethod
    def of(cls, moment: Tensor, size: int) -> "Factor":
        width = moment.shape[1]
        identity = torch.eye(width, dtype=moment.dtype, device=moment.device)
        trace = moment.diagonal(dim1=1, dim2=2).sum()
        if not 0 < float(trace) < torch.inf:
            return cls(identity.expand_as(moment), torch.full_like(moment[:, 0], 1 / size).view(-1))
        if width == 1:
            return cls(torch.ones_like(moment), moment.view(-1) / trace)
        # Dead units give exact zeros and denormals, on which LAPACK is slow or fails to converge.
        floor = torch.finfo(moment.dtype).eps / size
        values, basis = torch.linalg.eigh(moment / trace + floor * identity)
        return cls(basis, values.reshape(-1).clamp(min=floor))

    def into(self, matrix: Tensor) -> Tensor:
        """Rotate the rows of a matrix into the eigenbasis, padding them to whole blocks."""
        count, width, _ = self.basis.shape
        if count == 1 or width == 1:
            return matrix if width == 1 else matrix @ self.basis[0]
        padded = functional.pad(matrix, (0, count * width - matrix.shape[1]))
        return (
            (padded.unflatten(1, (count, width)).transpose(0, 1) @ self.basis)
            .transpose(0, 1)
            .flatten(1)
        )

    def out_of(self, matrix: Tensor, size: int) -> Tensor:
        return Factor(self.basis.mT, self.values).into(matrix)[:, :size]


def factor_sizes(layout: Layout) -> list[int]:
    """Two for each layer: its output side, then its input side."""
    return [size for layer in layout.layers for size in (layer.outputs, layer.columns)]


def block_widths(layout: Layout, memory_limit: int, itemsize: int) -> list[int]:
    """The widest blocks, down to a diagonal, with which all the factors fit in memory."""
    sizes = factor_sizes(layout)
    diagonal = [flag for layer in layout.layers for flag in (layer.diagonal, False)]
    for halvings in range(_WIDEST_BLOCK.bit_length()):
        widest = _WIDEST_BLOCK >> halvings
        widths = [
            1 if flag else block_count(size, block_count(size, widest))
            for size, flag in zip(sizes, diagonal, strict=True)
        ]
        entries = sum(size * width for size, width in zip(sizes, widths, strict=True))
        if _COPIES * itemsize * entries <= memory_limit:
            break
    return widths


class Preconditioner:
    """(t·B ⊗ A + λI)⁻¹ on each layer, and a diagonal on the other parameters."""

    def __init__(
        self, layout: Layout, factors: Sequence[Factor], traces: Sequence[Tensor], diagonal: Tensor
    ) -> None:
        self._layout, self._factors, self._diagonal = layout, factors, diagonal
        self._spectra = [
            torch.outer(factors[2 * number].values * trace, factors[2 * number + 1].values)
            + diagonal[layer.weight]
            for number, (layer, trace) in enumerate(zip(layout.layers, traces, strict=True))
        ]
        self._traces = traces
        # The mean of G's diagonal.
        self.scale = float(sum(traces, diagonal.sum())) / layout.size

    @property
    def typical_scale(self) -> float:
        """The mean diagonal in the median parameter's layer, which no small, stiff layer sways."""
        layers = zip(self._layout.layers, self._traces, strict=True)
        scales = sorted((float(trace) / layer.size, layer.size) for layer, trace in layers)
        remaining = sum(size for _, size in scales) / 2
        for scale, size in scales:
            remaining -= size
            if remaining <= 0 < scale:
                return scale
        return self.scale

    def solve(self, vector: Tensor, damping: float) -> Tensor:
        covered = sum(layer.size for layer in self._layout.layers) == len(vector)
        solution = torch.empty_like(vector) if covered else vector / (self._diagonal + damping)
        for number, layer in enumerate(self._layout.layers):
            outputs, inputs = self._factors[2 * number : 2 * number + 2]
            rotated = outputs.into(inputs.into(layer.take(vector)).T).T
            scaled = rotated / (self._spectra[number] + damping)
            layer.put(
                solution, inputs.out_of(outputs.out_of(scaled.T, layer.outputs).T, layer.columns)
            )
        return solution
