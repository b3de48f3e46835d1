"""The parameters as arrays of up to three axes, and which of those axes are rotated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..budget import ENTRY

Shape = tuple[int, ...]

# A kernel's axes are joined with its inputs while together they are no wider than this.
_JOINED = 256
# Rotations may always take these flops in a step, which are a few milliseconds on one core.
_FREE_FLOPS = 5e8
# No graph shows what a gradient costs, so it is taken to be that of a batch of this many rows.
_ROWS = 512


@dataclass(frozen=True)
class Array:
    """A tensor, or a matrix with its bias as a last column."""

    parameters: tuple[Tensor, ...]
    shape: Shape

    def views(self, array: Tensor) -> list[Tensor]:
        """Each parameter's part of an array of this shape, in the parameter's own shape."""
        if len(self.parameters) == 1:
            return [array.view(real(self.parameters[0]).shape)]
        return [array[:, :-1].view(real(self.parameters[0]).shape), array[:, -1]]


def real(tensor: Tensor) -> Tensor:
    """A complex tensor as pairs of reals, in the same memory. Any other as it is."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def arrays_of(parameters: Sequence[Tensor]) -> list[Array]:
    """The arrays, in order. A vector is the bias of the matrix before it, if it has its rows."""
    arrays: list[Array] = []
    for parameter in parameters:
        shape = _folded(tuple(real(parameter).shape))
        last = arrays[-1] if arrays else None
        is_matrix = last is not None and len(last.shape) == 2 and len(last.parameters) == 1
        if last and is_matrix and real(parameter).shape == last.shape[:1]:
            arrays[-1] = Array((*last.parameters, parameter), (last.shape[0], last.shape[1] + 1))
        else:
            arrays.append(Array((parameter,), shape))
    return arrays


def widest_axis(arrays: Sequence[Array], weights: int, memory: int) -> int:
    """The longest axis to rotate, within these bytes and a gradient's flops on so many weights."""
    flops, entries, widest = _FREE_FLOPS + 6 * _ROWS * weights, memory / 8, 1
    for length in sorted({n for array in arrays for n in array.shape if n > 1}):
        # An axis holds a moment and a basis.
        entries -= sum(array.shape.count(length) for array in arrays) * 2 * length**2
        if entries < 0 or rotation_flops(arrays, length) > flops:
            break
        widest = length
    return widest


def rotation_flops(arrays: Sequence[Array], widest: int) -> float:
    """For each axis: two products, half of a moment, five passes, and its share of a refresh."""
    axes = [(math.prod(array.shape), n) for array in arrays for n in array.shape if 1 < n <= widest]
    return sum((5 * n + 5 * ENTRY) * entries + n**3 for entries, n in axes)


def _folded(shape: Shape) -> Shape:
    """A kernel as outputs × the rest, or if that is wide as outputs × inputs × the rest."""
    if len(shape) > 2:
        shape = tuple(length for length in shape if length != 1)
    if len(shape) <= 2:
        return shape or (1,)
    kept = 1 if math.prod(shape[1:]) <= _JOINED else 2
    return (*shape[:kept], math.prod(shape[kept:]))
