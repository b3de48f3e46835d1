"""The objective of `chunked`: every quantity is one pass over the batches, a graph at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..closures.capture import Recording, record
from ..closures.chunked import ONE_SHOT, Chunked
from ..closures.gradient import Gradient
from ..gauss_newton.matrix import GaussNewton
from ..gauss_newton.model import Costs, Curvature, Trial
from ..graph.graph import Graph
from ..kronecker.coordinates import Coordinates
from ..kronecker.moments import empty_moments
from .autograd import AutogradObjective, AutogradPoint, Derivatives, Setting


class ChunkedObjective(AutogradObjective):
    def __init__(self, source: Chunked, setting: Setting) -> None:
        super().__init__(setting)
        self._source = source
        self._watch = False
        self.total_weight = math.nan

    def _evaluate(self, x: Tensor) -> "ChunkedPoint":
        x = self.parameters.representable(x)
        values: list[float] = []
        self.sweep(x, lambda batch, share: values.append(share * float(self.loss(batch).detach())))
        return ChunkedPoint(self, x, _total(values))

    def sweep(self, x: Tensor, apply: Callable[[Any, float], object]) -> None:
        """Visit each batch with its share of the whole. A visit's graph ends when it returns."""
        self.begin_pass(x)
        seen = 0.0
        for batch, weight in self._source.weighted():
            self.budget.check_time()
            apply(batch, weight / self.total_weight)
            seen += weight
        if not math.isclose(seen, self.total_weight):
            raise ValueError(ONE_SHOT)

    def first_batch(self, x: Tensor) -> tuple[Graph, float]:
        """The graph of one batch, and its share, to stand for them all."""
        self.begin_pass(x)
        batch, weight = next(self._source.weighted())
        return Graph(self.loss(batch), self.parameters.parameters), weight / self.total_weight

    def loss(self, batch: Any) -> Tensor:
        return self._record(batch, entry=False).loss

    def _record(self, batch: Any, *, entry: bool) -> Recording:
        closure, watch = partial(self._source.loss_fn, batch), entry or self._watch
        return record(closure, self.model_state, entry=entry, watch=watch)

    def _first_point(self) -> "ChunkedPoint":
        self.model_state.unfuse(True)
        self.begin_pass(self.model_state.start)
        values, weights = [], []

        def apply(batch: Any, weight: float) -> Tensor:
            self.parameters.set_grads([None] * len(self.parameters.parameters))
            recording = self._record(batch, entry=True)
            self.inspect(recording, Graph.of(recording.loss, self.parameters.parameters))
            self.warn_of_edits(recording)
            self._watch |= recording.behavior.need_watching
            values.append(weight * float(recording.loss.detach()))
            weights.append(weight)
            return recording.loss.detach()

        for batch, weight in self._source.weighted():
            like = apply(batch, weight)
        self.total_weight = math.fsum(weights)
        value = _total(values) / self.total_weight
        self.returned = like.new_tensor(self.model_state.sign * value)
        return ChunkedPoint(self, self.model_state.start, value)


class ChunkedPoint(AutogradPoint):
    objective: ChunkedObjective

    def curvature(self) -> Curvature | str:
        graph, share = self.objective.first_batch(self.x)
        model = self.objective.reader.read(graph, partial(self.objective.parameters.load, self.x))
        return model if isinstance(model, str) else ChunkedCurvature(self, model, share)

    def coarsest_eps(self) -> float:
        return self.objective.first_batch(self.x)[0].coarsest_eps()

    def _gradient(self) -> Gradient:
        self.objective.budget.counts.grad_evals += 1
        total, unused = torch.zeros_like(self.x), []

        def apply(batch: Any, share: float) -> None:
            gradient = self._derivatives(batch).gradient()
            total.add_(gradient.vector, alpha=share)
            unused.append(set(gradient.unused))

        self.objective.sweep(self.x, apply)
        return Gradient(total, tuple(sorted(set.intersection(*unused))))

    def _double_backward(self, vector: Tensor) -> Tensor:
        total = torch.zeros_like(vector)
        self.objective.sweep(
            self.x,
            lambda batch, share: total.add_(self._derivatives(batch).product(vector), alpha=share),
        )
        return total

    def _derivatives(self, batch: Any) -> Derivatives:
        return Derivatives(self.objective.loss(batch), self.objective.parameters)


@dataclass
class _BatchTrial:
    x: Tensor
    loss: Tensor | None


class ChunkedCurvature(Curvature):
    """G summed over the batches. One with no model is left out, which the ratio test allows for."""

    def __init__(self, point: ChunkedPoint, sample: GaussNewton, share: float) -> None:
        self._point, self._objective = point, point.objective
        self.layout, self.complete = sample.layout, sample.complete
        self.only_squares = sample.only_squares
        costs, self._decay = sample.costs(), sample.decay()
        # Every product also builds its batch's graph and reads it.
        product = (costs.product + 2 * costs.gradient) / share
        normal, residuals = costs.normal / share, costs.residuals / share
        self._costs = Costs(costs.gradient / share, product, normal, residuals, costs.nodes)

    def costs(self) -> Costs:
        return self._costs

    def decay(self) -> Tensor | None:
        return self._decay

    def product(self, vector: Tensor) -> Tensor:
        total = torch.zeros_like(vector)
        self._each(lambda model, share: total.add_(model.product(vector), alpha=share))
        return total

    def moments(
        self, widths: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> list[Tensor]:
        totals = empty_moments(self.layout, widths, self._point.x.to(dtype))

        def apply(model: GaussNewton, share: float) -> None:
            if model.layout == self.layout:
                for total, part in zip(
                    totals, model.moments(widths, generator, dtype), strict=True
                ):
                    total.add_(part, alpha=share)

        self._each(apply)
        return totals

    def add_normal_matrix(self, total: Tensor, coordinates: Coordinates, weight: float) -> bool:
        added = []
        self._each(
            lambda model, share: added.append(
                model.add_normal_matrix(total, coordinates, weight * share)
            )
        )
        return all(added)

    def pulled_change(self, trial: Trial, dtype: torch.dtype) -> Tensor | None:
        """Jᵀ(r′ - r). Each batch is evaluated at both points, so that no residuals are stored."""
        objective, total, known = self._objective, torch.zeros_like(self._point.x, dtype=dtype), []

        def apply(batch: Any, share: float) -> None:
            with objective.model_state.replay.undone():
                objective.parameters.load(trial.x)
                moved = _BatchTrial(trial.x, objective.loss(batch))
            model = self._model(batch)
            part = None if isinstance(model, str) else model.pulled_change(moved, dtype)
            known.append(part is not None)
            if part is not None:
                total.add_(part, alpha=share)

        objective.sweep(self._point.x, apply)
        return total if all(known) else None

    def _each(self, use: Callable[[GaussNewton, float], object]) -> None:
        def apply(batch: Any, share: float) -> None:
            if not isinstance(model := self._model(batch), str):
                use(model, share)

        self._objective.sweep(self._point.x, apply)

    def _model(self, batch: Any) -> GaussNewton | str:
        parameters = self._objective.parameters
        restore = partial(parameters.load, self._point.x)
        restore()
        graph = Graph(self._objective.loss(batch), parameters.parameters)
        return self._objective.reader.read(graph, restore)


def _total(values: Sequence[float]) -> float:
    """The exactly rounded sum, so that the order of the batches does not show in the loss."""
    return math.fsum(values) if all(map(math.isfinite, values)) else sum(values)
