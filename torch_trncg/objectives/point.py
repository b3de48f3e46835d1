"""A point of an objective, with its value and derivatives."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..bounds.box import Box
from ..budget import PRODUCT_WORK, VALUE_WORK
from ..closures.gradient import Gradient
from ..linalg.vectors import dots, norm, probe_like, root_of, widen
from ..units.sizes import FEW, magnitudes, singles
from .product_log import Request

if TYPE_CHECKING:
    from .base import Objective

_LOWEST_VALUE = -1e100


class Point(ABC):
    """A point and its value. Derivatives are computed when first asked for.

    A parameter that the gradient presses against its bound is *active*. The gradient and the
    Hessian are zero there, so that a method sees the problem on the face where the point lies.
    """

    # The loss with its graph, where one graph covers all of the data.
    loss: Tensor | None = None
    # Whether the value came from fused kernels, which round in their own way.
    fused = False
    # The noise in the value here, if that has been measured.
    noise = 0.0
    # What has been added to the value, to make it the integral of a gradient that was edited.
    offset = 0.0
    # Whether some Hessian product here was NaN or infinite, also by differences.
    lacks_curvature = False

    def __init__(self, objective: "Objective", x: Tensor, value: float) -> None:
        self.objective, self.x, self.value = objective, x, value
        self.call = objective.budget.calls
        self._kept_hessian: tuple[object, Tensor] | None = None

    @property
    def original(self) -> "Point":
        """The point in the user's own coordinates."""
        return self

    @property
    def own_value(self) -> float:
        return self.value - self.offset

    @property
    def was_last_call(self) -> bool:
        return self.call == self.objective.budget.calls

    @cached_property
    def derivative(self) -> Gradient:
        """The gradient, with the parameters that it leaves out."""
        self.objective.budget.charge_pass(1 - VALUE_WORK, fused=self.fused)
        return self._gradient()

    def forget_gradient(self) -> None:
        """Drop the gradient, and all that was derived from it."""
        for name in ("derivative", "step_bounds", "interior", "masked", "grad_norm"):
            vars(self).pop(name, None)

    @property
    def gradient(self) -> Tensor:
        return self.on_face(self.derivative.vector)

    @cached_property
    def step_bounds(self) -> Box | None:
        """The steps that keep the bounds. Active parameters have none."""
        box = self.objective.box
        return box and box.around(self.x, box.blocks(self.x, -self.derivative.vector))

    @cached_property
    def interior(self) -> Tensor | None:
        """The parameters that are on no bound."""
        bounds = self.step_bounds
        return None if bounds is None else (bounds.lower < 0) & (bounds.upper > 0)

    @cached_property
    def masked(self) -> Tensor | None:
        """The entries whose gradient is zero here and nearby. The program holds those fixed."""
        objective, x = self.objective, self.x
        if not (zero := self.derivative.vector == 0).any():
            return None
        move = (1 + probe_like(x).abs()) * magnitudes(x, singles(objective.sizes)) / 1000
        if box := objective.box:
            move = box.project(x + torch.where(box.upper - x > x - box.lower, move, -move)) - x
        with objective.budget.uncharged():
            nearby = objective.evaluate(self._inside(move), first_order=True).derivative.vector
        return zero & ~(nearby.abs() > 0)

    def unmasked(self, vector: Tensor) -> Tensor:
        return self.on_face(vector if self.masked is None else vector.masked_fill(self.masked, 0))

    def on_face(self, vector: Tensor) -> Tensor:
        bounds = self.step_bounds
        return vector if bounds is None else vector.masked_fill(bounds.closed, 0)

    def inward(self, direction: Tensor) -> Tensor:
        """The direction without the entries that a bound stops at once."""
        if (bounds := self.step_bounds) is None:
            return direction
        return direction.masked_fill(bounds.blocks(direction.new_zeros(()), direction), 0)

    @cached_property
    def grad_norm(self) -> float:
        return self.slope_along(None)[1]

    def slope_along(self, path: Tensor | None) -> tuple[float, float]:
        """The slope and the gradient's norm. The same read of the device gives ‖x‖ too."""
        g, x = self.gradient, self.x
        squares, size, *slope = dots(
            (g, g), (x, x), *([] if path is None else [(g.to(path), path)])
        )
        self.grad_norm, self.x_norm = root_of(squares, g), root_of(size, x)
        return sum(slope), self.grad_norm

    @cached_property
    def x_norm(self) -> float:
        return norm(self.x)

    def product(self, vector: Tensor) -> Tensor:
        """H·vector, in the vector's dtype, which may be wider than the point's."""
        if self.objective.check_due:
            self.objective.check_products(self)
        request = Request("H", self.x, self.unmasked(vector))
        return self.unmasked(self.objective.multiply(request, self.uncounted_product, PRODUCT_WORK))

    def exact_product(self, vector: Tensor) -> Tensor | None:
        """H·vector without finite differences, or None where that cannot be done."""
        return None

    def uncounted_product(self, vector: Tensor) -> Tensor:
        if vector.dtype == self.x.dtype:
            return self._product(vector)
        # With no entry above 1 it cannot overflow the narrower dtype.
        length = vector.abs().max().clamp(min=torch.finfo(vector.dtype).tiny)
        return self._product((vector / length).to(self.x.dtype)).to(vector.dtype) * length

    def hessian(self) -> Tensor:
        """The whole symmetric matrix, in float64. A small one is kept."""
        if self._kept_hessian and self._kept_hessian[0] is self._product_source:
            return self._kept_hessian[1]
        matrix = self._hessian()
        if len(matrix) <= FEW:
            self._kept_hessian = self._product_source, matrix
        return matrix

    @property
    def _product_source(self) -> object:
        """A key that changes if differences replace exact products, or get new step lengths."""
        return self.objective.uses_differences and (self.objective.axis_scales or True)

    def _hessian(self) -> Tensor:
        matrix = widen(self.x).new_zeros((len(self.x), len(self.x)))
        for row in self.unmasked(torch.ones_like(self.x)).nonzero()[:, 0].tolist():
            unit = torch.zeros_like(self.x)
            unit[row] = 1
            matrix[row] = self.product(unit)
        return (matrix + matrix.T).div_(2)

    def moved_by(self, step: Tensor, *, first_order: bool = False) -> "Point":
        """The point after this step, which keeps the bounds and leaves masked entries alone."""
        needs_mask = "masked" in vars(self) or (self.objective.has_hooks and not first_order)
        x = self._inside(self.unmasked(step) if needs_mask else self.on_face(step))
        for start, stop in self.derivative.unused:
            x[start:stop] = self.x[start:stop]
        return self.moved_to(x, first_order=first_order)

    def moved_to(self, x: Tensor, *, first_order: bool = False) -> "Point":
        budget = self.objective.budget
        budget.check_time()
        if budget.limits_trials:
            budget.require_calls(1)
        return self.objective.evaluate(x, first_order=first_order)

    def _inside(self, step: Tensor) -> Tensor:
        box = self.objective.box
        return box.add(self.x, step) if box else (self.x + step).to(self.x.dtype)

    @property
    def is_unbounded(self) -> bool:
        """Whether the loss is -∞, or so far down that products of its derivatives overflow."""
        box = self.objective.box
        return self.value < _LOWEST_VALUE and not (box and box.is_finite)

    @property
    def is_valid(self) -> bool:
        """Whether this can be an iterate. A value of -∞ can, and ends the run."""
        return self.is_unbounded or (abs(self.value) < math.inf and self.grad_norm < math.inf)

    @abstractmethod
    def _gradient(self) -> Gradient: ...

    @abstractmethod
    def _product(self, vector: Tensor) -> Tensor: ...


class UndefinedPoint(Point):
    """A point outside the function's domain."""

    def __init__(self, objective: "Objective", x: Tensor) -> None:
        super().__init__(objective, x, torch.inf)

    def _gradient(self) -> Gradient:
        return Gradient(torch.full_like(self.x, torch.nan))

    def _product(self, vector: Tensor) -> Tensor:
        return torch.full_like(vector, torch.nan)


def differs(value: float, other: float, tolerance: float) -> bool:
    return not abs(value - other) <= tolerance * abs(other)
