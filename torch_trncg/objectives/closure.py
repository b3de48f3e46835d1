"""The objective of an ordinary closure: one call gives one graph of the whole loss."""

from dataclasses import replace

import torch
from torch import Tensor

from ..budget import HIDDEN, GradientCost
from ..closures.capture import Behavior, Closure, Recording, record, record_own_gradient
from ..closures.edits import without_clipping
from ..closures.gradient import Gradient
from ..closures.model_state import ModelState
from ..closures.one_graph import OneGraph
from ..closures.refusals import STALE
from ..graph.graph import Graph
from ..graph.nodes import (
    REENTRANT_CHECKPOINT,
    has_accumulation_hooks,
    next_sequence_number,
)
from ..linalg.vectors import dot, is_finite
from ..units.sizes import magnitudes
from .autograd import AutogradObjective, AutogradPoint, Setting
from .axes import lengths_at
from .closure_point import ClosurePoint
from .differences import difference_step, inside
from .point import Point


class ClosureObjective(AutogradObjective):
    def __init__(self, closure: Closure, setting: Setting) -> None:
        super().__init__(setting)
        self._closure, self._behavior = closure, Behavior()
        # Whether a call without `Watch` gives the same loss and gradient.
        self._plain = False
        self._stale: set[object] = set()
        self.graphs = OneGraph(self.budget.memory.graph / self.model_state.start.itemsize)
        self.graphs.entries = self.budget.work.gradient.entries

    def begin_pass(self, x: Tensor) -> None:
        self.graphs.release_all()
        super().begin_pass(x)

    def _point_at(self, x: Tensor, first_order: bool) -> Point:
        return self._evaluate_first_order(x) if first_order else self._evaluate(x)

    def check_products(self, point: Point) -> None:
        if self.gradient_only:
            lengths_at(point, afresh=True)
        else:
            super().check_products(point)

    @property
    def check_due(self) -> bool:
        return not self.gradient_only and super().check_due

    @property
    def uses_differences(self) -> bool:
        return self.gradient_only or super().uses_differences

    @property
    def may_certify(self) -> bool:
        """Whether a minimum can be proved: not if the gradient was edited after its backward."""
        return not (self.gradient_only and self._behavior.touches_gradient) and super().may_certify

    def record(self, x: Tensor) -> Recording:
        """One call, with the graph."""
        self.model_state.unfuse(True)
        self.begin_pass(x)
        return record(
            self._closure, self.model_state, entry=False, watch=self._behavior.need_watching
        )

    def _evaluate(self, x: Tensor) -> ClosurePoint:
        if self.gradient_only and not self._behavior.touches_gradient:
            return self._evaluate_first_order(x)
        x = self.parameters.representable(x)
        return self._follow_writes(self._point_of(x, self.record(x)))

    def _point_of(self, x: Tensor, recording: Recording) -> ClosurePoint:
        """The point of this call. Any call may be the first to show an edited gradient."""
        self.warn_of_edits(recording)
        self.gradient_only |= self.edited_gradient(recording) is not None
        point = ClosurePoint(self, x, recording)
        if self.gradient_only:
            self._behavior.touches_gradient |= bool(recording.gradient and recording.left_gradient)
            point.follow_gradient()
        return point

    def edited_gradient(self, recording: Recording) -> Gradient | None:
        """The gradient as the closure edited it, or None if it at most clipped it."""
        computed, left = recording.gradient, recording.left_gradient
        if not (computed and left) or self.checks.edits_gradient:
            return left
        if (kept := without_clipping(computed, left, self.parameters)) is None:
            self.checks.edits_gradient = is_finite(left.vector)
            return left
        return None if torch.equal(kept.vector, computed.vector) else kept

    def _evaluate_first_order(self, x: Tensor) -> ClosurePoint:
        model_state, behavior = self.model_state, self._behavior
        # Fused kernels have no second derivatives, and draw their random numbers differently.
        unfused = not self.gradient_only and (behavior.differentiates or model_state.replay.moves)
        watched = model_state.written or not self._plain or (unfused and behavior.meets_fused_layer)
        if behavior.touches_gradient or (watched and not self.gradient_only):
            return self._evaluate(x)
        x = self.parameters.representable(x)
        model_state.unfuse(unfused)
        self.begin_pass(x)
        if self.gradient_only or behavior.calls_backward:
            return ClosurePoint(self, x, record_own_gradient(self._closure, model_state))
        point = ClosurePoint(self, x, record(self._closure, model_state, entry=False, watch=False))
        point.releases_graph = True
        return point

    def _first_point(self) -> ClosurePoint:
        self.begin_pass(self.model_state.start)
        number = next_sequence_number()
        recording = record(self._closure, self.model_state, entry=True)
        self._behavior = behavior = recording.behavior
        self.returned = recording.as_returned(self.model_state.sign)
        self.trusts_backward = recording.gradient is not None or not behavior.calls_backward
        graph = Graph.of(recording.loss, self.parameters.parameters)
        self.gradient_only = _hides_gradient(recording, graph, self.model_state)
        point = self._point_of(self.model_state.start, recording)
        if self.gradient_only:
            self.gradient_cost = self.gradient_cost and GradientCost(HIDDEN)
            return point
        point.graph = graph = self.inspect(recording, graph)
        if self.gradient_cost:
            self.graphs.entries = self.gradient_cost.entries
        self._stale = set(graph.made_before(number))
        self._plain = not (
            (behavior.calls_backward and recording.returned_value != point.value)
            or (behavior.calls_backward and graph.has_other_leaves)
            or behavior.seeded
            or behavior.touches_gradient
        )
        if (cost := self.gradient_cost) and self.model_state.has_fused_cells:
            if point.fused:
                self.gradient_cost = None
            elif self._plain and not behavior.differentiates:
                # A fused kernel saves about the calls, and keeps the arithmetic.
                self.gradient_cost = replace(cost, fused_share=max(1 - cost.call_share, 0.2))
        return point

    def _follow_writes(self, point: AutogradPoint) -> ClosurePoint:
        """The point that the closure left, evaluated anew if it clamped after its backward."""
        assert isinstance(point, ClosurePoint)
        if self._stale:
            stale, self._stale = self._stale, set()
            # Other threads number their nodes on their own, so only a second graph can tell.
            if not stale.isdisjoint(self._evaluate(point.x).graph.operands):
                raise RuntimeError(STALE)
        if self.model_state.written and not self.gradient_only:
            left = self.parameters.read()
            if not torch.equal(left, point.x):
                return self._point_of(left, self.record(left))
        return point

    def _is_unrepeatable(self, point: AutogradPoint) -> bool:
        return not point.fused and super()._is_unrepeatable(point)

    def _settle_value(self, point: AutogradPoint) -> AutogradPoint:
        """Decide by the slope whether the loss is Σ root·seed, which needs constant seeds."""
        assert isinstance(point, ClosurePoint)
        if not self._behavior.seeded or not point.grad_norm:
            return point
        lengths = magnitudes(point.x, [])
        step = (point.gradient * lengths * lengths).to(point.x.dtype)
        step *= difference_step(step, lengths, 4 * self.eps ** (1 / 3))
        ends = inside(point, step), inside(point, -step)
        ahead, behind = map(self.record, ends)
        expected = dot(ends[0] - ends[1], point.derivative.vector)
        by_roots = abs(float(ahead.loss.detach() - behind.loss.detach()) - expected)
        if ahead.returned_value is not None and behind.returned_value is not None:
            by_return = abs(ahead.returned_value - behind.returned_value - expected)
            self.checks.returned_value = by_return < by_roots / 2
        elif by_roots > 0.1 * expected:
            raise ValueError(
                "The closure passes backward() a gradient that depends on the parameters, so the "
                "loss is unknown. Return the loss from the closure."
            )
        return ClosurePoint(self, point.x, point.recording)


def _hides_gradient(recording: Recording, graph: Graph | None, model_state: ModelState) -> bool:
    """Whether the closure fills `.grad` in a way that `autograd.grad` on its graph would not."""
    if recording.returned_value is None or not (recording.gradient or recording.left_gradient):
        return False
    parameters = model_state.parameters.parameters
    reentrant = graph is not None and REENTRANT_CHECKPOINT in graph.kinds
    graphless = reentrant or not all(p.requires_grad for p in parameters)
    return (graphless and model_state.follows_grad) or any(map(has_accumulation_hooks, parameters))
