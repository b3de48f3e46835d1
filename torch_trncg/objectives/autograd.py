"""What the objectives that run the user's own code under autograd have in common."""

import math
import traceback
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..budget import Budget, GradientCost
from ..closures.capture import Recording
from ..closures.gradient import Gradient
from ..closures.model_state import ModelState
from ..closures.parameters import Parameters
from ..closures.refusals import HOW_TO_WRITE, explain_backward_error, refuse_reentrant
from ..errors import is_out_of_memory
from ..gauss_newton.reader import Reader
from ..graph.gradient_cost import gradient_cost
from ..graph.graph import Graph
from ..graph.linearization import Pullback
from ..graph.nodes import CUSTOM, backward, has_hooks
from ..linalg.devices import float64_slowdown
from .base import CheckResults, Objective
from .derivative_checks import KINKS, ProductChecker, Traits
from .point import Point, differs
from .readable import ReadablePoint

# A step with no more calls than this to spare makes none to check its closure.
_SPARE_CALLS = 4


@dataclass(frozen=True)
class Setting:
    """What an objective is given by its optimizer."""

    model_state: ModelState
    budget: Budget
    checks: CheckResults
    reader: Reader


class AutogradObjective(Objective):
    def __init__(self, setting: Setting) -> None:
        self.model_state, self.reader = setting.model_state, setting.reader
        self.parameters = flat = setting.model_state.parameters
        super().__init__(setting.budget, setting.checks, flat.eps, flat.sizes, self.model_state.box)
        # From the first evaluation: what `step` returns, and what the graph is made of.
        self.returned: Any = None
        # False if the closure calls `backward` for an inner optimizer, and returns another loss.
        self.trusts_backward, self.differentiates = True, False
        self._kinds: frozenset[str] = frozenset()
        self.has_hooks = any(map(has_hooks, self.parameters.parameters))
        if self.budget.counts.iterations >= self.budget.work.recount_at:
            self.gradient_cost = GradientCost(0.0)
        if self.parameters.dtype == torch.float32:
            self.float64_slowdown = float64_slowdown(self.parameters.home)
        self.checker = ProductChecker(self.checks, self.budget.counts)
        self._padding: set[tuple[int, int]] = set()

    def _point_at(self, x: Tensor, first_order: bool) -> Point:
        return self._evaluate(x)

    def name_of(self, index: int) -> str:
        return self.parameters.name_of(index)

    def tensor_at(self, index: int) -> str:
        return self.parameters.tensor_at(index)

    def enter(self) -> "AutogradPoint":
        """The step's first evaluation."""
        with self.model_state.first_evaluation():
            point = self._first_point()
        point = self._follow_writes(point)
        self.start = self.model_state.start
        return point

    def needs_checks(self, point: Point) -> bool:
        """Whether this kind of graph is new."""
        new = not self._kinds <= set(self.checks.kinds)
        return new and math.isfinite(point.value) and point.is_valid

    def checked(self, point: "AutogradPoint") -> "AutogradPoint":
        point = self._settle_value(point)
        if self.budget.calls_left > _SPARE_CALLS and self._is_unrepeatable(point):
            self.checks.warn(
                "unrepeatable",
                "got two different losses from the closure at one point, so it cannot judge its "
                "steps. Draw the batch, and update any schedule, outside the closure.",
            )
        else:
            self.checks.due = True
        self.checks.kinds = tuple(sorted({*self.checks.kinds, *self._kinds}))
        return point

    @property
    def check_due(self) -> bool:
        return self.checker.due

    def check_products(self, point: Point) -> None:
        assert isinstance(point, AutogradPoint)
        self.checker.check_products(point, lambda: self.traits(point))

    def traits(self, point: "AutogradPoint") -> Traits:
        fixed, flat = torch.zeros_like(point.x, dtype=torch.bool), self.parameters
        for number, row in self._padding:
            fixed[flat.span(number)].view(len(flat.parameters[number]), -1)[row] = True
        return Traits(
            eps=max(self.eps, point.coarsest_eps()),
            suspect=self.has_hooks or any(kind.startswith(CUSTOM) for kind in self._kinds),
            kinked=bool(self._kinds & KINKS),
            fixed=fixed,
        )

    @property
    def uses_differences(self) -> bool:
        return self.checks.differences

    @property
    def may_certify(self) -> bool:
        return not self.checks.unverified

    @property
    def projects(self) -> bool:
        return self.model_state.written

    def begin_pass(self, x: Tensor) -> None:
        self.parameters.load(x)
        # Autocast would otherwise share its casts of the weights with an earlier graph.
        torch.clear_autocast_cache()
        self.model_state.replay.rewind()
        self.budget.counts.closure_evals += 1
        self.budget.count_call()

    def inspect(self, recording: Recording, graph: Graph | None) -> Graph:
        """Refuse a first evaluation that cannot be trained on, and note what it is made of."""
        if graph is not None:
            refuse_reentrant(graph)
        if graph is None or not graph.leaves:
            problem = "does not depend on the optimizer's parameters" if graph else "has no graph"
            raise ValueError(
                f"The loss {problem}. Compute it from the parameters inside the closure, without "
                f"detach(), item() or torch.no_grad(). {HOW_TO_WRITE}"
            )
        if self.gradient_cost is not None:
            cost = replace(gradient_cost(graph), differentiates=recording.behavior.differentiates)
            self.gradient_cost = self.gradient_cost.plus(cost)
        self._kinds |= graph.kinds
        self.differentiates |= recording.behavior.differentiates
        self._padding |= graph.padding_rows()
        self.has_hooks |= recording.behavior.hooked or recording.behavior.seeded
        if recording.loss.dtype == torch.float32:
            self.eps = torch.finfo(torch.float32).eps
        return graph

    def warn_of_edits(self, recording: Recording) -> None:
        """Warn of an edited `.grad`, except with `LBFGS`, whose scripts must run unchanged."""
        if recording.left_gradient and not self.model_state.follows_grad:
            self.checks.warn(
                "edited",
                "ignores clipping of .grad in all but its stochastic steps, since the others are "
                "tested anyway. It follows any other edit after backward() with slower steps, and "
                "not with chunked. Put a penalty in the loss, and hold entries fixed with bounds.",
            )

    @abstractmethod
    def _first_point(self) -> "AutogradPoint": ...

    @abstractmethod
    def _evaluate(self, x: Tensor) -> "AutogradPoint": ...

    def _is_unrepeatable(self, point: "AutogradPoint") -> bool:
        return differs(self.evaluate(point.x).value, point.value, self.eps**0.5)

    def _follow_writes(self, point: "AutogradPoint") -> "AutogradPoint":
        return point

    def _settle_value(self, point: "AutogradPoint") -> "AutogradPoint":
        return point


