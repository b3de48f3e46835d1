"""Small operations on flat vectors."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Product = Callable[[Tensor], Tensor]


def widen(tensor: Tensor) -> Tensor:
    return tensor.to(torch.float64)


def dot(left: Tensor, right: Tensor) -> float:
    value = float(torch.dot(left, right))
    if left.dtype != torch.float64 and not 1e-30 < abs(value) < 1e30:
        # Products of float32 entries overflow and underflow long before the entries do.
        return float(torch.dot(widen(left), widen(right)))
    return value


def norm(vector: Tensor) -> float:
    flat = vector.reshape(-1)
    squared = dot(flat, flat)
    if squared == math.inf and (largest := float(flat.abs().max())) < math.inf:
        return largest * math.sqrt(dot(flat / largest, flat / largest))
    return math.sqrt(squared)


def read(*scalars: Tensor) -> list[float]:
    """The scalars as floats, in one transfer, since each makes the host wait for the device."""
    if all(scalar.is_cpu for scalar in scalars):
        return [float(scalar) for scalar in scalars]
    device = next(scalar.device for scalar in scalars if not scalar.is_cpu)
    return list(map(float, torch.stack([scalar.to(device) for scalar in scalars]).tolist()))


def inner(left: Tensor, right: Tensor) -> Tensor:
    """`dot`, left on the device."""
    return torch.dot(widen(left), widen(right))


def dots(*pairs: tuple[Tensor, Tensor]) -> list[float]:
    if pairs[0][0].is_cpu:
        return [dot(*pair) for pair in pairs]
    return read(*(inner(*pair) for pair in pairs))


def norms(*vectors: Tensor) -> list[float]:
    squares = dots(*((flat, flat) for flat in (vector.reshape(-1) for vector in vectors)))
    return [root_of(square, vector) for square, vector in zip(squares, vectors, strict=True)]


def root_of(square: float, vector: Tensor) -> float:
    """The vector's norm, from a square that may have overflowed."""
    return norm(vector) if square == math.inf else math.sqrt(square)


def is_finite(tensor: Tensor) -> bool:
    return math.isfinite(float(tensor.sum())) or bool(tensor.isfinite().all())


def agree(found: Tensor, expected: Tensor, tolerance: float) -> bool:
    """Whether two arrays match to a relative tolerance in norm. NaN matches nothing."""
    error, size = norms(found - expected, expected)
    return error <= tolerance * size


def distance_to_boundary(start: Tensor, direction: Tensor, radius: float) -> float:
    """The σ ≥ 0 with ‖start + σ·direction‖ = radius, for a start inside the ball."""
    squared, along, inside = dots((direction, direction), (start, direction), (start, start))
    length = root_of(squared, direction)
    along = along / length / radius
    slack = max(1.0 - (root_of(inside, start) / radius) ** 2, 0.0)
    root = math.sqrt(along * along + slack)
    # Of the two forms of the quadratic's root, take the one that does not cancel.
    return (slack / (along + root) if along > 0 else root - along) * radius / length


def random_like(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(like.shape, dtype=like.dtype, device=like.device, generator=generator)


def random_unit(like: Tensor, generator: torch.Generator) -> Tensor:
    vector = random_like(like, generator)
    return vector / torch.linalg.vector_norm(vector)


def probe_like(like: Tensor, seed: int = 0) -> Tensor:
    """A fixed random array for a check, so that checking never changes a run's own draws."""
    return random_like(like, torch.Generator(like.device).manual_seed(seed))


def estimate_norm(product: Product, start: Tensor, iterations: int) -> float:
    """‖H‖ from below, by power iteration from a unit vector."""
    vector, estimate = start, 0.0
    for _ in range(iterations):
        image = product(vector)
        previous, estimate = estimate, norm(image)
        if estimate <= 1.05 * previous:
            break
        vector = image / estimate
    return estimate
