"""What a method may ask of a Gauss-Newton model, however the data behind it is laid out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..graph.layout import Layout
from ..kronecker.coordinates import Coordinates
from .jacobian_source import JacobianSource, Trial


@dataclass(frozen=True)
class Costs:
    """Counted work, in the flops of a large matrix product. No decision reads a clock."""

    gradient: float
    product: float
    # To form and factor JᵀJ. Infinite past the limit on memory.
    normal: float
    # J's rows, over all of the data.
    residuals: float
    # Of one graph.
    nodes: float


class Curvature(Protocol):
    """The Gauss-Newton matrix G at one point."""

    layout: Layout
    # Whether every term of the loss has an outer loss.
    complete: bool
    # Whether all of them are squares, as the terms of a `LeastSquares` are.
    only_squares: bool
    # None where G is a sum over batches or ranks, which have no one Jacobian.
    source: JacobianSource | None = None

    def product(self, vector: Tensor) -> Tensor:
        """G·vector in the vector's dtype, which may be narrower than the point's."""

    def moments(
        self, widths: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> list[Tensor]:
        """The sums from which Kronecker factors are made. See `moments.layer_moments`."""

    def costs(self) -> Costs: ...

    def decay(self) -> Tensor | None:
        """The diagonal that weight decay adds to G, if there is any."""

    def add_normal_matrix(self, total: Tensor, coordinates: Coordinates, weight: float) -> bool:
        """total += weight·JᵀJ in these coordinates. False if that cannot be done."""

    def pulled_change(self, trial: Trial, dtype: torch.dtype) -> Tensor | None:
        """Jᵀ times the change in the residuals from here to the trial, where that can be read."""