class AutogradPoint(ReadablePoint):
    objective: AutogradObjective

    def exact_product(self, vector: Tensor) -> Tensor | None:
        """H·vector by double backward, or None where that is not implemented."""
        try:
            return self._double_backward(vector)
        except RuntimeError as error:
            if is_out_of_memory(error) or not raised_by_autograd(error):
                raise
            return None

    def _product(self, vector: Tensor) -> Tensor:
        return self.objective.checker.product(self, vector)

    @abstractmethod
    def coarsest_eps(self) -> float: ...

    @abstractmethod
    def _double_backward(self, vector: Tensor) -> Tensor: ...


class Derivatives:
    """The gradient and the Hessian products of one graph, whose own point must be loaded."""

    def __init__(self, loss: Tensor, parameters: Parameters) -> None:
        self._loss, self._parameters = loss, parameters

    def gradient(self) -> Gradient:
        if not self._loss.requires_grad:
            return Gradient(self._parameters.zeros().fill_(torch.nan))
        try:
            pieces = backward([self._loss], self._parameters.parameters)
        except RuntimeError as error:
            explain_backward_error(error, Graph(self._loss, ()))
            raise
        return self._parameters.gradient_of(pieces)

    @property
    def gives_products(self) -> bool:
        return "_gradients" in vars(self)

    def product(self, vector: Tensor) -> Tensor:
        return self._parameters.join(self._gradients.along(vector))

    @cached_property
    def _gradients(self) -> Pullback:
        return Pullback([self._loss], self._parameters)


def raised_by_autograd(error: BaseException) -> bool:
    """Whether an error came from a backward pass, and not from a call of the user's closure."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_code is backward.__code__ for frame, _ in frames)
