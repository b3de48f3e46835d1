"""What a method may ask of a Gauss-Newton model, however the data behind it is laid out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..graph.layout import Layout
from ..kronecker.coordinates import Coordinates
from ..linalg.vectors import inner


@dataclass(frozen=True)
class Costs:
    """Counted work, in the flops of a large matrix product. No decision reads a clock."""

    gradient: float
    product: float
    # To form and factor the dense matrix, in its cheaper form and as JᵀJ. Infinite past the limit.
    dense: float
    normal: float
    # J's rows, over all of the data.
    residuals: float


class Trial(Protocol):
    """An evaluated point. `loss` has its graph, where one graph covers all of the data."""

    x: Tensor
    loss: Tensor | None


class DenseSystem(Protocol):
    """G + λI in some coordinates, to be factored for one λ at a time."""

    coordinates: Coordinates
    # The mean of G's diagonal in them.
    scale: float

    def factor(self, damping: float) -> bool: ...

    def step(self) -> Tensor:
        """-(G + λI)⁻¹g."""

    def solutions(self, rows: Tensor) -> Tensor:
        """The same, with each row in place of g."""

    def curvature(self, step: Tensor, gradient: Tensor) -> Tensor:
        """sᵀ(G + λI)s for the s of `step()`."""
        return -inner(gradient, step)

    def expand(self, step: Tensor, share: float) -> Tensor:
        """The change in the parameters, for about this share of `step()`."""
        return self.coordinates.expand(step)

    def correction(self, trial: Trial, step: Tensor, share: float) -> Tensor | None:
        """What to add to the step that led to this trial, for it to end where a share of `step()`
        would if the residuals were linear. None if the trial's residuals cannot be read.
        """

    def rank(self) -> float | None:
        """About how many of G's eigenvalues exceed λ, where the system needs to know."""
        return None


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

    def dense_cost(self, height: int, budget: float) -> float:
        """The least of an exact solve's and a sketch's. Above the budget it may be a guess."""

    def solve_cost(self, height: int) -> float:
        """Of one more solve with that system's factor."""

    def dense(self, gradient: Tensor, coordinates: Coordinates, height: int) -> DenseSystem | None:
        """In the coordinates' dtype. They must be plain on any layer with weight decay."""

    def decay(self) -> Tensor:
        """The diagonal that weight decay adds to G."""

    def add_normal_matrix(self, total: Tensor, coordinates: Coordinates, weight: float) -> bool:
        """total += weight·JᵀJ in these coordinates. False if that cannot be done."""

    def pulled_change(self, trial: Trial, dtype: torch.dtype) -> Tensor | None:
        """Jᵀ times the change in the residuals from here to the trial, where that can be read."""
