"""The covariance of a maximum-likelihood estimate: the inverse of the Hessian."""

import math

import torch
from torch import Tensor

from ..objectives.distributed import ranks_of
from ..objectives.point import Point
from .propagation import LARGEST_SHIFT, Scatter
from .quantities import free_entries


def from_hessian(point: Point) -> Scatter:
    """The inverse Hessian of the ranks' summed loss, with the parameters on a bound held fixed."""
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
    kept, copies = values > least, ranks.size if (ranks := ranks_of(objective)) else 1
    directions = (
        vectors
        * (free_entries(point) / scales)[:, None]
        / (copies * values.clamp(min=least)).sqrt()
    ).T
    # The length of Newton's step, in standard errors.
    shift = copies * float((directions[kept] @ gradient).norm())
    is_minimum = shift <= LARGEST_SHIFT and not is_indefinite(values, objective.product_error)
    root = torch.eye(int(kept.sum()), dtype=torch.float64, device="cpu")
    return Scatter(lambda: iter([directions[kept], directions[~kept]]), root, is_minimum)


def equilibrated_eigh(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The roots of the diagonal's sizes, and the eigenpairs of the matrix divided by those."""
    scales = matrix.diagonal().abs().sqrt()
    scales = torch.where(scales > 0, scales, 1.0)
    values, vectors = torch.linalg.eigh(matrix / scales / scales[:, None])
    return scales, values, vectors


def free_hessian(point: Point) -> Tensor:
    """The Hessian, with zeros for the parameters that are on a bound."""
    hessian, free = point.hessian().cpu(), point.interior
    return hessian if free is None else torch.where((free & free[:, None]).cpu(), hessian, 0.0)


def is_indefinite(values: Tensor, error: float) -> bool:
    """Whether negative curvature exceeds what a redundant parameter and a small gradient give."""
    return bool(values[0] < -max(math.sqrt(error), 1e-4) * values.abs().max())
