"""The eigenbases of SOAP (Vyas et al., 2024), for all arrays of one shape at once."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .arrays import Shape

# What is left of a moment when the next gradient is added. Its scale does not matter.
_MOMENT_DECAY = 0.95


class Stack:
    """Arrays of one shape, which lie one after another at the same place of each flat buffer.

    Their rotated axes come last. A product rotates the last axis and moves it to the front, so no
    rotation copies its operand. The products alternate between two buffers.
    """

    def __init__(
        self, count: int, shape: Shape, axes: Sequence[int], offset: int, buffers: Sequence[Tensor]
    ) -> None:
        self.count, self._offset, self.size = count, offset, count * math.prod(shape)
        self._order = [*(axis for axis in range(len(shape)) if axis not in axes), *axes]
        self._shape = [shape[axis] for axis in self._order]
        # From here on, everything is in the order of the products: the last axis first.
        self.axes = list(reversed(axes))
        lengths = [shape[axis] for axis in self.axes]
        self.moments = [buffers[0].new_zeros((count, n, n)) for n in lengths]
        self.bases = [torch.diag_embed(buffers[0].new_ones((count, n))) for n in lengths]
        parts = [self.part(buffers[number % 2]) for number in range(len(axes) + 1)]
        hops = list(zip(lengths, parts, parts[1:], strict=False))
        self._forward = [(a.view(count, -1, n).mT, b.view(count, n, -1)) for n, a, b in hops]
        self._backward = [(b.view(count, n, -1).mT, a.view(count, -1, n)) for n, a, b in hops][::-1]
        # After an odd number of products the result is in the second buffer.
        self._copies = [(parts[0], parts[1])] if len(axes) % 2 else []
        self._transposes = [basis.mT for basis in self.bases]

    def part(self, buffer: Tensor) -> Tensor:
        """This stack's part of a flat buffer, with a row for each array."""
        return buffer[self._offset : self._offset + self.size].view(self.count, -1)

    def arrays(self, buffer: Tensor) -> Tensor:
        """The same part, with each array's axes in their own order."""
        places = [1 + self._order.index(axis) for axis in range(len(self._order))]
        return self.part(buffer).view(self.count, *self._shape).permute(0, *places)

    def rotate(self, *, observes: bool) -> None:
        """Take the gradient in the first buffer into the bases, and add it to the moments."""
        for (rows, target), inverse, moment in zip(
            self._forward, self._transposes, self.moments, strict=True
        ):
            if observes:
                # Rotating the other axes leaves the moment along this one as it is.
                moment.baddbmm_(rows, rows.mT, beta=_MOMENT_DECAY)
            torch.bmm(inverse, rows, out=target)
        for first, second in self._copies:
            first.copy_(second)

    def rotate_back(self) -> None:
        """Take the direction in the first buffer out of the bases."""
        for first, second in self._copies:
            second.copy_(first)
        for (rows, target), inverse in zip(self._backward, self._transposes[::-1], strict=True):
            torch.bmm(rows, inverse, out=target)

    def refresh(self, mean: Tensor, square: Tensor) -> None:
        """Bring the bases nearer to the moments' eigenvectors, and move Adam's means to them."""
        before = 1
        for moment, basis in zip(self.moments[::-1], self.bases[::-1], strict=True):
            new = _iterated(moment, basis)
            overlap, length = torch.bmm(new.mT, basis), basis.shape[1]
            basis.copy_(new)
            for buffer, change in ((mean, overlap), (square, overlap.square())):
                _multiply_along(self.part(buffer).view(self.count, before, length, -1), change)
            before *= length


def _iterated(moments: Tensor, bases: Tensor) -> Tensor:
    """A step of subspace iteration. Unlike `eigh`, QR never makes the host wait for the device."""
    images = torch.bmm(moments, bases)
    order = torch.linalg.vector_norm(images, dim=1, keepdim=True).argsort(descending=True)
    return torch.linalg.qr(images.gather(2, order.expand_as(images))).Q


def _multiply_along(arrays: Tensor, matrices: Tensor) -> None:
    """Multiply the third axis of each array by its matrix, in place."""
    rows = arrays.transpose(1, 2)
    rows.copy_(torch.bmm(matrices, rows.flatten(2)).view(rows.shape))
