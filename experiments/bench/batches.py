"""Mini-batches from tensors in memory, shuffled each epoch."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from .problem import Problem


class Batches:
    """Indexing is far cheaper than a `DataLoader`, whose cost would hide the optimizers' own."""

    def __init__(self, x: Tensor, y: Tensor, size: int) -> None:
        self._x, self._y, self._size = x, y, size
        self._queue: list[Tensor] = []
        self.current = x[:size], y[:size]

    def advance(self) -> None:
        if not self._queue:
            self._queue = list(torch.randperm(len(self._x)).split(self._size))[::-1]
        rows = self._queue.pop()
        self.current = self._x[rows], self._y[rows]

    def problem(
        self,
        model: nn.Module,
        loss_fn: Callable[[Tensor, Tensor], Tensor],
        held_out: Callable[[], float],
        held_out_name: str,
    ) -> Problem:
        @torch.no_grad()
        def full_loss() -> float:
            parts = zip(self._x.split(500), self._y.split(500), strict=True)
            return sum(len(x) * float(loss_fn(model(x), y)) for x, y in parts) / len(self._x)

        def loss() -> Tensor:
            return loss_fn(model(self.current[0]), self.current[1])

        return Problem(model, loss, held_out, held_out_name, self.advance, full_loss)
