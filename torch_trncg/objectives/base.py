"""The two things that a method sees: an objective, and its points."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import torch
from torch import Tensor

from ..bounds.box import Box
from ..budget import PRODUCT_WORK, VALUE_WORK, Budget, GradientCost
from ..closures.gradient import Gradient
from ..linalg.vectors import Product, dots, norm, probe_like, root_of, widen
from ..units.axis_scales import AxisScales
from ..units.sizes import FEW, magnitudes, singles
from .product_log import ProductLog, Request
from .trial_errors import TrialErrors

T = TypeVar("T")
_LOWEST_VALUE = -1e100


@dataclass
class CheckResults:
    """What the checks have found out about the user's closure."""

    # The kinds of operation in the graphs checked so far. A new kind calls for a new check.
    kinds: tuple[str, ...] = ()
    # Whether that check is still to be made. It waits until it is cheap, or products are needed.
    due: bool = False
    differences: bool = False
    # The iteration at which the products get another chance: the fault may have been the point's.
    retry_at: int = 0
    unverified: bool = False
    # Whether the loss is what the closure returns, since its backward's seeds are not constant.
    returned_value: bool = False
    # Whether an edit of `.grad` has proved to be more than clipping. At one point weight decay can
    # look like clipping, since on a tensor of one entry both only shorten the gradient.
    edits_gradient: bool = False
    warned: tuple[str, ...] = ()

    def warn(self, topic: str, text: str, stacklevel: int = 2) -> None:
        """Once in a run for each topic."""
        if topic not in self.warned:
            self.warned = (*self.warned, topic)
            warnings.warn(f"torch-trncg {text}", stacklevel=stacklevel)


class Objective(ABC):
    """A smooth function of a flat vector. It stays one fixed function while the object lives."""

    # Whether the whole Hessian costs about as little as a few products.
    has_hessian = False
    # What a flop of the algebra in float64 costs, in flops of the model.
    float64_slowdown = 1.0
    # Up to this many parameters, every axis is measured.
    most_measured_axes: float = FEW

    # Whether a hook may mask the gradient where the graph does not show it.
    has_hooks = False
    # Whether the program's gradient is not that of its graph.
    gradient_only = False

    def __init__(
        self,
        budget: Budget,
        checks: CheckResults,
        eps: float,
        sizes: Sequence[int],
        box: Box | None,
    ) -> None:
        # The function is never evaluated outside the box.
        self.budget, self.checks, self.eps, self.box = budget, checks, eps, box
        # Those of the tensors in the flat vector.
        self.sizes = sizes
        self.axis_scales: AxisScales | None = None
        # Counted at the first evaluation, when the budget asks for it.
        self.gradient_cost: GradientCost | None = None
        self.product_log: ProductLog | None = None
        self.errors = TrialErrors()
        # The first point, at which the function is known to work.
        self.start: Tensor | None = None

    def evaluate(self, x: Tensor, *, first_order: bool = False) -> "Point":
        """The point at x, or at the nearest vector that the parameters can hold.

        With `first_order` it may cost less, and more if its curvature is asked for after all.
        """
        at = partial(self._point_at, first_order=first_order)
        point = self.guarded(partial(at, x), at) or UndefinedPoint(self, x)
        self.budget.charge_pass(VALUE_WORK, fused=point.fused)
        return point

    def guarded(self, attempt: Callable[[], T], repeat_at: Callable[[Tensor], object]) -> T | None:
        """None after a numerical error that does not also come at the first point."""
        if (start := self.start) is None:
            return attempt()
        return self.errors.guard(attempt, partial(repeat_at, start), self._warn_of_error)

    def _warn_of_error(self, text: str) -> None:
        self.checks.warn(
            "error", f"takes this error at a trial point for a step that is too long: {text}"
        )

    @abstractmethod
    def _point_at(self, x: Tensor, first_order: bool) -> "Point": ...

    def value_at(self, x: Tensor) -> float:
        """The value alone, at a point that may be far outside the function's domain."""
        return self.evaluate(x).value

    def name_of(self, index: int) -> str:
        return f"x[{index}]"

    def tensor_at(self, index: int) -> str:
        """The name and shape of the tensor that holds this entry."""
        return "x"

    def multiply(self, request: Request, product: Product, work: float) -> Tensor:
        """Every product with the Hessian or the Gauss-Newton matrix is made, and charged, here."""
        budget, log = self.budget, self.product_log
        budget.charge_product(work)
        if log is not None and (image := log.replay(request)) is not None:
            return image
        budget.count_product()
        with budget.uncharged():
            image = product(request.vector)
        if log is not None:
            log.append(request, image)
        budget.ignores_clock = False
        return image

    @property
    def check_due(self) -> bool:
        """Whether the products must be checked before they are used."""
        return False

    @property
    def has_gradient(self) -> bool:
        """Whether the program gives one. If not, it comes from differences, and masks nothing."""
        return True

    @property
    def projects(self) -> bool:
        """Whether the function may move a point that it is given, as a clamp does."""
        return False

    def check_products(self, point: "Point") -> None:  # noqa: B027 (optional)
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

    def __init__(self, objective: Objective, x: Tensor, value: float) -> None:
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
        """With all that was derived from it."""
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
        """Without the entries that a bound stops at once."""
        if (bounds := self.step_bounds) is None:
            return direction
        return direction.masked_fill(bounds.blocks(direction.new_zeros(()), direction), 0)

    @cached_property
    def grad_norm(self) -> float:
        return self.slope_along(None)[1]

    def slope_along(self, path: Tensor | None) -> tuple[float, float]:
        """With the gradient's norm. One read of the device gives both, and the size of x too."""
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
        """Without differences, or None where that cannot be done."""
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
        """It changes if differences replace exact products, or get new step lengths."""
        return self.objective.uses_differences and (self.objective.axis_scales or True)

    def _hessian(self) -> Tensor:
        matrix = widen(self.x).new_zeros((len(self.x), len(self.x)))
        for row in self.unmasked(torch.ones_like(self.x)).nonzero()[:, 0].tolist():
            unit = torch.zeros_like(self.x)
            unit[row] = 1
            matrix[row] = self.product(unit)
        return (matrix + matrix.T).div_(2)

    def moved_by(self, step: Tensor, *, first_order: bool = False) -> "Point":
        """A step that is made of gradients leaves masked entries alone, so they are not sought."""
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

    def __init__(self, objective: Objective, x: Tensor) -> None:
        super().__init__(objective, x, torch.inf)

    def _gradient(self) -> Gradient:
        return Gradient(torch.full_like(self.x, torch.nan))

    def _product(self, vector: Tensor) -> Tensor:
        return torch.full_like(vector, torch.nan)


def differs(value: float, other: float, tolerance: float) -> bool:
    return not abs(value - other) <= tolerance * abs(other)
