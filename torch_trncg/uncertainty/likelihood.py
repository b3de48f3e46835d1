"""The covariance of a maximum-likelihood estimate: the inverse of the Hessian."""

import math

import torch
from torch import Tensor

from ..objectives.point import Point
from .result import LARGEST_SHIFT, Estimate, equilibrated_eigh


def from_hessian(point: Point, index: Tensor) -> Estimate:
    """The other parameters are marginalised over, but for those on a bound."""
    objective, size = point.objective, len(point.x)
    if size > objective.budget.memory.largest_hessian:
        raise ValueError(
            f"A likelihood's covariance needs the whole Hessian, whatever `of` is, and that of "
            f"{size:,} parameters does not fit in memory_limit. Raise it, or pass fewer params."
        )
    objective.check_products(point)
    scales, values, vectors = equilibrated_eigh(free_hessian(point))
    gradient, sizes = point.gradient.cpu().double(), (point.x.cpu() * scales).abs().clamp_(min=1)
    # A nonzero gradient gives redundant parameters, such as two factors, a spurious curvature.
    leftover = min(10 * float((gradient / scales / sizes).abs().max()), 1e-6)
    least = max(100 * objective.product_error * max(float(values[-1]), 1.0), leftover)
    kept, rows = values > least, vectors[index]
    variances = (rows[:, kept].square() / values[kept]).sum(1)
    # Such an entry's variance would come mostly from the directions that have no curvature.
    undetermined = rows[:, ~kept].square().sum(1) / least > variances
    root = vectors[:, kept] / values[kept].sqrt() / scales[:, None]
    # The length of Newton's step, in standard errors.
    shift = float((gradient @ root).norm())
    is_minimum = shift <= LARGEST_SHIFT and not is_indefinite(values, objective.product_error)
    return Estimate(root[index] @ root[index].T, undetermined, is_minimum)


def free_hessian(point: Point) -> Tensor:
    """With zeros for the parameters that are on a bound."""
    hessian, free = point.hessian().cpu(), point.interior
    return hessian if free is None else torch.where((free & free[:, None]).cpu(), hessian, 0.0)


def is_indefinite(values: Tensor, error: float) -> bool:
    """Beside a redundant parameter, what gradient is left shows as negative curvature."""
    return bool(values[0] < -max(math.sqrt(error), 1e-4) * values.abs().max())
