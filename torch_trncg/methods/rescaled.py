"""A point as it looks in other units, z = x/u. Any method can run on it unchanged."""

from functools import cached_property

from torch import Tensor

from ..bounds.box import Box
from ..closures.gradient import Gradient
from ..linalg.vectors import widen
from ..objectives.point import Point


class Rescaled(Point):
    """A point in other units. It shares the objective, and must be moved only by `moved_by`."""

    def __init__(self, base: Point, units: Tensor, matrix: Tensor | None = None) -> None:
        super().__init__(base.objective, widen(base.x) / units, base.value)
        self.base, self.units = base, units
        # The base's whole Hessian, where that is known.
        self._matrix = None if matrix is None else matrix * units * units[:, None]

    @property
    def original(self) -> Point:
        return self.base

    @property
    def derivative(self) -> Gradient:
        return self._gradient()

    @property
    def gradient(self) -> Tensor:
        return self.derivative.vector

    @cached_property
    def step_bounds(self) -> Box | None:
        return self.base.step_bounds and self.base.step_bounds.in_units(self.units)

    def moved_by(self, step: Tensor, *, first_order: bool = False) -> "Rescaled":
        return Rescaled(self.base.moved_by(step * self.units, first_order=first_order), self.units)

    def unmasked(self, vector: Tensor) -> Tensor:
        return self.base.unmasked(vector)

    def product(self, vector: Tensor) -> Tensor:
        return self._product(vector)

    def hessian(self) -> Tensor:
        return super()._hessian() if self._matrix is None else self._matrix

    def _gradient(self) -> Gradient:
        return Gradient(self.base.gradient * self.units)

    def _product(self, vector: Tensor) -> Tensor:
        if self._matrix is not None:
            return self._matrix @ vector
        return self.base.product(vector * self.units) * self.units
