"""How long each tensor's step is, with no rate and no knowledge of the run's end."""

import math
from collections.abc import Sequence
from statistics import median

import torch
from torch import Tensor

# A step's length over its tensor's size, the updates of the warm-up, and the count of updates from
# which the length falls as this power of 1/k.
_LENGTH, _WARM_UP, _DECAY, _POWER = 0.2, 20, 100, 0.75
# A trained tensor counts as having moved at least this share of its size, and at most this many
# times as far as the median one.
_LEAST_DISTANCE, _MOST_SPREAD = 1e-3, 2.0
# A matrix looks trained once it is this many standard deviations from a random one.
_DEVIATIONS = 4
# A tensor's distance is followed on this many entries, and its look judged on a corner this wide.
SAMPLED = 256


def first_sizes(tensors: Sequence[Tensor]) -> list[float]:
    """Each tensor's scale: a matrix's root mean square, and at least the median matrix's.

    Normalisation, which shows as a gain of ones, lets a network start from weights far smaller
    than it needs. There a matrix's size is at least that which keeps a signal's variance.
    """
    own = [float(_root_mean_square(tensor.flatten())) for tensor in tensors]
    if not all(map(math.isfinite, own)):
        raise ValueError("A parameter holds NaN or infinity. Start from finite weights.")
    is_normalised = any(t.dim() == 1 and len(t) > 1 and bool((t == 1).all()) for t in tensors)
    matrices = [
        max(size, is_normalised / math.sqrt(tensor[0].numel())) if tensor.dim() > 1 else 0.0
        for size, tensor in zip(own, tensors, strict=True)
    ]
    sizes = matrices if any(matrices) else own
    typical = median([*filter(None, sizes)] or [1.0])
    return [max(size, typical) for size in sizes]


def looks_random(tensor: Tensor) -> bool | None:
    """Whether a matrix is like one of independent entries. None for a vector or a constant.

    Such entries give ‖WWᵀ‖ a known value (Marchenko and Pastur, 1967), and training raises it.
    """
    matrix = _corner(tensor).float()
    matrix = matrix - matrix.mean()
    if min(matrix.shape) < 2 or not (norm := float(torch.linalg.vector_norm(matrix))):
        return None
    with torch.autocast(matrix.device.type, enabled=False):
        gram = (matrix / norm) @ (matrix.T / norm)
    # For independent entries this has a mean of about rows + columns + 1, and a deviation of 2.
    spread = float(gram.square().sum()) * matrix.numel()
    return spread <= sum(matrix.shape) + 1 + 2 * _DEVIATIONS


def are_trained(tensors: Sequence[Tensor], looks: Sequence[bool | None]) -> bool:
    """Whether the matrices that do not look random outweigh those that do."""
    known = [pair for pair in zip(tensors, looks, strict=True) if pair[1] is not None]
    return sum(_corner(t).numel() * (-1 if is_random else 1) for t, is_random in known) > 0


def shares(
    counts: Tensor, ages: Tensor, distances: Tensor, is_trained: Tensor, is_new: Tensor
) -> Tensor:
    """Each tensor's length over its size in update `counts`, from its distance over its size.

    Steps shorten with the `ages` of the averages, so they lengthen again after a shift in the data.

    In a trained model a step is at most the distance from the start over √k. Noise alone keeps
    that level, and a steady gradient makes it grow (after Ivgi, Hinder and Carmon, 2023). The rows
    of an embedding that no batch uses can have a steady gradient for ever, so only a new matrix,
    such as a head, may be far ahead of the others.
    """
    usual = _LENGTH * (counts / _WARM_UP).clamp_(max=1) * (1 + ages / _DECAY).pow_(-_POWER)
    most = _MOST_SPREAD * distances.masked_fill(~is_trained, torch.nan).nanmedian()
    counted = distances.where(is_new, distances.minimum(most)).clamp_(min=_LEAST_DISTANCE)
    return usual.minimum(counted / counts.sqrt()).where(is_trained, usual)


def distances(now: Tensor, start: Tensor, sizes: Tensor) -> Tensor:
    """How far each tensor has moved, over its size. Each row has a sample of its entries."""
    return _root_mean_square(now - start) / sizes


def _root_mean_square(rows: Tensor) -> Tensor:
    wide = torch.promote_types(rows.dtype, torch.float32)
    return torch.linalg.vector_norm(rows, dim=-1, dtype=wide) / math.sqrt(rows.shape[-1])


def _corner(tensor: Tensor) -> Tensor:
    return tensor.reshape(len(tensor) if tensor.dim() else 1, -1)[:SAMPLED, :SAMPLED]
