"""The objective of NumPy callables with SciPy's signatures."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, SupportsFloat

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import issparse
from torch import Tensor

from ..bounds.box import Box
from ..budget import Budget
from ..closures.gradient import Gradient
from ..linalg.vectors import is_finite
from .axes import feasible_interval, lengths_at
from .base import CheckResults, Objective
from .differences import finite_difference_product
from .point import Point

Array = NDArray[np.float64]
_EPS = float(np.finfo(np.float64).eps)
_MOST_MEASURED_AXES = 200
_DIFFERENCE_SCHEMES = (None, False, "2-point", "3-point", "cs")


@dataclass(frozen=True)
class Callables:
    """SciPy's callables. `jac=True` means that `fun` returns the value and the gradient."""

    fun: Callable[..., Any]
    jac: Any = None
    hess: Any = None
    hessp: Any = None
    args: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        for name in ("jac", "hess", "hessp"):
            value = getattr(self, name)
            if value in _DIFFERENCE_SCHEMES:
                object.__setattr__(self, name, None)
            elif not callable(value) and not (name == "jac" and value is True):
                raise TypeError(f"{name} must be a function, or None; got {value!r}.")


class FunctionObjective(Objective):
    """A NumPy function. Central differences stand in for each derivative that is not given."""

    def __init__(
        self,
        callables: Callables,
        budget: Budget,
        checks: CheckResults,
        size: int,
        sign: float = 1.0,
        box: Box | None = None,
    ) -> None:
        super().__init__(budget, checks, _EPS, [size], box)
        self.callables, self.sign = callables, sign
        self.has_hessian = callables.hess is not None
        self.hessian_evals, self.has_given_curvature = 0, False
        if self.uses_differences:
            # With no gradient given, measuring all axes costs only a few gradients.
            self.most_measured_axes = _MOST_MEASURED_AXES if callables.jac else math.inf

    def _point_at(self, x: Tensor, first_order: bool) -> "FunctionPoint":
        result = self.call(x.numpy())
        if self.callables.jac is not True:
            return FunctionPoint(self, x, _scalar(result), None)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise ValueError("With jac=True, fun must return the value and the gradient.")
        return FunctionPoint(self, x, _scalar(result[0]), _vector("jac", result[1], x))

    def value_at(self, x: Tensor) -> float:
        with np.errstate(all="ignore"):
            return self.evaluate(x).value

    def check_products(self, point: Point) -> None:
        lengths_at(point, afresh=True)

    def call(self, x: Array) -> Any:
        self.budget.counts.closure_evals += 1
        x = x.clip(self.box.lower.numpy(), self.box.upper.numpy()) if self.box else x.copy()
        return self.callables.fun(x, *self.callables.args)

    def value_near(self, x: Array) -> float:
        """The value for a finite difference. Its cost counts as part of the gradient's."""
        value = self.guarded(lambda: _scalar(self.call(x)), lambda start: self.call(start.numpy()))
        return math.nan if value is None else value

    @property
    def has_gradient(self) -> bool:
        return self.callables.jac is not None

    @property
    def uses_differences(self) -> bool:
        return self.callables.hess is None and self.callables.hessp is None

    @property
    def product_error(self) -> float:
        if not self.uses_differences:
            return super().product_error
        measured = self.axis_scales.error if self.axis_scales else 0.0
        if not self.has_gradient:
            return max(_EPS ** (1 / 3), measured)
        return max(super().product_error, measured ** (4 / 3))


