"""Mini-batches from tensors in memory, shuffled each epoch."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torch_trncg import LeastSquares, Term

from .problem import Function, Problem, relative_error

_HELD_OUT = 400


def in_batches(
    model: nn.Module,
    loss: Callable[..., Tensor],
    rows: Sequence[Tensor],
    batch_size: int,
    error: Callable[[], float],
) -> Problem:
    """Indexing is far cheaper than a `DataLoader`, whose cost would hide the optimizers' own."""
    queue, batch = [], [tensor[:batch_size] for tensor in rows]

    def advance() -> None:
        if not queue:
            queue.extend(
                torch.randperm(len(rows[0])).split(batch_size)[: len(rows[0]) // batch_size]
            )
        index = queue.pop()
        batch[:] = [tensor[index] for tensor in rows]

    return Problem(model, lambda: loss(*batch), error, advance)


def supervised(
    model: nn.Module, predict: Function, x: Tensor, y: Tensor, batch_size: int, noise: float = 0
) -> Problem:
    """Squares, in batches and as terms. The last rows are held out, and have no noise."""
    error = relative_error(predict, x[-_HELD_OUT:], y[-_HELD_OUT:])
    rows = x[:-_HELD_OUT], (y + noise * torch.randn_like(y))[:-_HELD_OUT]
    term = Term(lambda x, y: predict(x) - y, *rows)
    problem = in_batches(model, lambda *b: term.fn(*b).square().mean(), rows, batch_size, error)
    problem.terms = LeastSquares({"data": term})
    return problem
