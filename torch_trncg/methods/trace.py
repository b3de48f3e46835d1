"""TRACE: the trust-region method of Curtis, Robinson and Samadi (2017)."""

import math

from ..linalg.more_sorensen import ExactSubproblem
from ..linalg.vectors import norm
from ..objectives.point import Point
from .base import Context
from .newton import DenseSubproblem
from .region import Region, TrialStep, ratio
from .tolerances import Tolerances
from .trust_region import Subproblem, TrustRegionMethod

ETA, SIGMA_LOW, SIGMA_HIGH, SIGMA_0 = 1e-4, 0.01, 100.0, 1.0
GAMMA_CONTRACT, GAMMA_EXPAND, GAMMA_LAMBDA = 0.5, 1.1, 2.0
# The method leaves Δ_0 free. This is its ratio to δ_0.
_INITIAL_CAP = 100.0
_BISECTIONS = 60
# Moré-Sorensen meets the radius only to rounding.
_CLOSE = 1 + 1e-8


class Trace(TrustRegionMethod):
    region: "TraceRegion"

    def __init__(self, context: Context) -> None:
        super().__init__(context, TraceRegion(context.options, context.state.region))

    def subproblem(self, point: Point, tolerances: Tolerances) -> Subproblem:
        subproblem = DenseSubproblem(point, self.context, tolerances, shift=0.0)
        self.region.begin(subproblem.exact, point.grad_norm)
        return subproblem


class TraceRegion(Region):
    """Accepts on cubic decrease, and moves the radius so that λ/‖s‖ stays within bounds."""

    first_radius = 1.0

    def begin(self, exact: ExactSubproblem, grad_norm: float) -> None:
        self._exact, self._grad_norm, self._contracted = exact, grad_norm, False

    def passes(self, point: Point, step: TrialStep, trial: Point) -> bool:
        length = step.length
        if self._contracted:
            self.state.sigma = max(self._sigma, step.multiplier / length)
        return ratio(point, trial, ETA * length * length * length) >= 1 or (
            # Where the loss cannot show the step, only the shared test can.
            step.decrease <= point.objective.eps * abs(point.value)
            and super().passes(point, step, trial)
        )

    def accept(self, step: TrialStep) -> bool:
        length, multiplier, state = step.length, step.multiplier, self.state
        cap = state.cap or _INITIAL_CAP * self.initial
        self._contracted = False
        wanted = min(cap, multiplier / self._sigma, self.options.max_radius)
        if wanted > length * _CLOSE and wanted > self.radius * _CLOSE:
            state.radius = wanted
            return False
        state.cap = max(cap, GAMMA_EXPAND * length)
        state.radius = min(state.cap, max(self.radius, GAMMA_EXPAND * length))
        state.sigma = max(self._sigma, multiplier / length)
        return True

    def reject(self, step: TrialStep) -> None:
        length, multiplier = step.length, step.multiplier
        if not self._grad_norm:
            radius = 0.0
        elif multiplier < SIGMA_LOW * length:
            radius = self._length_with_bounded_ratio(multiplier)
        else:
            radius = max(self._length(GAMMA_LAMBDA * multiplier), GAMMA_CONTRACT * length)
        self.state.radius = radius if 0 < radius < length else GAMMA_CONTRACT * length
        self._contracted = True

    def _length_with_bounded_ratio(self, multiplier: float) -> float:
        """‖s(μ)‖ for a μ above λ with μ/‖s(μ)‖ ≤ σ_hi, and ≥ σ_lo if it had to be lowered."""
        low, high = multiplier, multiplier + math.sqrt(SIGMA_LOW * self._grad_norm)
        length = self._length(high)
        if high <= SIGMA_HIGH * length:
            return length
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            length = self._length(middle)
            if middle > SIGMA_HIGH * length:
                high = middle
            elif middle < SIGMA_LOW * length:
                low = middle
            else:
                break
        return length

    def _length(self, multiplier: float) -> float:
        return norm(self._exact.step_at(multiplier))

    @property
    def _sigma(self) -> float:
        return self.state.sigma or SIGMA_0
