"""The objective that a method sees, and what is known of the closure behind it."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from torch import Tensor

from ..bounds.box import Box
from ..budget import VALUE_WORK, Budget, GradientCost
from ..linalg.vectors import Product
from ..units.axis_scales import AxisScales
from ..units.sizes import FEW
from .point import Point, UndefinedPoint
from .product_log import ProductLog, Request
from .trial_errors import TrialErrors

T = TypeVar("T")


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
        """Warn, at most once in a run for each topic."""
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
        # The sizes of the tensors in the flat vector.
        self.sizes = sizes
        self.axis_scales: AxisScales | None = None
        # Counted at the first evaluation, when the budget asks for it.
        self.gradient_cost: GradientCost | None = None
        self.product_log: ProductLog | None = None
        self.errors = TrialErrors()
        # The first point, at which the function is known to work.
        self.start: Tensor | None = None

    def evaluate(self, x: Tensor, *, first_order: bool = False) -> Point:
        """The point at x, or at the nearest vector that the parameters can hold.

        With `first_order` it may cost less, and more if its curvature is asked for after all.
        """
        at = partial(self._point_at, first_order=first_order)
        point = self.guarded(partial(at, x), at) or UndefinedPoint(self, x)
        self.budget.charge_pass(VALUE_WORK, fused=point.fused)
        return point

    def guarded(self, attempt: Callable[[], T], repeat_at: Callable[[Tensor], object]) -> T | None:
        """The attempt's result, or None after a numerical error that the first point lacks."""
        if (start := self.start) is None:
            return attempt()
        return self.errors.guard(attempt, partial(repeat_at, start), self._warn_of_error)

    def _warn_of_error(self, text: str) -> None:
        self.checks.warn(
            "error", f"takes this error at a trial point for a step that is too long: {text}"
        )

    @abstractmethod
    def _point_at(self, x: Tensor, first_order: bool) -> Point: ...

    def value_at(self, x: Tensor) -> float:
        """The value alone, at a point that may be far outside the function's domain."""
        return self.evaluate(x).value

    def name_of(self, index: int) -> str:
        return f"x[{index}]"

    def tensor_at(self, index: int) -> str:
        """The name and shape of the tensor that holds this entry."""
        return "x"

    def multiply(self, request: Request, product: Product, work: float) -> Tensor:
        """Make and charge a product. All with the Hessian or Gauss-Newton matrix go here."""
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
        """Whether the program gives a gradient. One from differences masks nothing."""
        return True

    @property
    def projects(self) -> bool:
        """Whether the function may move a point that it is given, as a clamp does."""
        return False

    def check_products(self, point: Point) -> None:  # noqa: B027 (optional)
        """Check the Hessian products here, and stop using them if they are wrong."""

    @property
    def uses_differences(self) -> bool:
        return False

    @property
    def may_certify(self) -> bool:
        """Whether products may prove a minimum: not if their check was inconclusive."""
        return True

    @property
    def product_error(self) -> float:
        """The error of a product, relative to ‖H‖."""
        return 4 * self.eps ** (2 / 3) if self.uses_differences else 2 * self.eps
