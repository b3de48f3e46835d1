"""Adam in the eigenbases of each tensor's gradient moments: SOAP, of Vyas et al. (2024).

It needs only gradients, so it serves any operation and any loss.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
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
# Tensors are updated in groups of about this many entries. Their temporaries then stay in cache,
# and are not mapped anew at each allocation, which doubled the time of an update of ResNet-18.
_GROUP = 2**19


class Stacks:
    """Consecutive tensors as stacks of arrays of one shape, so that one call rotates many."""

    def __init__(self, shapes: Sequence[Shape], widest: int, device: torch.device) -> None:
        by_shape: dict[Shape, list[Tensor]] = {}
        for array in _arrays(shapes):
            # The axes that are rotated go last, where a product takes them without a copy.
            axes = sorted(range(array.dim()), key=lambda axis: 1 < array.shape[axis] <= widest)
            by_shape.setdefault((array := array.permute(axes)).shape, []).append(array)
        # For each stack: its arrays, and the lengths of the axes that are rotated.
        self._stacks = [(len(a), [n for n in s if 1 < n <= widest]) for s, a in by_shape.items()]
        self._sizes = [len(arrays) * math.prod(shape) for shape, arrays in by_shape.items()]
        order = torch.cat([a.reshape(-1) for arrays in by_shape.values() for a in arrays])
        self.size, self._order, self._places = len(order), None, None
        if not torch.equal(order, _count(self.size)):
            # Each stacked entry's place in the flat vector, and the inverse of that.
            self._order, self._places = order.to(device), order.argsort().int().to(device)

    @property
    def axes(self) -> list[tuple[int, int, int]]:
        """For each axis that is rotated: its stack's arrays, its length and its stack's entries."""
        stacks = zip(self._stacks, self._sizes, strict=True)
        return [(count, n, size) for (count, lengths), size in stacks for n in lengths[::-1]]

    @property
    def flops(self) -> float:
        """The flops of one update."""
        return 20 * (CALL + ENTRY * self.size / 4) + sum(
            4 * CALL + 5 * entries * n + 2 * count * factorization_flops(n) / _REFRESH
            for count, n, entries in self.axes
        )

    def into(self, vector: Tensor, bases: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """A flat vector in the bases, and for each axis the matrices whose rows lie along it."""
        vector = vector if self._order is None else vector.index_select(0, self._order)
        parts, unfoldings = [], []
        for stack, (count, lengths) in zip(vector.split(self._sizes), self._stacks, strict=True):
            for length in reversed(lengths):
                # Each product moves the last axis to the front.
                unfoldings.append(stack.view(count, -1, length).mT)
                stack = torch.bmm(bases[len(unfoldings) - 1].mT, unfoldings[-1])
            parts.append(stack.view(-1))
        return torch.cat(parts), unfoldings

    def out_of(self, rotated: Tensor, bases: Sequence[Tensor]) -> Tensor:
        """The inverse of `into`."""
        remaining, parts = list(bases), []
        for stack, (count, lengths) in zip(
            rotated.split(self._sizes)[::-1], self._stacks[::-1], strict=True
        ):
            for length in lengths:
                stack = torch.bmm(stack.view(count, length, -1).mT, remaining.pop().mT)
            parts.append(stack.view(-1))
        vector = torch.cat(parts[::-1])
        return vector if self._places is None else vector.index_select(0, self._places)


@lru_cache(maxsize=2)
def groups_of(shapes: tuple[Shape, ...], widest: int, device: torch.device) -> list[Stacks]:
    """The tensors in groups of about `_GROUP` entries. A bias stays with its matrix."""
    groups: list[list[Shape]] = [[]]
    for shape in shapes:
        size, before = math.prod(shape), sum(map(math.prod, groups[-1]))
        if len(shape) > 1 and size and before and before + size > _GROUP:
            groups.append([])
        groups[-1].append(shape)
    return [Stacks(group, widest, device) for group in groups]


def widest_axis(shapes: tuple[Shape, ...], like: Tensor, gradient_flops: float, memory: int) -> int:
    """The longest axis that is rotated, within the memory and about the flops of a gradient."""
    for widest in (1024 >> halvings for halvings in range(11)):
        groups = groups_of(shapes, widest, like.device)
        entries = _COPIES * sum(count * n * n for own in groups for count, n, _ in own.axes)
        rotations = sum(stacks.flops for stacks in groups) - 5 * ENTRY * len(like)
        if like.itemsize * entries <= memory and rotations <= gradient_flops + _FREE_FLOPS:
            break
    return widest


@dataclass(frozen=True)
class Soap:
    """The state of one group."""

    # The running means of the gradient and of its square, in the bases.
    mean: Tensor
    square: Tensor
    # For each rotated axis: the gradient's second moment, and its eigenvectors.
    moments: tuple[Tensor, ...]
    bases: tuple[Tensor, ...]

    @classmethod
    def start(cls, stacks: Stacks, like: Tensor) -> "Soap":
        moments = tuple(like.new_zeros((count, n, n)) for count, n, _ in stacks.axes)
        bases = tuple(moment + _identity(moment) for moment in moments)
        return cls(like.new_zeros(stacks.size), like.new_zeros(stacks.size), moments, bases)

    def step(self, stacks: Stacks, gradient: Tensor, count: int) -> tuple["Soap", Tensor]:
        """The state after update `count`, and a direction of ascent with entries up to about 1."""
        (rotated, unfoldings), moments = stacks.into(gradient, self.bases), self.moments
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
        state = Soap(mean, square, moments, self.bases)
        if count % _REFRESH == 0 or count in (1, 2, 4, 8):
            state = state._in_new_bases(stacks)
        return state, stacks.out_of(scaled, self.bases)

    def _in_new_bases(self, stacks: Stacks) -> "Soap":
        bases = tuple(map(_eigenvectors, self.moments))
        overlaps = [(new.mT @ old).square() for old, new in zip(self.bases, bases, strict=True)]
        square = stacks.into(stacks.out_of(self.square, overlaps), [*map(_identity, bases)])[0]
        mean = stacks.into(stacks.out_of(self.mean, self.bases), bases)[0]
        return Soap(mean, square, self.moments, bases)


def _arrays(shapes: Sequence[Shape]) -> list[Tensor]:
    """Each array's places in the flat vector. A bias is joined to the matrix before it."""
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
    """The eigenvectors, after a shift: LAPACK is slow or fails on the zeros of dead units."""
    largest = moments.diagonal(dim1=1, dim2=2).amax(1)[:, None, None]
    scaled = (moments / largest).nan_to_num_(0.0, 0.0, 0.0)
    return torch.linalg.eigh(scaled + torch.finfo(torch.float32).eps * _identity(moments))[1]


def _least_root(square: Tensor) -> float:
    return math.sqrt(torch.finfo(square.dtype).tiny)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device).expand_as(like)


def _count(size: int) -> Tensor:
    return torch.arange(size, dtype=torch.int32, device="cpu")
