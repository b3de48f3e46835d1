"""A point of an ordinary closure, which holds the graph of one call."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..closures.capture import Recording
from ..closures.gradient import Gradient
from ..closures.model_state import ModelState
from ..closures.unfused import holds_fused_kernel
from ..gauss_newton.matrix import GaussNewton
from ..gauss_newton.model import Curvature
from ..gauss_newton.reader import Reader
from ..graph.graph import Graph
from ..graph.nodes import set_versions
from ..linalg.vectors import dot
from .autograd import AutogradPoint, Derivatives
from .point import Point
from .readable import NO_GRAPH

if TYPE_CHECKING:
    from .closure import ClosureObjective


class ClosurePoint(AutogradPoint):
    """A closure's point. If evaluated to first order, it calls the closure again for curvature."""

    objective: "ClosureObjective"
    loss: Tensor
    recording: Recording
    _derivatives: Derivatives
    _restore: Callable[[], None]
    # A line search holds several points at once, and needs only their gradients.
    releases_graph = False
    # What the closure has added to the gradient that its backward pass computed.
    edit: Tensor | None = None

    def __init__(self, objective: "ClosureObjective", x: Tensor, recording: Recording) -> None:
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
        """Release the graph, unless products are being made through it."""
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
