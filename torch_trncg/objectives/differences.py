"""What nearby points show: Hessian products, at a step that suits each parameter, and rounding."""

import math

import torch
from torch import Tensor

from ..ledger import VALUE_WORK
from ..linalg.vectors import dot, is_finite, probe_like, widen
from .base import Point

_NOISE_SAMPLES = 3


def difference_step(vector: Tensor, lengths: Tensor, share: float) -> float:
    """The multiple of the vector that moves no entry by more than this share of its length."""
    relative = widen(vector) / lengths
    return share / (float(relative.abs().max()) or math.inf)


def difference_product(point: Point, vector: Tensor, step: float) -> Tensor:
    """H·vector as a central difference of gradients."""
    objective = point.objective
    objective.require_calls(2)
    ahead, behind = point.x + step * vector, point.x - step * vector
    rise = objective.evaluate_plainly(ahead).gradient - objective.evaluate_plainly(behind).gradient
    return rise / (2 * step)


def finite_difference_product(point: Point, vector: Tensor, power: float = 1 / 3) -> Tensor:
    """Near the edge of the loss's domain, shorten the difference until it stays inside."""
    if not (step := difference_step(vector, point.lengths(), 2 * point.objective.eps**power)):
        return torch.zeros_like(vector)
    for shortening in (1, 1e-2, 1e-4):
        if is_finite(image := difference_product(point, vector, shortening * step)):
            return image
    raise ValueError(
        "The gradient is NaN or infinite all around the current point, so its curvature is "
        "unknown. Look for a sqrt, log or division at the edge of its domain."
    )


def measure_noise(point: Point) -> float:
    """Cancellation inside a function can leave far more rounding than its value's own."""
    objective, misses = point.objective, [0.0]
    for seed in range(int(min(_NOISE_SAMPLES, objective.calls_left))):
        x = point.x * (1 + 4 * objective.eps * probe_like(point.x, seed))
        objective.work += VALUE_WORK
        misses.append(abs(objective.value_at(x) - point.value - dot(point.gradient, x - point.x)))
    point.noise = max(miss for miss in misses if miss < math.inf)
    return point.noise
