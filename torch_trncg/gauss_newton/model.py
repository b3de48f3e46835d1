"""What a method may ask of a Gauss-Newton model, however the data behind it is laid out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..graph.layout import Layout
from ..kronecker.coordinates import Coordinates
from ..linalg.workspace import Workspace
from .costs import JacobianSize
from .jacobian import FactoredJacobian


class Trial(Protocol):
    """An evaluated point. `loss` has its graph, where one graph covers all of the data."""

    x: Tensor
    loss: Tensor | None


class Jacobian(Protocol):
    """All that a linear solver sees of the residuals r and their Jacobian J at one point."""

    workspace: Workspace

    @property
    def known(self) -> FactoredJacobian | None:
        """J, if it has been found already."""

    @property
    def may_map(self) -> bool:
        """Whether J may have a factored form. False once a search has shown that it has none."""

    def mapped_within(self, passes: float) -> FactoredJacobian | None:
        """J, if this many backward passes find it."""

    def sizes(self, gradient: float, layout: Layout) -> JacobianSize:
        """J's size and cost in coordinates with this layout, if a gradient takes these flops."""

    def factored(self, coordinates: Coordinates, *, in_full: bool = False) -> FactoredJacobian:
        """JW, with all of its entries if `in_full`."""

    def residuals(self, factored: FactoredJacobian) -> tuple[Tensor, bool]:
        """r in the order and the dtype of those rows, and whether Jᵀr is the whole gradient."""

    def change(self, factored: FactoredJacobian, trial: Trial) -> Tensor | None:
        """r′ - r in the same way, where the trial's residuals r′ can be read."""

    def pulled_change(self, factored: FactoredJacobian, trial: Trial) -> Tensor | None:
        """Jᵀ(r′ - r)."""
        change = self.change(factored, trial)
        return None if change is None else factored.pull(change)


@dataclass(frozen=True)
class Costs:
    """Counted work, in the flops of a large matrix product. No decision reads a clock."""

    gradient: float
    product: float
    # The flops to form and factor JᵀJ. Infinite past the limit on memory.
    normal: float
    # J's rows, over all of the data.
    residuals: float
    # The nodes of one graph.
    nodes: float


class Curvature(Protocol):
    """The Gauss-Newton matrix G at one point."""

    layout: Layout
    # Whether every term of the loss has an outer loss.
    complete: bool
    # Whether all of them are squares, as the terms of a `LeastSquares` are.
    only_squares: bool
    # None where G is a sum over batches or ranks, which have no one Jacobian.
    source: Jacobian | None = None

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
