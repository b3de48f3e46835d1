"""Bring a trust-region step inside a box, by the projected searches of Lin and Moré (1999)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.vectors import Product, dot, norm
from .box import Box

# Takes the mask of free entries, the model's gradient in them and a radius, and gives their step.
FaceSolver = Callable[[Tensor, Tensor, float], Tensor]

_SHARES = (1.0, 0.25, 0.06)
_CAUCHY_TRIALS, _ENOUGH = 20, 0.01


@dataclass(frozen=True)
class BoxedModel:
    """gᵀs + ½sᵀHs, for steps s within `step_bounds`."""

    g: Tensor
    product: Product
    step_bounds: Box

    def value(self, step: Tensor) -> float:
        return dot(step, self.g + 0.5 * self.product(step)) if step.any() else 0.0

    def least(self, steps: list[Tensor]) -> tuple[Tensor, float]:
        return min(((step, self.value(step)) for step in steps), key=lambda pair: pair[1])

    def towards(self, start: Tensor, target: Tensor) -> tuple[Tensor, float]:
        """The best of a few points on the projected path, one of them at its first breakpoint."""
        direction = target - start
        first = min(self.step_bounds.distance(start, direction), 1.0)
        shares = [*(share for share in _SHARES if share > first), first]
        return self.least([self.step_bounds.add(start, share * direction) for share in shares])

    def refined(
        self, target: Tensor, radius: float, solve: FaceSolver, rounds: int
    ) -> tuple[Tensor, float]:
        """Fix the entries that the step would take outside, and solve again for the rest.

        The result is never worse than the Cauchy point, which is what makes the method converge.
        """
        step, free, best = torch.zeros_like(target), ~self.step_bounds.closed, self._cauchy(radius)
        for remaining in reversed(range(rounds)):
            outside = self.step_bounds.excludes(target)
            step, value = self.towards(step, target)
            best = (step, value) if value < best[1] else best
            free = free & ~(outside & self.step_bounds.touches(step))
            target = step.masked_fill(free, 0)
            left = radius * math.sqrt(max(1 - (norm(target) / radius) ** 2, 0.0))
            if not (remaining and left and outside.any() and free.any()):
                break
            slope = self.g + self.product(target) if target.any() else self.g
            target[free] = solve(free, slope[free], left)
        return best

    def _cauchy(self, radius: float) -> tuple[Tensor, float]:
        if size := norm(self.g):
            curvature = dot(unit := self.g / size, self.product(unit))
            length = min(radius, size / curvature) if curvature > 0 else radius
            for _ in range(_CAUCHY_TRIALS):
                step = self.step_bounds.project(-length * unit)
                if (value := self.value(step)) <= _ENOUGH * dot(self.g, step):
                    return step, value
                length /= 4
        return torch.zeros_like(self.g), 0.0


def restricted(product: Product, free: Tensor) -> Product:
    """The product with the rows and columns of the free entries alone."""
    return lambda vector: product(embedded(vector, free))[free]


def embedded(vector: Tensor, free: Tensor) -> Tensor:
    return vector.new_zeros(len(free)).masked_scatter_(free, vector)
