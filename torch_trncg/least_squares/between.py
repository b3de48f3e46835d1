"""The points among a term's rows, and new points between them."""

import torch
from torch import Tensor

from .derivatives import joined
from .terms import TILE, Rows, selected, some_places

# New points lie towards this many neighbours of a point, which are sought among `_MOST` points.
NEIGHBOURS, _MOST = 6, 4096


def points_of(rows: Rows) -> Tensor:
    """The coordinates of each row: its tensors that require a gradient, or else all real ones."""
    floats = [tensor for tensor in rows if tensor.is_floating_point()] or [rows[0].real]
    tensors = [tensor for tensor in floats if tensor.requires_grad] or floats
    return joined([tensor.detach().cpu().double() for tensor in tensors])


def has_data(rows: Rows) -> bool:
    """Whether the rows hold more than points. Data may be noisy, and is unknown between them."""
    floats = [tensor for tensor in rows if tensor.is_floating_point()]
    return not floats or (len(floats) > 1 and not all(tensor.requires_grad for tensor in floats))


def between(rows: Rows, count: int) -> Rows:
    """Random points on the segments between near neighbours. Whole numbers keep one end's value."""
    points = points_of(rows := selected(rows, some_places(len(rows[0]), _MOST)))
    points = points / points.std(0).clamp(min=torch.finfo(points.dtype).tiny ** 0.25)
    nearest = torch.cdist(points[:TILE], points).topk(NEIGHBOURS + 1, largest=False).indices
    first = torch.arange(count, device="cpu") % len(nearest)
    second = nearest[first, torch.randint_like(first, 1, NEIGHBOURS + 1)]
    shares = torch.rand(count, dtype=torch.float32, device="cpu")
    return tuple(
        a.lerp(b, shares.to(a).view(-1, *[1] * (a.dim() - 1))) if a.is_floating_point() else a
        for a, b in zip(selected(rows, first), selected(rows, second), strict=True)
    )
