"""A physics-informed loss as torch-levenberg-marquardt needs it: one residual for each row."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.func import grad, jacrev, vmap

# Of u, its gradient and the diagonal of its Hessian, at one point.
Operator = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Rows:
    """One term of the loss: the operator, or else u itself, should equal the targets here."""

    points: Tensor
    targets: Tensor | float = 0.0
    weight: float = 1.0


class _Residuals(nn.Module):
    """A row holds a point, the operator's weight and u's."""

    def __init__(self, model: nn.Module, operator: Operator) -> None:
        super().__init__()
        self.model, self.operator = model, operator

    def forward(self, rows: Tensor) -> Tensor:
        return vmap(self._residual)(rows)[:, None]

    def _residual(self, row: Tensor) -> Tensor:
        def value_twice(point: Tensor) -> tuple[Tensor, Tensor]:
            return (u := self.model(point)[0]), u

        def slopes_twice(point: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
            slopes, u = grad(value_twice, has_aux=True)(point)
            return slopes, (u, slopes)

        hessian, (u, slopes) = jacrev(slopes_twice, has_aux=True)(row[:-2])
        return row[-2] * self.operator(u, slopes, hessian.diagonal()) + row[-1] * u


def row_residuals(
    model: nn.Module, operator: Operator, inner: Rows, *conditions: Rows
) -> tuple[nn.Module, Tensor, Tensor]:
    """The module, its inputs and its targets. Their mean squared error is the loss."""
    count = sum(len(term.points) for term in (inner, *conditions))
    inputs, targets = [], []
    for term in (inner, *conditions):
        points = term.points.detach()
        weights = points.new_zeros(len(points), 2)
        weights[:, int(term is not inner)] = math.sqrt(term.weight * count / len(points))
        inputs.append(torch.cat([points, weights], 1))
        targets.append(weights.sum(1) * term.targets)
    return _Residuals(model, operator), torch.cat(inputs), torch.cat(targets)[:, None]
