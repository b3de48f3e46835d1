"""What every linear solver is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from ...bounds.box import Box
from ...budget import Budget
from ...kronecker.coordinates import Coordinates
from ...linalg.vectors import Product
from ..costs import JacobianSize
from ..jacobian import FactoredJacobian
from ..model import Curvature, Jacobian, Trial

# A direction of a layer's factor that adds less than this share of λ to G's trace is left out.
# On a plateau the residuals are far larger than J, so directions well below λ carry gradient.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class Subproblem:
    """Minimise gᵀs + ½sᵀGs + ½λ‖z‖² over the steps s = Wz within the bounds."""

    model: Curvature
    gradient: Tensor
    step_bounds: Box | None
    # G times a vector, through the objective, which charges for it.
    product: Product
    budget: Budget
    # The rounding unit of the loss.
    eps: float
    # W, with an estimate of the diagonal of WᵀGW.
    preconditioner: Coordinates
    # The dtype of a direct solver, and whether numbers of λ's size are within float32's range.
    dtype: torch.dtype
    in_float32_range: bool
    # From the last step, or else 0: λ, the mean of G's diagonal, and the number of corrections.
    damping: float = 0.0
    scale: float = 0.0
    corrections: float = 0.0

    @cached_property
    def coordinates(self) -> Coordinates:
        """The coordinates in which a direct solver works."""
        coordinates, source = self.preconditioner, self.model.source
        if coordinates.weights is None:
            # A rotation alone would gain nothing, and would make weight decay a full matrix.
            coordinates = coordinates.unrotated(self.model.layout)
        elif self.damping and self.model.complete and coordinates.diagonal.is_cpu:
            # A term with no outer loss has a gradient where G is zero, so it needs every direction.
            # On a device, reading the counts would cost more than it saves.
            coordinates = coordinates.truncated(_NEGLIGIBLE * self.damping)
        if source and not source.may_map:
            coordinates = coordinates.without_layers()
        return coordinates.to(self.dtype)

    @cached_property
    def size(self) -> JacobianSize | None:
        """J's size, or None where G is a sum over batches or ranks, and has no one J."""
        source, gradient = self.model.source, self.model.costs().gradient
        return source.sizes(gradient, self.coordinates.layout) if source else None

    @property
    def source(self) -> Jacobian:
        assert self.model.source is not None
        return self.model.source

    def jacobian(self, coordinates: Coordinates) -> FactoredJacobian:
        """JW, ready for the residuals of trial points to be compared with this one's."""
        in_full = bool(self.size and self.size.is_worth_forming)
        return self.source.factored(coordinates, in_full=in_full)


@dataclass(frozen=True)
class Direction:
    """A solution as z and as s = Wz, with ‖s‖, gᵀs and sᵀGs."""

    z: Tensor
    step: Tensor
    length: float
    slope: float
    curvature: float
    # The share of the system's whole solution that this is.
    fraction: float = 1.0

    @property
    def predicted(self) -> float:
        """The decrease of the model without its damping."""
        return -(self.slope + self.curvature / 2)

    def scaled(self, t: float) -> "Direction":
        if t == 1:
            return self
        z, step, length, slope = t * self.z, t * self.step, t * self.length, t * self.slope
        return Direction(z, step, length, slope, t * t * self.curvature, t * self.fraction)


class System(Protocol):
    """G + λI at one point, to be solved for one λ after another."""

    # The name that the report gives.
    name: str
    coordinates: Coordinates
    # The mean of G's diagonal in those coordinates, and the least λ that it resolves, over that.
    scale: float
    resolution: float

    def typical_curvature(self) -> float:
        """A typical eigenvalue of G, from which the first λ is set."""
        return self.scale

    def solve(self, damping: float) -> Direction | None:
        """The step for this λ, or None if G + λI is not definite in floating point."""

    def correction(self, trial: Trial, z: Tensor, fraction: float) -> Tensor | None:
        """What to add to the z that led to this trial, for the residuals to end where the linear
        model puts them for this fraction of the solution. None if that cannot be computed.
        """
        return None

    def expand(self, z: Tensor, fraction: float) -> Tensor:
        """The step for a corrected z."""
        return self.coordinates.expand(z)

    def accept(self, step: Tensor) -> None:
        """Lets the solver learn from the step that was taken."""
        return


@dataclass(frozen=True)
class Plan:
    """A solver's estimated cost on one subproblem, and the way to build its system."""

    # The flops to build the system and solve it once, and to solve with one more right-hand side.
    flops: float
    solve_flops: float
    # Builds the system, or gives None if that turns out to be impossible.
    build: Callable[[], System | None]
    # What the step is expected to gain, relative to an exact solution from a Gram matrix.
    progress: float = 1.0

    @property
    def cost(self) -> float:
        return self.flops / self.progress


class LinearSolver(Protocol):
    """One way to solve the subproblem. It is a dataclass, and saves its fields as its state."""

    def plan(self, problem: Subproblem) -> Plan | None:
        """The plan for this subproblem, from counts alone, or None if it does not apply."""
