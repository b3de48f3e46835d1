"""The objective of an ordinary closure: one call gives one graph of the whole loss."""

from functools import cached_property, partial

from torch import Tensor

from ..closures.capture import Closure, Recording, record
from ..closures.gradient import Gradient
from ..gauss_newton.model import Curvature
from ..graph.nodes import Graph
from ..linalg.vectors import norm
from .autograd import AutogradObjective, AutogradPoint, Derivatives, Setting


class ClosureObjective(AutogradObjective):
    def __init__(self, closure: Closure, setting: Setting) -> None:
        super().__init__(setting)
        self._closure = closure
        self._watch = True

    def evaluate(self, x: Tensor, *, entry: bool = False) -> "ClosurePoint":
        x = x if entry else self.parameters.representable(x)
        self.begin_pass(x)
        recording = record(self._closure, self.scene, entry=entry, watch=self._watch)
        return ClosurePoint(self, x, recording)

    def _first_point(self) -> "ClosurePoint":
        point = self.evaluate(self.scene.start, entry=True)
        recording = point.recording
        point.graph = self.inspect(recording)
        self._watch = recording.needs_watching
        returned = recording.loss if recording.returned is None else recording.returned
        self.returned = returned.detach() if isinstance(returned, Tensor) else returned
        return point

    def _settle_value(self, point: AutogradPoint) -> AutogradPoint:
        """Σ root·seed is the loss only if the seeds are constant. Its slope shows whether."""
        assert isinstance(point, ClosurePoint)
        if not point.recording.seeded or not point.grad_norm:
            return point
        length = self.eps ** (1 / 3) * (1 + norm(point.x))
        step = point.gradient * (length / point.grad_norm)
        ahead, behind = (self.evaluate(point.x + s).recording for s in (step, -step))
        expected = 2 * length * point.grad_norm
        by_roots = abs(float(ahead.loss.detach() - behind.loss.detach()) - expected)
        if ahead.returned_value is not None and behind.returned_value is not None:
            by_return = abs(ahead.returned_value - behind.returned_value - expected)
            self.audit.returned_value = by_return < by_roots / 2
        elif by_roots > 0.1 * expected:
            raise ValueError(
                "The closure passes backward() a gradient that depends on the parameters, so the "
                "loss is unknown. Return the loss from the closure."
            )
        return ClosurePoint(self, point.x, point.recording)


class ClosurePoint(AutogradPoint):
    loss: Tensor

    def __init__(self, objective: ClosureObjective, x: Tensor, recording: Recording) -> None:
        value = recording.returned_value if objective.audit.returned_value else None
        super().__init__(objective, x, float(recording.loss.detach()) if value is None else value)
        self.recording, self.loss = recording, recording.loss
        self._derivatives = Derivatives(self.loss, objective.parameters)
        self._restore = partial(objective.parameters.load, x)

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.loss, self.objective.parameters.parameters)

    def curvature(self) -> Curvature | str:
        model = self.objective.reader.read(self.graph, self._restore)
        if not isinstance(model, str):
            model.learn_gradient(self.gradient)
        return model

    def coarsest_eps(self) -> float:
        return self.graph.coarsest_eps()

    def _gradient(self) -> Gradient:
        self.objective.meter.counts.grad_evals += 1
        self._restore()
        return self.recording.gradient or self._derivatives.gradient()

    def _double_backward(self, vector: Tensor) -> Tensor:
        self._restore()
        return self._derivatives.product(vector)
