"""The limited-memory inverse Hessian of Liu and Nocedal (1989).

Its two loops are two triangular solves, as in Byrd, Nocedal and Schnabel (1994), so a product takes
a few calls however long the history is.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .vectors import Product, inner, widen

# Pairs are stored in blocks of at least these rows and entries, so that adding one copies few.
_BLOCK_ROWS, _BLOCK_ENTRIES = 8, 2**16


@dataclass(frozen=True)
class History:
    """Steps S and their changes in gradient Y, oldest first, with the upper triangle of SYᵀ."""

    steps: tuple[Tensor, ...] = ()
    changes: tuple[Tensor, ...] = ()
    triangle: Tensor | None = None

    @classmethod
    def of(cls, steps: Sequence[Tensor], changes: Sequence[Tensor]) -> "History":
        history = cls()
        for step, change in zip(steps, changes, strict=True):
            history = history.extended(step, change, len(steps))
        return history

    def __len__(self) -> int:
        return 0 if self.triangle is None else len(self.triangle)

    @property
    def size(self) -> Tensor:
        """The multiple of I that fits the last pair, from which the inverse usually starts."""
        step, change = self.steps[-1][-1], self.changes[-1][-1]
        return inner(step, change) / inner(change, change)

    def matrix(self) -> Tensor:
        """The whole inverse Hessian, starting from `size` times I, in float64."""
        assert self.triangle is not None
        steps, changes = (widen(torch.cat(blocks)) for blocks in (self.steps, self.changes))
        weights = torch.linalg.solve_triangular(self.triangle, steps, upper=True)
        middle = self.size * (changes @ changes.T) + self.triangle.diagonal().diag()
        half = weights.T @ (middle @ weights / 2 - self.size * changes)
        matrix = half + half.T
        matrix.diagonal().add_(self.size)
        return matrix

    def extended(self, step: Tensor, change: Tensor, most: int) -> "History":
        """The history with this pair added, at unit length so that no product overflows."""
        length = inner(step, step).sqrt()
        step, change = step / length, change / length
        steps, changes = _appended(self.steps, step, most), _appended(self.changes, change, most)
        column = widen(_times(steps, change))
        count = len(column)
        triangle = column.new_zeros((count, count))
        triangle[:, -1] = column
        if self.triangle is not None and count > 1:
            triangle[:-1, :-1] = self.triangle[1 - count :, 1 - count :]
        return History(steps, changes, triangle)

    def inverse_product(self, first: Product, vector: Tensor) -> Tensor:
        """The matrix `first`, after a BFGS update with each pair in turn, times the vector."""
        if (triangle := self.triangle) is None:
            return first(vector)
        along = widen(_times(self.steps, vector))[:, None]
        weights = torch.linalg.solve_triangular(triangle, along, upper=True)[:, 0]
        image = first(_plus(vector, self.changes, -weights))
        rest = (triangle.diagonal() * weights - _times(self.changes, image))[:, None]
        weights = torch.linalg.solve_triangular(triangle.T, rest, upper=False)[:, 0]
        return _plus(image, self.steps, weights)


def _appended(blocks: tuple[Tensor, ...], row: Tensor, most: int) -> tuple[Tensor, ...]:
    for _ in range(sum(map(len, blocks)) - most + 1):
        blocks = (blocks[0][1:], *blocks[1:]) if len(blocks[0]) > 1 else blocks[1:]
    if blocks and (len(blocks[-1]) < _BLOCK_ROWS or blocks[-1].numel() < _BLOCK_ENTRIES):
        return (*blocks[:-1], torch.cat([blocks[-1], row[None]]))
    return (*blocks, row[None])


def _times(blocks: Sequence[Tensor], vector: Tensor) -> Tensor:
    parts = [torch.mv(block, vector) for block in blocks]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _plus(vector: Tensor, blocks: Sequence[Tensor], weights: Tensor) -> Tensor:
    parts = weights.to(vector.dtype).split([len(block) for block in blocks])
    for block, part in zip(blocks, parts, strict=True):
        vector = torch.addmv(vector, block.T, part)
    return vector
