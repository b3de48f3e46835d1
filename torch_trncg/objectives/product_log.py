"""The products of an iteration that a limit may cut off.

The next call repeats that iteration from the same state, and so asks for the same products in the
same order. It reads them from the log, and goes on from where the last call stopped.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Request:
    """The product of the named matrix, at the point x, with a vector."""

    matrix: str
    x: Tensor
    vector: Tensor

    def equals(self, other: "Request") -> bool:
        alike = (self.matrix, self.vector.dtype) == (other.matrix, other.vector.dtype)
        return alike and torch.equal(self.x, other.x) and torch.equal(self.vector, other.vector)


class ProductLog:
    def __init__(self, capacity: int) -> None:
        """The capacity is in bytes."""
        self._capacity, self._position = capacity, 0
        self._entries: list[tuple[Request, Tensor]] = []

    def __len__(self) -> int:
        return len(self._entries)

    def rewind(self) -> int:
        """Go back to the first product, and return how many the log holds."""
        self._position = 0
        return len(self)

    def replay(self, request: Request) -> Tensor | None:
        """The next product, if it answers this very request. Otherwise the rest is dropped."""
        if self._position < len(self):
            logged, image = self._entries[self._position]
            if logged.equals(request):
                self._position += 1
                return image.clone()
            del self._entries[self._position :]
        return None

    def append(self, request: Request, image: Tensor) -> None:
        if 2 * image.nbytes * (len(self) + 1) <= self._capacity:
            copied = Request(request.matrix, request.x, request.vector.clone())
            self._entries.append((copied, image.clone()))
            self._position += 1
