"""`chunked`: a closure for the full-batch loss that holds one batch at a time."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

ONE_SHOT = (
    "chunked goes through the batches many times, and needs the same data each time. Pass a list "
    "or a DataLoader, not a generator or another one-shot iterator."
)


@dataclass(frozen=True)
class Chunked:
    loss_fn: Callable[[Any], Tensor]
    batches: Iterable[Any]
    weight: Callable[[Any], float]

    def __call__(self) -> Tensor:
        """Serve as a plain closure for any other optimizer: add the gradient to `.grad`."""
        total = sum(weight for _, weight in self.weighted())
        terms = []
        for batch, weight in self.weighted():
            term = self.loss_fn(batch) * (weight / total)
            if term.requires_grad:
                term.backward()
            terms.append(term.detach())
        return torch.stack(terms).sum()

    def weighted(self) -> Iterator[tuple[Any, float]]:
        """Each batch that counts, with its weight."""
        empty = True
        for batch in self.batches:
            weight = float(self.weight(batch))
            if not 0 <= weight < math.inf:
                raise ValueError(f"A batch's weight must be finite and at least 0; got {weight}.")
            if weight:
                empty = False
                yield batch, weight
        if empty:
            raise ValueError(f"There are no batches, or all have weight 0. {ONE_SHOT}")


def chunked(
    loss_fn: Callable[[Any], Tensor],
    batches: Iterable[Any],
    *,
    weight: Callable[[Any], float] | None = None,
) -> Callable[[], Tensor]:
    """A closure for the full-batch loss, in the memory of one batch.

    Args:
        loss_fn: Gives the mean loss of one batch.
        batches: A list, a `DataLoader` or anything else that can be iterated many times.
        weight: Gives a batch's weight in the mean; by default, the length of its first tensor.

    Returns:
        The closure. Pass it as it is to `step`, `run` or `certify`.

    Example:
        >>> level, data = torch.zeros(1, requires_grad=True), torch.arange(9.0)
        >>> loss = chunked(lambda batch: (batch - level).square().mean(), data.split(4))
        >>> TRNCG([level]).run(loss).converged, round(level.item(), 3)
        (True, 4.0)
    """
    if not callable(loss_fn):
        raise TypeError(f"loss_fn must be a function of one batch; got {type(loss_fn).__name__}.")
    if isinstance(batches, Iterator) or not hasattr(batches, "__iter__"):
        raise TypeError(ONE_SHOT)
    if weight is not None and not callable(weight):
        raise TypeError(f"weight must be a function of one batch; got {type(weight).__name__}.")
    return Chunked(loss_fn, batches, weight or _length)


def _length(batch: Any) -> float:
    for tensor in _tensors(batch):
        if tensor.dim():
            return len(tensor)
    raise TypeError(
        f"A batch of type {type(batch).__name__} holds no tensor to take its size from. "
        "Pass weight=, a function that gives the size of a batch."
    )


def _tensors(batch: Any) -> Iterator[Tensor]:
    if isinstance(batch, Tensor):
        yield batch
    elif isinstance(batch, Mapping | list | tuple):
        for part in batch.values() if isinstance(batch, Mapping) else batch:
            yield from _tensors(part)
