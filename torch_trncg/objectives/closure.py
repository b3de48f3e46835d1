"""The objective of an ordinary closure: one call gives one graph of the whole loss."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ..budget import HIDDEN, GradientCost
from ..closures.capture import Behavior, Closure, Recording, record, record_own_gradient
from ..closures.edits import without_clipping
from ..closures.gradient import Gradient
from ..closures.model_state import ModelState
from ..closures.one_graph import OneGraph
from ..closures.refusals import STALE
from ..closures.unfused import holds_fused_kernel
from ..gauss_newton.matrix import GaussNewton
from ..gauss_newton.model import Curvature
from ..gauss_newton.reader import Reader
from ..graph.graph import Graph
from ..graph.nodes import (
    REENTRANT_CHECKPOINT,
    has_accumulation_hooks,
    next_sequence_number,
    set_versions,
)
from ..linalg.vectors import dot, is_finite
from ..units.sizes import magnitudes
from .autograd import AutogradObjective, AutogradPoint, Derivatives, Setting
from .axes import lengths_at
from .base import Point
from .differences import difference_step, inside
from .readable import NO_GRAPH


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
        """A gradient that was changed after its backward is not the loss's."""
        return not (self.gradient_only and self._behavior.touches_gradient) and super().may_certify

    def record(self, x: Tensor) -> Recording:
        """One call, with the graph."""
        self.model_state.unfuse(True)
        self.begin_pass(x)
        return record(
            self._closure, self.model_state, entry=False, watch=self._behavior.need_watching
        )

    def _evaluate(self, x: Tensor) -> "ClosurePoint":
        if self.gradient_only and not self._behavior.touches_gradient:
            return self._evaluate_first_order(x)
        x = self.parameters.representable(x)
        return self._follow_writes(self._point_of(x, self.record(x)))

    def _point_of(self, x: Tensor, recording: Recording) -> "ClosurePoint":
        """Any call may show that the closure edits its gradient."""
        self.warn_of_edits(recording)
        self.gradient_only |= self.edited_gradient(recording) is not None
        point = ClosurePoint(self, x, recording)
        if self.gradient_only:
            self._behavior.touches_gradient |= bool(recording.gradient and recording.left_gradient)
            point.follow_gradient()
        return point

    def edited_gradient(self, recording: Recording) -> Gradient | None:
        """None if the closure left its gradient as it was computed, or only clipped it."""
        computed, left = recording.gradient, recording.left_gradient
        if not (computed and left) or self.checks.edits_gradient:
            return left
        if (kept := without_clipping(computed, left, self.parameters)) is None:
            self.checks.edits_gradient = is_finite(left.vector)
            return left
        return None if torch.equal(kept.vector, computed.vector) else kept

    def _evaluate_first_order(self, x: Tensor) -> "ClosurePoint":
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

    def _first_point(self) -> "ClosurePoint":
        self.begin_pass(self.model_state.start)
        number = next_sequence_number()
        recording = record(self._closure, self.model_state, entry=True)
        self._behavior = behavior = recording.behavior
        self.returned = recording.as_returned(self.model_state.sign)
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

    def _follow_writes(self, point: AutogradPoint) -> "ClosurePoint":
        """A closure that clamps after its backward leaves a point that has yet to be evaluated."""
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
        """Σ root·seed is the loss only if the seeds are constant. Its slope shows whether."""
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


