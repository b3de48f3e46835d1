"""What nearby points show: Hessian products, at a step that suits each parameter, and rounding."""

import math

import torch
from torch import Tensor

from ..linalg.vectors import dot, is_finite, probe_like, widen
from .axes import lengths_at
from .point import Point

_NOISE_SAMPLES = 3


def difference_step(vector: Tensor, lengths: Tensor, share: float) -> float:
    """The multiple of the vector that moves no entry by more than this share of its length."""
    relative = widen(vector) / lengths
    return share / (float(relative.abs().max()) or math.inf)


def difference_product(point: Point, vector: Tensor, step: float) -> Tensor:
    """H·vector as a central difference of gradients, or by one-sided ones beside a bound."""
    objective, box = point.objective, point.objective.box

    def gradient(offset: Tensor) -> Tensor:
        return objective.evaluate(inside(point, offset), first_order=True).derivative.vector

    move = step * vector
    if box is None or not (box.excludes(point.x + move) | box.excludes(point.x - move)).any():
        objective.budget.require_calls(2)
        return point.on_face((gradient(move) - gradient(-move)) / (2 * step))
    ahead = is_further_from_bound(point, vector)
    step = min(step, box.distance(point.x, torch.where(ahead, vector, -vector)) / 2)
    image = torch.zeros_like(vector)
    for side, part in ((step, vector * ahead), (-step, vector * ~ahead)):
        if part.any():
            objective.budget.require_calls(2)
            rise = 4 * gradient(side * part) - gradient(2 * side * part)
            image += (rise - 3 * point.derivative.vector) / (2 * side)
    return point.on_face(image)


def inside(point: Point, offset: Tensor) -> Tensor:
    box = point.objective.box
    return box.project(point.x + offset) if box else point.x + offset


def is_further_from_bound(point: Point, vector: Tensor) -> Tensor:
    """For each entry, whether it can go further along the vector than against it."""
    box = point.objective.box
    assert box is not None
    return (box.upper - point.x >= point.x - box.lower) == (vector > 0)


def finite_difference_product(point: Point, vector: Tensor, power: float = 1 / 3) -> Tensor:
    """H·vector by differences, which are shortened until they stay within the loss's domain.

    If none do, or the product overflows, it is zero and the point can have no certificate.
    """
    if not (step := difference_step(vector, lengths_at(point), 2 * point.objective.eps**power)):
        return torch.zeros_like(vector)
    for shortening in (1, 1e-2, 1e-4):
        if is_finite(image := difference_product(point, vector, shortening * step)):
            return image
    point.lacks_curvature = True
    return torch.zeros_like(vector)


def measure_noise(point: Point) -> float:
    """Measure the rounding in the value, which cancellation can make far more than an ulp.

    Cancellation can also leave the value constant nearby, so the samples move out until it changes.
    """
    objective, misses, spread = point.objective, [0.0], 4 * point.objective.eps
    while spread < 100 * math.sqrt(objective.eps):
        responds = False
        for seed in range(int(min(_NOISE_SAMPLES, objective.budget.calls_left))):
            x = inside(point, point.on_face(point.x * spread * probe_like(point.x, seed)))
            near = objective.evaluate(x)
            change, slope = near.value - point.own_value, point.derivative.vector
            if spread > 4 * objective.eps and math.isfinite(change):
                # So far out the curvature would pass for noise, and the trapezoid rule removes it.
                slope = (slope + near.derivative.vector) / 2
            misses.append(abs(change - dot(slope, x - point.x)))
            responds |= change != 0
            del near  # It holds a graph.
        if responds:
            break
        spread *= 100
    point.noise = max(miss for miss in misses if miss < math.inf)
    return point.noise
