"""The minimum eigenvalue oracle at one point."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..bounds.steps import BoxedModel, embedded, restricted
from ..linalg.cg_oracle import cg_oracle
from ..linalg.eigen_oracle import Answer, Finding, Query, exact_oracle
from ..linalg.lanczos import lanczos_oracle
from ..linalg.vectors import Product, dot, random_unit, widen
from ..objectives.point import Point
from .base import Context
from .region import TrialStep


class Oracle:
    """The oracle. It keeps its answer, so that a rejected step is only rescaled (Strategy 4.1)."""

    def __init__(
        self, point: Point, context: Context, epsilon: float, hessian: Callable[[], Tensor] | None
    ) -> None:
        self._point, self._context, self.epsilon = point, context, epsilon
        self._hessian = hessian or (point.hessian if context.options.oracle == "exact" else None)
        self._answer: Answer | None = None

    def ask(self) -> Answer:
        if self._answer is None:
            # A wrong double backward may have given right products where it was first checked.
            self._point.objective.check_products(self._point.original)
            self._point.objective.budget.counts.oracle_calls += 1
            self._answer = self._compute(self._point.interior)
        return self._answer

    def relaxed(self, epsilon: float) -> "Oracle":
        return Oracle(self._point, self._context, epsilon, self._hessian)

    def step(self, radius: float) -> TrialStep | None:
        """s = ±δv with gᵀs ≤ 0, or None if no negative curvature was found."""
        answer = self.ask()
        if step_bounds := self._point.step_bounds:
            model = BoxedModel(widen(self._point.gradient), self._point.product, step_bounds)
            return _within(model, answer, radius) or _within(model, self._off_the_bounds, radius)
        if answer.direction is None or answer.eigenvalue is None:
            return None
        slope = dot(widen(self._point.gradient), answer.direction)
        decrease = radius * (abs(slope) - 0.5 * radius * answer.eigenvalue)
        return TrialStep(-math.copysign(radius, slope) * answer.direction, decrease)

    @cached_property
    def _off_the_bounds(self) -> Answer:
        """The answer with the inactive bounds released. It proves nothing, but may lead down."""
        step_bounds, interior = self._point.step_bounds, self._point.interior
        assert step_bounds is not None and interior is not None
        if (step_bounds.closed | interior).all():
            return Answer(Finding.CERTIFIED, None)
        return self._compute(~step_bounds.closed)

    def _compute(self, free: Tensor | None) -> Answer:
        point, hessian = self._point, self._hessian() if self._hessian else None
        if free is None:
            return self._search(point.product, widen(point.x), hessian)
        if not free.any():
            return Answer(Finding.CERTIFIED, None)
        hessian = None if hessian is None else hessian[free][:, free]
        answer = self._search(restricted(point.product, free), widen(point.x)[free], hessian)
        direction = None if answer.direction is None else embedded(answer.direction, free)
        return replace(answer, direction=direction)

    def _search(self, product: Product, like: Tensor, hessian: Tensor | None) -> Answer:
        point, options = self._point, self._context.options
        query = Query(
            self.epsilon,
            options.failure_probability,
            self._context.products_left(point),
            point.objective.budget.memory.krylov_basis,
            point.objective.product_error,
            # With its tolerances given, a published method keeps the paper's count.
            sharp=options.method == "auto" or not options.given_curvature_tol,
        )
        if hessian is not None:
            return exact_oracle(hessian, query)
        start = random_unit(like, self._context.generator(point.x.device))
        if options.oracle == "cg":
            return cg_oracle(product, start, query)
        return lanczos_oracle(product, start, query, early=options.oracle == "lanczos-early")


def _within(model: BoxedModel, answer: Answer, radius: float) -> TrialStep | None:
    """The better of the two steps along ±v, since a bound may block just one of them."""
    if answer.direction is None:
        return None
    start = torch.zeros_like(answer.direction)
    sides = (model.towards(start, length * answer.direction) for length in (radius, -radius))
    step, value = min(sides, key=lambda pair: pair[1])
    return TrialStep(step, -value) if value < 0 else None