class FunctionPoint(Point):
    objective: FunctionObjective

    def __init__(
        self, objective: FunctionObjective, x: Tensor, value: float, gradient: Tensor | None
    ) -> None:
        super().__init__(objective, x, objective.sign * value)
        self._given, self._callables = gradient, objective.callables

    def _hessian(self) -> Tensor:
        if self._callables.hess is None:
            return super()._hessian()
        matrix = self._matrix
        if not isinstance(matrix, np.ndarray):
            matrix = matrix.toarray() if issparse(matrix) else matrix @ np.eye(len(self.x))
        whole = torch.from_numpy((matrix + matrix.T) * (self.objective.sign / 2))
        return self._finite("hess", self.unmasked(self.unmasked(whole).T))

    def _gradient(self) -> Gradient:
        self.objective.budget.counts.grad_evals += 1
        if self._given is not None:
            vector = self._given
        elif self._callables.jac is None:
            vector = self._difference_gradient()
        else:
            jac, args = self._callables.jac, self._callables.args
            given = self.objective.guarded(
                lambda: [self._call(jac)], lambda start: jac(start.numpy().copy(), *args)
            )
            vector = _vector("jac", given, self.x) if given else torch.full_like(self.x, torch.nan)
        return Gradient(vector).times(self.objective.sign)

    def _product(self, vector: Tensor) -> Tensor:
        if self._callables.hessp is not None:
            image = self._call(self._callables.hessp, vector.numpy().copy())
            return self.objective.sign * self._finite(
                "hessp", self.on_face(_vector("hessp", image, self.x))
            )
        if self._callables.hess is not None:
            image = _vector("hess", self._matrix @ vector.numpy(), self.x)
            return self.objective.sign * self._finite("hess", self.on_face(image))
        # A gradient that is itself a difference is rougher, and needs a longer step.
        return finite_difference_product(self, vector, 1 / 3 if self._callables.jac else 1 / 4)

    @cached_property
    def _matrix(self) -> Any:
        """The user's Hessian: an array, a sparse matrix or a `LinearOperator`."""
        self.objective.budget.check_time()
        self.objective.hessian_evals += 1
        matrix, n = self._call(self._callables.hess), len(self.x)
        if not issparse(matrix) and not hasattr(matrix, "matvec"):
            matrix = np.atleast_2d(np.asarray(matrix, dtype=np.float64))
        if matrix.shape != (n, n):
            raise ValueError(f"hess must return shape {(n, n)}; got {matrix.shape}.")
        if self.step_bounds and isinstance(matrix, np.ndarray):
            # The curvature may well be infinite at a bound.
            return np.where(self.step_bounds.closed.numpy(), 0.0, matrix)
        return matrix

    def _difference_gradient(self) -> Tensor:
        if not math.isfinite(self.value):
            return torch.full_like(self.x, torch.nan)
        steps = (_EPS ** (1 / 3) * lengths_at(self)).tolist()
        return self.x.new_tensor([self._slope(*axis) for axis in enumerate(steps)])

    def _slope(self, index: int, step: float) -> float:
        """A partial derivative by a central difference, or a one-sided one beside an edge."""
        least, most = feasible_interval(self, index)
        sides = [(min(step, most / 2), 2.0), (max(-step, least / 2), 2.0)]
        schemes = [(step, -1.0)] if step <= min(-least, most) else []
        for offset, multiple in schemes + sorted(sides, key=lambda side: -abs(side[0])):
            slope, second_order = self._difference(index, offset, multiple)
            if abs(slope) < second_order / 100:
                # Near a minimum the truncation error would be most of the slope, and no run could
                # end. Richardson's extrapolation removes it.
                slope = (4 * self._difference(index, offset / 2, multiple)[0] - slope) / 3
            if math.isfinite(slope):
                break
        return slope

    def _difference(self, index: int, offset: float, multiple: float) -> tuple[float, float]:
        """The slope of the parabola through the point, this offset and this multiple of it, and how
        much that slope changes over the offset.
        """
        value, quotients, offsets = self.objective.sign * self.value, [], []
        for t in (offset, multiple * offset):
            x = self.x.numpy().copy()
            x[index] += t
            offsets.append(float(x[index] - self.x.numpy()[index]))
            quotients.append((self.objective.value_near(x) - value) / (offsets[-1] or math.inf))
        if offsets[0] == offsets[1]:
            return 0.0, 0.0
        change = (quotients[1] - quotients[0]) * (offsets[0] / (offsets[1] - offsets[0]))
        return quotients[0] - change, abs(change)

    def _finite(self, name: str, tensor: Tensor) -> Tensor:
        """The tensor, or zeros if it is not finite and the function has worked elsewhere."""
        if is_finite(tensor):
            self.objective.has_given_curvature = True
            return tensor
        if not self.objective.has_given_curvature:
            raise ValueError(
                f"{name} returned NaN or infinity where fun and its gradient are finite."
            )
        self.lacks_curvature = True
        return torch.zeros_like(tensor)

    def _call(self, function: Callable[..., Any], *more: Array) -> Any:
        return function(self.x.numpy().copy(), *more, *self._callables.args)


def _scalar(value: Any) -> float:
    array = np.asarray(value)
    number = array.item() if array.size == 1 else None
    if isinstance(number, complex) and not number.imag:
        return number.real
    if not isinstance(number, SupportsFloat) or isinstance(number, complex):
        raise ValueError(f"fun must return a real scalar; got {array.dtype}, shape {array.shape}.")
    return float(number)


def _vector(name: str, value: Any, like: Tensor) -> Tensor:
    array = np.array(value, dtype=np.float64).reshape(-1)
    if len(array) != len(like):
        raise ValueError(f"{name} must give {len(like)} entries, as in x0; got {len(array)}.")
    return torch.from_numpy(array)
