"""The two things that a method sees: an objective, and its points."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from ..closures.gradient import Gradient
from ..linalg.vectors import is_finite, norm, widen
from ..meter import Meter

# The work of a value, and of a Hessian product, where a value with its gradient is 1.
_VALUE_WORK, _PRODUCT_WORK = 0.4, 2.0
_BOTTOM = -1e100


class Objective(ABC):
    """A smooth function of a flat vector. It stays one fixed function while the object lives."""

    # Whether the whole Hessian costs about as little as a few products.
    has_hessian = False

    def __init__(self, meter: Meter, eps: float) -> None:
        self.meter = meter
        self.eps = eps
        # In gradients. Unlike the meter's counts, it is the same on every rank.
        self.work = 0.0

    @abstractmethod
    def evaluate(self, x: Tensor) -> "Point":
        """The point at x, or at the nearest vector that the parameters can hold."""

    def vet(self, point: "Point") -> None:  # noqa: B027 (most objectives have nothing to check)
        """Check the Hessian products here, and stop using them if they are wrong."""

    @property
    def uses_differences(self) -> bool:
        return False

    @property
    def may_certify(self) -> bool:
        """False where the products could be neither confirmed nor refuted."""
        return True

    @property
    def product_error(self) -> float:
        """The error of a product, relative to ‖H‖."""
        return 4 * self.eps ** (2 / 3) if self.uses_differences else 2 * self.eps


class Point(ABC):
    """A point and its value. Derivatives are computed when first asked for."""

    # The loss with its graph, where one graph covers all of the data.
    loss: Tensor | None = None

    def __init__(self, objective: Objective, x: Tensor, value: float) -> None:
        self.objective, self.x, self.value = objective, x, value

    @cached_property
    def derivative(self) -> Gradient:
        """The gradient, with the parameters that it leaves out."""
        self.objective.work += 1 - _VALUE_WORK
        return self._gradient()

    @property
    def gradient(self) -> Tensor:
        return self.derivative.vector

    @cached_property
    def grad_norm(self) -> float:
        return norm(self.gradient)

    def product(self, vector: Tensor) -> Tensor:
        """H·vector, in the vector's dtype, which may be wider than the point's."""
        self.objective.meter.spend_product()
        self.objective.work += _PRODUCT_WORK
        return self.uncounted_product(vector)

    def uncounted_product(self, vector: Tensor) -> Tensor:
        if vector.dtype == self.x.dtype:
            return self._product(vector)
        # At unit length it cannot overflow the narrower dtype.
        length = norm(vector) or 1.0
        return self._product((vector / length).to(self.x.dtype)).to(vector.dtype) * length

    def hessian(self) -> Tensor:
        """The whole symmetric matrix, in float64."""
        matrix = widen(self.x).new_empty((len(self.x), len(self.x)))
        for row in range(len(matrix)):
            unit = torch.zeros_like(self.x)
            unit[row] = 1
            matrix[row] = self.product(unit)
        return (matrix + matrix.T).div_(2)

    def moved_by(self, step: Tensor) -> "Point":
        self.objective.meter.check_time()
        self.objective.work += _VALUE_WORK
        x = (self.x + step).to(self.x.dtype)
        for start, stop in self.derivative.unused:
            x[start:stop] = self.x[start:stop]
        return self.objective.evaluate(x)

    @property
    def is_bottomless(self) -> bool:
        """Whether the loss is -∞, or so far down that products of its derivatives overflow."""
        return self.value < _BOTTOM

    @property
    def is_valid(self) -> bool:
        """Whether a run can stand here. It may stand at -∞, where it ends."""
        return self.is_bottomless or (self.value < math.inf and self.grad_norm < math.inf)

    @abstractmethod
    def _gradient(self) -> Gradient: ...

    @abstractmethod
    def _product(self, vector: Tensor) -> Tensor: ...


def difference_product(point: Point, vector: Tensor, relative_step: float) -> Tensor:
    """H·vector as a central difference of gradients."""
    objective, length = point.objective, norm(vector)
    if not length:
        return torch.zeros_like(vector)
    step = relative_step * (1 + norm(point.x)) / length
    ahead = objective.evaluate(point.x + step * vector).gradient
    behind = objective.evaluate(point.x - step * vector).gradient
    return (ahead - behind) / (2 * step)


def finite_difference_product(point: Point, vector: Tensor) -> Tensor:
    """Near the edge of the loss's domain, shorten the difference until it stays inside."""
    for shortening in (1, 1e-2, 1e-4):
        image = difference_product(point, vector, shortening * point.objective.eps ** (1 / 3))
        if is_finite(image):
            return image
    raise ValueError(
        "The gradient is NaN or infinite all around the current point, so its curvature is "
        "unknown. Look for a sqrt, log or division at the edge of its domain."
    )


def differs(value: float, other: float, tolerance: float) -> bool:
    return not abs(value - other) <= tolerance * abs(other)
