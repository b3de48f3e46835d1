"""Read the Gauss-Newton model from a point's graph, for the steps that use it."""

import math
from dataclasses import dataclass

from ..budget import CALL, CHECK_WORK, Budget
from ..gauss_newton.model import Curvature
from ..graph.layout import Layout
from ..objectives.base import Objective
from ..objectives.point import Point
from ..objectives.readable import NO_GRAPH, curvature_at

# From this many residuals on, a sample of them gives nearly the same step several times sooner.
_MANY_ROWS = 4000
_MOST_NAMES = 6


@dataclass
class ModelReader:
    """What the last graph showed. Before the first, steps that need a model count as available."""

    has_read: bool = False
    has_matrices: bool = True
    # Of the last graph read: whether sampling its rows would pay, and its number of nodes.
    has_many_rows: bool = False
    nodes: float = 0.0
    # For the report: why there is no model, or what the model lacks.
    note: str = ""
    # If there is no model, the run's work at which to look again, since graphs can change.
    retry_at: float = 0.0

    def setup_cost(self, point: Point) -> float:
        """The work to read the graph and compute its factors. Infinite if there is no model."""
        budget = point.objective.budget
        if budget.total < self.retry_at or not budget.work.gradient.nodes or is_too_large(point):
            return math.inf
        factors = budget.in_gradients(budget.work.gradient.factorization)
        return reading_work(budget) + factors

    def read(self, point: Point) -> Curvature | None:
        budget, model = point.objective.budget, curvature_at(point)
        self.has_read = True
        if isinstance(model, str):
            budget.charge(reading_work(budget))
            self.note, self.retry_at = model, 2 * budget.setup_allowance
            return None
        budget.charge(reading_work(budget, len(model.layout.layers)))
        self.note, self.retry_at = _note_on(model.layout, point.objective), 0.0
        self.has_matrices = model.layout.has_matrices
        self._note_size(model, budget)
        return model

    def _note_size(self, model: Curvature, budget: Budget) -> None:
        """Record the graph's size, and charge for the checks that a new shape has repeated."""
        costs = model.costs()
        if self.nodes and self.nodes != costs.nodes:
            budget.charge(CHECK_WORK + reading_work(budget))
        self.nodes = costs.nodes
        self.has_many_rows = model.only_squares and costs.residuals >= _MANY_ROWS

    def explanation(self, point: Point) -> str:
        if not point.objective.budget.work.gradient.nodes:
            return NO_GRAPH
        if is_too_large(point):
            return (
                "The graph is too large for curvature within memory_limit. Raise that, or give the "
                "loss as torch_trncg.LeastSquares or torch_trncg.chunked."
            )
        if self.has_read:
            return self.note
        return "Setting up the Gauss-Newton model would cost more than the run has so far."


def is_too_large(point: Point) -> bool:
    """Whether the graph leaves memory for nothing but gradients."""
    budget = point.objective.budget
    return budget.work.gradient.entries * point.x.itemsize > budget.memory.differentiable_graph


def reading_work(budget: Budget, layers: int = 0) -> float:
    """The gradients that reading costs: a backward pass, a walk, and 100 calls for each layer."""
    return 1 + 2 * budget.work.gradient.call_share + budget.in_gradients(100 * CALL * layers)


def _note_on(layout: Layout, objective: Objective) -> str:
    if not layout.has_matrices or layout.unstructured_size <= layout.size / 10:
        return ""
    largest = sorted(layout.unstructured, key=lambda span: span[0] - span[1])
    names = [objective.tensor_at(start) for start, _ in largest[:_MOST_NAMES]]
    more = f" and {len(largest) - _MOST_NAMES} more" if len(largest) > _MOST_NAMES else ""
    return (
        f"{layout.unstructured_size:,} of {layout.size:,} parameters are outside the layers that "
        f"the optimizer reads, and have only a diagonal preconditioner: {', '.join(names)}{more}."
    )
