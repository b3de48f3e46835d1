"""The minimum eigenvalue oracle at one point."""

import math
from collections.abc import Callable

from torch import Tensor

from ..linalg.cg_oracle import cg_oracle
from ..linalg.eigen_oracle import Answer, Query, exact_oracle
from ..linalg.lanczos import lanczos_oracle
from ..linalg.vectors import dot, random_unit, widen
from ..objectives.base import Point
from .base import Context
from .region import Step


class Oracle:
    """Keeps its answer, so a rejected step is rescaled and not sought again (Strategy 4.1)."""

    def __init__(
        self, point: Point, context: Context, epsilon: float, hessian: Callable[[], Tensor] | None
    ) -> None:
        self._point, self._context, self.epsilon = point, context, epsilon
        self._hessian = hessian or (point.hessian if context.options.oracle == "exact" else None)
        self._answer: Answer | None = None

    def ask(self) -> Answer:
        if self._answer is None:
            # A wrong double backward may have been invisible where it was first checked.
            self._point.objective.vet(self._point.original)
            self._point.objective.meter.counts.oracle_calls += 1
            self._answer = self._compute()
        return self._answer

    def relaxed(self, epsilon: float) -> "Oracle":
        return Oracle(self._point, self._context, epsilon, self._hessian)

    def step(self, radius: float) -> Step | None:
        """s = ±δv with gᵀs ≤ 0, or None if no negative curvature was found."""
        answer = self.ask()
        if answer.direction is None or answer.eigenvalue is None:
            return None
        slope = dot(widen(self._point.gradient), answer.direction)
        decrease = radius * (abs(slope) - 0.5 * radius * answer.eigenvalue)
        return Step(-math.copysign(radius, slope) * answer.direction, decrease)

    def _compute(self) -> Answer:
        point, options = self._point, self._context.options
        query = Query(
            self.epsilon,
            options.failure_probability,
            self._context.products_left(point),
            options.memory_limit // 2,  # The other half is for the path of CG.
            point.objective.product_error,
            # With its tolerances given, a published method keeps the paper's count.
            sharp=options.method == "auto" or not options.given_curvature_tol,
        )
        if self._hessian is not None:
            return exact_oracle(self._hessian(), query)
        start = random_unit(widen(point.x), self._context.generator(point.x.device))
        if options.oracle == "cg":
            return cg_oracle(point.product, start, query)
        return lanczos_oracle(point.product, start, query, early=options.oracle == "lanczos-early")
