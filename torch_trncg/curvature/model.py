"""What a method may ask of a Gauss-Newton model, however the data behind it is laid out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .layout import Layout


@dataclass(frozen=True)
class Costs:
    """Counted work, in the flops of a large matrix product. No decision reads a clock."""

    gradient: float
    product: float
    # To form and factor the dense matrix, in its cheaper form and as JᵀJ. Infinite past the limit.
    dense: float
    normal: float


class Trial(Protocol):
    """An evaluated point. `loss` has its graph, where one graph covers all of the data."""

    x: Tensor
    loss: Tensor | None


class DenseSystem(Protocol):
    """G + λI, to be factored for one λ at a time."""

    # The mean of G's diagonal.
    scale: float

    def factor(self, damping: float) -> bool: ...

    def step(self) -> Tensor:
        """-(G + λI)⁻¹g."""

    def correction(self, trial: Trial, step: Tensor) -> Tensor | None:
        """-(G + λI)⁻¹Jᵀe, where e is what the residuals at the trial have beyond r + J·step."""


class Curvature(Protocol):
    """The Gauss-Newton matrix G at one point."""

    layout: Layout
    # Whether every term of the loss has a head.
    complete: bool
    # Whether some head is a cross-entropy.
    classifies: bool

    def product(self, vector: Tensor) -> Tensor:
        """G·vector in the vector's dtype, which may be narrower than the point's."""

    def moments(
        self, widths: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> list[Tensor]:
        """The sums from which Kronecker factors are made. See `moments.layer_moments`."""

    def costs(self) -> Costs: ...

    def dense(self, gradient: Tensor, budget: float, dtype: torch.dtype) -> DenseSystem | None:
        """None if it would cost more than the budget, or pass the memory limit."""

    def decay(self) -> Tensor:
        """The diagonal that weight decay adds to G."""

    def add_normal_matrix(self, total: Tensor, layout: Layout, weight: float) -> bool:
        """total += weight·JᵀJ in the order of this layout. False if that cannot be done."""

    def pulled_defect(self, trial: Trial, step: Tensor) -> Tensor | None:
        """The Jᵀe of `DenseSystem.correction`."""
