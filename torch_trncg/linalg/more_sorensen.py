"""The exact trust-region subproblem, by the method of Moré and Sorensen (1983).

Newton's method solves 1/‖s(λ)‖ = 1/δ, where s(λ) = -(H + λI)⁻¹g. From a λ whose step is too long
it converges monotonically. A positive definite H starts at λ = 0 on Cholesky factors. Any other H
is diagonalised once, which gives a safe start and makes the hard case exact.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .dense import Cholesky, cholesky
from .vectors import dot, norm

_NEWTON_ITERATIONS = 100
_RADIUS_TOLERANCE = 1e-10


@dataclass(frozen=True)
class ExactSolution:
    step: Tensor
    multiplier: float


class ExactSubproblem:
    """min gᵀs + ½sᵀ(H + shift·I)s over ‖s‖ ≤ δ, for any number of radii."""

    def __init__(self, hessian: Tensor, g: Tensor, shift: float = 0.0) -> None:
        self._hessian, self._g, self._shift = hessian, g, shift

    def solve(self, delta: float) -> ExactSolution:
        if self._factor is not None:
            return ExactSolution(*_newton(self._by_cholesky, 0.0, delta))
        values, vectors, g = self._eigenbasis
        # Measure λ from the pole, so that a root very near it keeps its digits.
        pole = max(-float(values[0]), 0.0)
        gaps = values + pole

        def by_eigenbasis(offset: float) -> tuple[Tensor, float]:
            shifted = (gaps + offset).masked_fill(g == 0, 1.0)
            step = -g / shifted
            return step, norm(step / shifted.sqrt())

        step, offset = _newton(by_eigenbasis, max(float((g.abs() / delta - gaps).max()), 0), delta)
        if offset == 0 and pole > 0:
            # The hard case: g has no part along the lowest eigenvector, which fills the radius.
            step[0] = math.sqrt(max(delta**2 - dot(step, step), 0.0))
        return ExactSolution(vectors @ step, pole + offset)

    def step_at(self, multiplier: float) -> Tensor:
        """s(λ), for a λ that makes the matrix positive definite."""
        if self._factor is not None:
            return self._by_cholesky(multiplier)[0]
        values, vectors, g = self._eigenbasis
        return vectors @ (-g / (values + multiplier).masked_fill(g == 0, 1.0))

    def decrease(self, step: Tensor) -> float:
        """The decrease of the model without its shift."""
        return -dot(step, self._g + 0.5 * (self._hessian @ step))

    @cached_property
    def _factor(self) -> Cholesky | None:
        return cholesky(self._hessian, self._shift)

    @cached_property
    def _eigenbasis(self) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(self._hessian)
        return values + self._shift, vectors, self._g @ vectors

    def _by_cholesky(self, multiplier: float) -> tuple[Tensor, float]:
        shifted = cholesky(self._hessian, self._shift + multiplier) if multiplier else None
        factor = shifted or self._factor
        assert factor is not None
        step = -factor.solve(self._g)
        return step, norm(factor.solve_lower(step))


def _newton(
    solve: Callable[[float], tuple[Tensor, float]], multiplier: float, delta: float
) -> tuple[Tensor, float]:
    """Raise λ until ‖s(λ)‖ ≤ δ. `solve` gives s and the paper's ‖w‖ = √(sᵀ(H + λI)⁻¹s)."""
    for _ in range(_NEWTON_ITERATIONS):
        step, w_norm = solve(multiplier)
        length = norm(step)
        if length <= delta * (1 + _RADIUS_TOLERANCE) or not w_norm > 0:
            break
        raised = multiplier + (length / w_norm) ** 2 * (length - delta) / delta
        if not raised > multiplier:
            break
        multiplier = raised
    return step * (delta / length) if length > delta else step, multiplier
