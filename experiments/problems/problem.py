"""What a workload gives to every optimizer, and the parts that workloads share."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn

from torch_trncg import LeastSquares

Function = Callable[[Tensor], Tensor]


@dataclass
class Problem:
    model: nn.Module
    # The closure, on the current batch if there are batches.
    loss: Callable[[], Tensor]
    # On data that is not trained on. Lower is better.
    error: Callable[[], float]
    next_batch: Callable[[], None] | None = None
    # The same loss, for an optimizer that chooses the rows.
    terms: LeastSquares | None = None
    # For a peer that cannot take a closure: a module, and the inputs and targets of its residuals.
    least_squares: tuple[nn.Module, Tensor, Tensor] | None = None

    @classmethod
    def of_terms(
        cls, model: nn.Module, terms: LeastSquares, error: Callable[[], float]
    ) -> "Problem":
        """Inside another function, a `LeastSquares` is an ordinary loss on all rows."""
        return cls(model, lambda: terms(), error, terms=terms)


def mlp(
    *widths: int, dtype: torch.dtype = torch.float64, activation: type = nn.Tanh
) -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        linear = nn.Linear(inputs, outputs, dtype=dtype)
        nn.init.xavier_normal_(linear.weight)
        nn.init.zeros_(linear.bias)
        layers += [linear, activation()]
    return nn.Sequential(*layers[:-1])


def uniform(count: int, *ranges: tuple[float, float], dtype: torch.dtype = torch.float64) -> Tensor:
    low, high = torch.tensor(ranges, dtype=dtype).T
    return low + (high - low) * torch.rand(count, len(ranges), dtype=dtype)


def sampler(*ranges: tuple[float, float]) -> Callable[[int], Tensor]:
    return lambda count: uniform(count, *ranges).requires_grad_()


def grid(*ranges: tuple[float, float], points: int = 101) -> Tensor:
    return torch.cartesian_prod(
        *(torch.linspace(*ends, points, dtype=torch.float64) for ends in ranges)
    )


def relative_error(model: Function, points: Tensor, exact: Tensor) -> Callable[[], float]:
    def error() -> float:
        with torch.no_grad():
            return float((model(points).reshape(exact.shape) - exact).norm() / exact.norm())

    return error


def derivative(u: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(u, points, torch.ones_like(u), create_graph=True)[0]
