"""The acceleration of a fixed-point iteration by Anderson (1965)."""

from collections import deque

import torch
from torch import Tensor

_RIDGE = 1e-10


class Anderson:
    """For x ← x + update(x): mix the last few iterates so that their mixed update is least."""

    def __init__(self, memory: int) -> None:
        self._updates: deque[Tensor] = deque(maxlen=memory + 1)
        self._images: deque[Tensor] = deque(maxlen=memory + 1)

    def next(self, x: Tensor, update: Tensor) -> Tensor:
        self._updates.append(update)
        self._images.append(image := x + update)
        if len(self._updates) == 1:
            return image
        changes = torch.stack(list(self._updates)).diff(dim=0)
        gram = changes @ changes.T
        gram.diagonal().mul_(1 + _RIDGE)
        weights, failed = torch.linalg.solve_ex(gram, changes @ update)
        mixed = image - weights @ torch.stack(list(self._images)).diff(dim=0)
        return torch.where(failed != 0, image, mixed)
