"""ε_g and ε_H: the user's numbers, or what the dtype and the scale of the problem allow."""

import math
from dataclasses import dataclass

from torch import Tensor

from ..linalg.vectors import dot, estimate_norm, random_unit, widen
from ..objectives.point import Point
from .base import Context

_POWER_ITERATIONS = 10


@dataclass(frozen=True)
class Tolerances:
    grad: float
    curvature: float
    # The ε_H to settle for if negative curvature is found that is too slight to lower the loss.
    lenient_curvature: float
    # The ε by which the subproblem is regularised.
    regularization: float
    # The least decrease that the dtype can show.
    noise: float
    hessian_norm: float
    # Whether ε_g follows the problem. Then a small gradient alone never ends a run.
    automatic: bool

    @classmethod
    def at(cls, point: Point, context: Context, radius: float) -> "Tolerances":
        options, objective = context.options, point.objective
        if options.grad_tol and (epsilon := options.given_curvature_tol):
            noise = noise_level(point, context, 0.0)
            return cls(options.grad_tol, epsilon, epsilon, epsilon, noise, 0.0, automatic=False)
        eps, size = objective.eps, x_scale(point, context)
        start = random_unit(widen(point.x), context.generator(point.x.device))
        # The floor keeps a flat loss's tolerances positive and their squares above underflow.
        M = max(estimate_norm(point.product, start, _POWER_ITERATIONS), eps**5)
        grad = 10 * (eps * M * size + math.sqrt(M) * math.sqrt(rounding(point)))
        # However large ‖H‖ is, a certificate with an ε_H above this would say too little.
        loosest = eps**0.25 * context.loss_unit
        curvature = options.curvature_tol or min(50 * objective.product_error * M, loosest)
        follows_grad = options.curvature_tol or max(
            min(10 * math.sqrt(eps) * M, loosest), curvature
        )
        regularization = min(curvature, 0.01 * point.grad_norm / max(size, radius)) or curvature
        noise = noise_level(point, context, M)
        return cls(grad, curvature, follows_grad, regularization, noise, M, automatic=True)


def x_scale(point: Point, context: Context) -> float:
    """The size of x, for judging its rounding."""
    least = context.state.start_norm if context.least_x_scale is None else context.least_x_scale
    return max(least or 0.0, point.x_norm)


def rounding(point: Point) -> float:
    """The rounding error of the loss: its dtype's, or the noise that was measured in it."""
    axis_scales = point.objective.axis_scales
    seen = max(point.original.noise, axis_scales.noise_at(point.value) if axis_scales else 0.0)
    return max(point.objective.eps * abs(point.value), seen / 2)


def noise_level(point: Point, context: Context, hessian_norm: float) -> float:
    """The loss's own rounding, plus the change that rounding x would cause."""
    eps = point.objective.eps
    error = eps * x_scale(point, context)
    return 4 * rounding(point) + error * error * hessian_norm / len(point.x)


def rounding_by_entry(point: Point, context: Context, diagonal: Tensor) -> float:
    """The change that rounding x would cause, from H's diagonal.

    It is far below the bound from ‖H‖ where the small parameters have the large curvatures.
    """
    eps = point.objective.eps
    error = eps * widen(point.x).abs().clamp(min=math.sqrt(eps) * x_scale(point, context))
    return dot(error * error, diagonal.abs()) / len(error)
