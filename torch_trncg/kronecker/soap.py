"""Adam in the eigenbases of each tensor's gradient moments: SOAP, of Vyas et al. (2024).

It needs only gradients, so it serves any operation and any loss.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor

from ..budget import CALL, ENTRY
from ..graph.gradient_cost import factorization_flops

Shape = tuple[int, ...]

# The weights of a new gradient in the running means of itself, its square and its moments.
_MEAN, _SQUARE, _MOMENT = 0.04, 0.05, 0.05
# The updates between eigendecompositions.
_REFRESH = 20
# A kernel's axes are joined with its inputs while together they are no wider than this.
_JOINED = 256
# Flops that the rotations may take beyond those of a gradient: a few milliseconds.
_FREE_FLOPS = 5e8
# A moment, its basis, their replacements and LAPACK's workspace.
_COPIES = 6


class Stacks:
    """The parameters as stacks of arrays of one shape, so that one call rotates many of them."""

    def __init__(self, shapes: Sequence[Shape], widest: int, device: torch.device) -> None:
        by_shape: dict[Shape, list[Tensor]] = {}
        for array in _arrays(shapes):
            by_shape.setdefault(tuple(array.shape), []).append(array)
        self.shapes = [(len(arrays), *shape) for shape, arrays in by_shape.items()]
        self.sizes, self._widest = list(map(math.prod, self.shapes)), widest
        order = torch.cat([a.reshape(-1) for arrays in by_shape.values() for a in arrays])
        places = torch.empty_like(order).scatter_(0, order.long(), _count(len(order)))
        # Each stacked entry's place in the flat vector, and the inverse of that.
        self.order, self.places = order.to(device), places.to(device)

    @property
    def axes(self) -> list[tuple[int, int, int]]:
        """For each axis that is rotated: its stack's arrays, its length and its stack's entries."""
        return [(s[0], n, math.prod(s)) for s in self.shapes for n in s[1:] if self._rotates(n)]

    @property
    def flops(self) -> float:
        """The flops of one update."""
        return 20 * (CALL + ENTRY * len(self.order) / 4) + sum(
            4 * CALL + 5 * entries * n + 2 * count * factorization_flops(n) / _REFRESH
            for count, n, entries in self.axes
        )

    def rotated(
        self, vector: Tensor, bases: Sequence[Tensor], unfoldings: list[Tensor] | None = None
    ) -> Tensor:
        """Each product moves its axis to the end, so that after the last all are back in order.

        `unfoldings` receives each stack as matrices whose rows lie along one rotated axis.
        """
        remaining, parts = iter(bases), []
        for stack, (count, *lengths) in zip(vector.split(self.sizes), self.shapes, strict=True):
            for length in lengths:
                matrices = stack.reshape(count, length, -1)
                stack = matrices.mT
                if self._rotates(length):
                    stack = torch.bmm(stack, next(remaining))
                    if unfoldings is not None:
                        unfoldings.append(matrices)
            parts.append(stack.reshape(-1))
        return torch.cat(parts)

    def _rotates(self, length: int) -> bool:
        return 1 < length <= self._widest


stacks_of = lru_cache(maxsize=2)(Stacks)


def widest_axis(shapes: tuple[Shape, ...], like: Tensor, gradient_flops: float, memory: int) -> int:
    """The longest axis that is rotated, within the memory and about the flops of a gradient."""
    for widest in (1024 >> halvings for halvings in range(11)):
        stacks = stacks_of(shapes, widest, like.device)
        size = _COPIES * like.itemsize * sum(count * n * n for count, n, _ in stacks.axes)
        rotations = stacks.flops - 5 * ENTRY * len(like)
        if size <= memory and rotations <= gradient_flops + _FREE_FLOPS:
            break
    return widest


@dataclass(frozen=True)
class Soap:
    count: int
    # Of the gradient and its square, in the bases.
    mean: Tensor
    square: Tensor
    # For each rotated axis.
    moments: tuple[Tensor, ...]
    bases: tuple[Tensor, ...]

    @classmethod
    def start(cls, stacks: Stacks, like: Tensor) -> "Soap":
        moments = tuple(like.new_zeros((count, n, n)) for count, n, _ in stacks.axes)
        bases = tuple(moment + _identity(moment) for moment in moments)
        return cls(0, torch.zeros_like(like), torch.zeros_like(like), moments, bases)

    def step(self, stacks: Stacks, gradient: Tensor) -> tuple["Soap", Tensor]:
        """The next state, and a direction of ascent whose entries are at most about 1."""
        count, moments = self.count + 1, self.moments
        unfoldings: list[Tensor] = []
        rotated = stacks.rotated(gradient.index_select(0, stacks.order), self.bases, unfoldings)
        if count % 2 == 0 or count < _REFRESH:
            # Rotating the other axes leaves the moment along this one as it is.
            weight = max(_MOMENT, 1 / count)
            moments = tuple(
                torch.baddbmm(moment, rows, rows.mT, beta=1 - weight, alpha=weight)
                for moment, rows in zip(moments, unfoldings, strict=True)
            )
        mean = self.mean.lerp(rotated, max(_MEAN, 1 / count))
        square = self.square.lerp(rotated.square(), max(_SQUARE, 1 / count))
        # Nesterov's momentum, as in Dozat (2016).
        scaled = mean.lerp(rotated, _MEAN).div_(square.sqrt().clamp_(min=_least_root(square)))
        direction = stacks.rotated(scaled, [basis.mT for basis in self.bases])
        state = Soap(count, mean, square, moments, self.bases)
        if count % _REFRESH == 0 or count in (1, 2, 4, 8):
            state = state._in_new_bases(stacks)
        return state, direction.index_select(0, stacks.places)

    def _in_new_bases(self, stacks: Stacks) -> "Soap":
        bases = tuple(map(_eigenvectors, self.moments))
        changes = [old.mT @ new for old, new in zip(self.bases, bases, strict=True)]
        square = stacks.rotated(self.square, [change.square() for change in changes])
        return replace(self, mean=stacks.rotated(self.mean, changes), square=square, bases=bases)


def _arrays(shapes: Sequence[Shape]) -> list[Tensor]:
    """Places in the flat vector. A vector that follows a matrix of as many rows is its bias."""
    sizes, takes_bias = list(map(math.prod, shapes)), False
    arrays: list[Tensor] = []
    for places, shape in zip(_count(sum(sizes)).split(sizes), shapes, strict=True):
        array = places.view([length for length in shape if length != 1] if shape[2:] else shape)
        if array.dim() > 2:
            array = array.flatten(1 if math.prod(array.shape[1:]) <= _JOINED else 2)
        if takes_bias and shape == arrays[-1].shape[:1]:
            arrays[-1] = torch.cat([arrays[-1], array[:, None]], 1)
        elif array.numel():
            arrays.append(array)
        takes_bias = array.dim() == 2 and array.numel() > 0
    return arrays


def _eigenvectors(moments: Tensor) -> Tensor:
    """Dead units give exact zeros and denormals, on which LAPACK is slow or fails to converge."""
    largest = moments.diagonal(dim1=1, dim2=2).amax(1)[:, None, None]
    scaled = (moments / largest).nan_to_num_(0.0, 0.0, 0.0)
    return torch.linalg.eigh(scaled + torch.finfo(torch.float32).eps * _identity(moments))[1]


def _least_root(square: Tensor) -> float:
    return math.sqrt(torch.finfo(square.dtype).tiny)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _count(size: int) -> Tensor:
    return torch.arange(size, dtype=torch.int32, device="cpu")
