"""The limited-memory inverse Hessian of Liu and Nocedal (1989)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .vectors import Product, dot, norm


def is_curved(step: Tensor, change: Tensor) -> bool:
    """Whether a step and its change in gradient keep the inverse positive definite."""
    return dot(step, change) > 1e-12 * norm(step) * norm(change)


def inverse_product(
    steps: Sequence[Tensor], changes: Sequence[Tensor], first: Product, vector: Tensor
) -> Tensor:
    """The matrix `first`, after a BFGS update with each pair in turn, times the vector."""
    pairs = [(s, y, 1 / torch.dot(s, y)) for s, y in zip(steps, changes, strict=True)]
    image, weights = vector.clone(), []
    for s, y, rho in reversed(pairs):
        weights.append(rho * torch.dot(s, image))
        image.addcmul_(y, weights[-1], value=-1)
    image = first(image)
    for (s, y, rho), weight in zip(pairs, reversed(weights), strict=True):
        image.addcmul_(s, weight - rho * torch.dot(y, image))
    return image
