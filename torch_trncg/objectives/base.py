"""The two things that a method sees: an objective, and its points."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from ..closures.gradient import Gradient
from ..ledger import PRODUCT_WORK, VALUE_WORK, Price
from ..linalg.vectors import Product, is_finite, norm, widen
from ..meter import LimitReached, Meter
from ..report import Status
from .journal import Journal

_BOTTOM = -1e100


class Objective(ABC):
    """A smooth function of a flat vector. It stays one fixed function while the object lives."""

    # Whether the whole Hessian costs about as little as a few products.
    has_hessian = False

    def __init__(self, meter: Meter, eps: float) -> None:
        self.meter = meter
        self.eps = eps
        # Unlike the meter's counts, these are the same on every rank. Work is in gradients.
        self.work, self.products, self.calls = 0.0, 0, 0
        # Past this many calls no difference is taken, and no trial unless the run must move.
        self.call_ceiling, self.must_move = math.inf, True
        # Counted at the first evaluation, when the ledger asks for it.
        self.price: Price | None = None
        self.journal: Journal | None = None
        # The last error that the function raised at a trial point.
        self.trial_error = ""

    @abstractmethod
    def evaluate(self, x: Tensor) -> "Point":
        """The point at x, or at the nearest vector that the parameters can hold."""

    def evaluate_plainly(self, x: Tensor) -> "Point":
        """The same, at the least cost, for a point where the gradient alone is likely to matter."""
        return self.evaluate(x)

    def counted(self, matrix: str, product: Product, vector: Tensor, work: float) -> Tensor:
        """One product with the matrix of this name at the current point."""
        self.work += work
        self.products += 1
        if self.journal is None:
            self.meter.spend_product()
            return product(vector)
        key = self.journal.key(matrix, vector)
        if (image := self.journal.find(key)) is None:
            self.meter.spend_product()
            self.journal.keep(key, image := product(vector))
            self.meter.excused = False
        return image

    @property
    def calls_left(self) -> float:
        return self.call_ceiling - self.calls

    def require_calls(self, count: int) -> None:
        if self.calls_left < count:
            raise LimitReached(Status.MAX_ITER)

    @property
    def audit_due(self) -> bool:
        """Whether the products must be vetted before they are used."""
        return False

    @property
    def projects(self) -> bool:
        """Whether the function may move a point that it is given, as a clamp does."""
        return False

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
    # Whether the value came from fused kernels, which round in their own way.
    fused = False

    def __init__(self, objective: Objective, x: Tensor, value: float) -> None:
        self.objective, self.x, self.value = objective, x, value
        self.call = objective.calls

    @property
    def was_last_call(self) -> bool:
        return self.call == self.objective.calls

    @cached_property
    def derivative(self) -> Gradient:
        """The gradient, with the parameters that it leaves out."""
        self.objective.work += 1 - VALUE_WORK
        return self._gradient()

    @property
    def gradient(self) -> Tensor:
        return self.derivative.vector

    @cached_property
    def grad_norm(self) -> float:
        return norm(self.gradient)

    def product(self, vector: Tensor) -> Tensor:
        """H·vector, in the vector's dtype, which may be wider than the point's."""
        if self.objective.audit_due:
            self.objective.vet(self)
        return self.objective.counted("H", self.uncounted_product, vector, PRODUCT_WORK)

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

    def moved_by(self, step: Tensor, *, plainly: bool = False) -> "Point":
        objective = self.objective
        objective.meter.check_time()
        if not objective.must_move:
            objective.require_calls(1)
        objective.work += VALUE_WORK
        x = (self.x + step).to(self.x.dtype)
        for start, stop in self.derivative.unused:
            x[start:stop] = self.x[start:stop]
        return objective.evaluate_plainly(x) if plainly else objective.evaluate(x)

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
    objective.require_calls(2)
    step = relative_step * (1 + norm(point.x)) / length
    ahead = objective.evaluate_plainly(point.x + step * vector).gradient
    behind = objective.evaluate_plainly(point.x - step * vector).gradient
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