class ClosurePoint(AutogradPoint):
    """One that was evaluated to first order calls the closure again for its curvature."""

    objective: ClosureObjective
    loss: Tensor
    recording: Recording
    _derivatives: Derivatives
    _restore: Callable[[], None]
    # A line search holds several points at once, and needs only their gradients.
    releases_graph = False
    # What the closure has added to the gradient that its backward pass computed.
    edit: Tensor | None = None

    def __init__(self, objective: ClosureObjective, x: Tensor, recording: Recording) -> None:
        if recording.seen is not None and not torch.equal(recording.seen[0], x):
            x = recording.seen[0]
        super().__init__(objective, x, torch.nan)
        self._adopt(recording)

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.loss, self.objective.parameters.parameters)

    def moved_to(self, x: Tensor, *, first_order: bool = False) -> Point:
        trial = super().moved_to(x, first_order=first_order)
        if not isinstance(trial, ClosurePoint) or not math.isfinite(trial.value):
            return trial
        if trial.edit is not None:
            # The trial may be the first point to show that what looked like clipping was none.
            value = self.value
            self.follow_gradient()
            self.value, self.offset = value, value - self.own_value
            # A mask does not show where the gradient is zero anyway, so it may first show here.
            zero = (self.derivative.vector == 0) & (trial.derivative.vector == 0)
            if (moved := zero & (trial.edit != 0) & (x != self.x)).any():
                return self.moved_to(torch.where(moved, self.x, x), first_order=first_order)
        trial.offset = self.offset + self.unaccounted(trial)
        trial.value += trial.offset
        return trial

    def follow_gradient(self) -> None:
        """Take the value and the gradient as LBFGS does: the one returned, and the one left."""
        recording, edited = self.recording, self.objective.edited_gradient(self.recording)
        if not (gradient := edited or recording.gradient):
            return
        if edited and recording.gradient:
            self.edit = edited.vector - recording.gradient.vector
            self.forget_gradient()
        value = recording.value if recording.returned_value is None else recording.returned_value
        self.recording = replace(recording, gradient=gradient, left_gradient=None)
        self.value = self.offset + value
        self._release()

    def unaccounted(self, trial: Point) -> float:
        """The integral of the edit up to the trial, unless the loss already holds it.

        Weight decay that is added to `.grad` alone is part of what is minimised, all the same.
        """
        assert isinstance(trial, ClosurePoint)
        step, edits = trial.x - self.x, [e for e in (self.edit, trial.edit) if e is not None]
        if not edits:
            return 0.0
        integral = sum(dot(edit, step) for edit in edits) / 2
        whole = dot(self.derivative.vector + trial.derivative.vector, step) / 2
        missing = whole - (trial.value - self.own_value)
        return integral if abs(missing - integral) < abs(missing) else 0.0

    def curvature(self) -> Curvature | str:
        return self.read_with(self.objective.reader)

    def read_with(self, reader: Reader) -> GaussNewton | str:
        if self.objective.gradient_only:
            return NO_GRAPH
        self._open()
        model = reader.read(self.graph, self._restore, self.derivative.vector)
        if not isinstance(model, str):
            self.objective.graphs.note(model)
        return model

    def release_graph(self) -> None:
        """Products would only make the graph again, and then its derivative's too."""
        if not self._derivatives.gives_products:
            self._release()

    def coarsest_eps(self) -> float:
        self._open()
        return self.graph.coarsest_eps()

    def _gradient(self) -> Gradient:
        self.objective.budget.counts.grad_evals += 1
        if self.recording.gradient:
            return self.recording.gradient
        if self._is_released:
            self._open()
        self._restore()
        gradient = self._derivatives.gradient()
        if self.releases_graph:
            self._release()
        return gradient

    def _release(self) -> None:
        vars(self).pop("graph", None)
        self._is_released |= self.loss.requires_grad
        self.recording = replace(self.recording, loss=self.loss.detach(), returned=None)
        self.loss = self.recording.loss
        self._derivatives = Derivatives(self.loss, self.objective.parameters)

    def _double_backward(self, vector: Tensor) -> Tensor:
        self._open()
        self._restore()
        return self._derivatives.product(vector)

    def _open(self) -> None:
        self.releases_graph = False
        if not self.loss.requires_grad or (self.fused and holds_fused_kernel(self.graph)):
            vars(self).pop("graph", None)
            self._adopt(self.objective.record(self.x))

    def _adopt(self, recording: Recording) -> None:
        objective = self.objective
        value = recording.returned_value if objective.checks.returned_value else None
        self.value = self.offset + (recording.value if value is None else value)
        self.recording, self.loss, self._is_released = recording, recording.loss, False
        objective.graphs.note(self)
        self.fused, self.call = not objective.model_state.unfused, objective.budget.calls
        self._derivatives = Derivatives(self.loss, objective.parameters)
        # Not a method, so that a model which holds it does not tie the point into a cycle.
        self._restore = partial(_restore, objective.model_state, self.x, self.fused, recording.seen)


def _restore(
    model_state: ModelState, x: Tensor, fused: bool, seen: tuple[Tensor, list[int]] | None
) -> None:
    """Put back all that a graph was made with: a checkpoint runs its forward pass again."""
    model_state.parameters.load(x)
    model_state.unfuse(not fused)
    if seen is not None:
        # Each later call's clamp counts as a change, though the values are the same again.
        set_versions(model_state.parameters.parameters, seen[1])
