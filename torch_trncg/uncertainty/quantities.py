"""What errors are asked for: some of the parameters, or the results of a function of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import is_out_of_memory
from ..graph.layout import Flattener
from ..graph.linearization import Pullback
from ..graph.nodes import backward, reaches
from ..linalg.vectors import probe_like
from ..objectives.point import Point

# Two ways to a derivative agree if they differ by less than this share.
_AGREEMENT = 1e-3


class Quantities(ABC):
    """The quantities whose errors are wanted, flattened and joined on the CPU."""

    values: Tensor
    names: list[str]
    on_bound: Tensor
    # Gives a flat vector the shapes that the user knows.
    split: Callable[[Tensor], list[Any]]

    @abstractmethod
    def changes(self, directions: Tensor) -> Tensor:
        """The derivative of each along each row, as quantities × directions."""

    def scales(self, errors: Tensor) -> Tensor:
        """The size of each quantity, against which a change in it is judged."""
        return errors


class Entries(Quantities):
    def __init__(self, point: Point, index: Tensor, split: Callable[[Tensor], list[Any]]) -> None:
        self._index, self.split = index, split
        self.values, self.on_bound = point.x.cpu()[index], ~free_entries(point)[index]
        self.names = list(map(point.objective.name_of, index.tolist()))

    def changes(self, directions: Tensor) -> Tensor:
        return directions.T[self._index]


class Results(Quantities):
    """A function's results. It holds their graph, so the parameters must not change meanwhile."""

    def __init__(self, function: Callable[[], object], flat: Flattener) -> None:
        found = function()
        tensors: list[Any] = list(found) if isinstance(found, list | tuple) else [found]
        if not tensors or not all(isinstance(t, Tensor) and t.numel() for t in tensors):
            raise TypeError(
                "The function in `of` must return a tensor with some entries, or a list of them; "
                f"got {type(found).__name__}. Leave out item(), float() and numpy()."
            )
        ids = frozenset(map(id, flat.parameters))
        if not (all(t.requires_grad for t in tensors) and any(reaches(t, ids) for t in tensors)):
            raise ValueError(
                "The function in `of` must compute its results from params. Leave out detach() and "
                "torch.no_grad()."
            )
        self._seeds = [torch.zeros_like(tensor, requires_grad=True) for tensor in tensors]
        self._tensors, self._flat, self._own = tensors, flat, Flattener(self._seeds)
        self.values, self.split = self._own.join(tensors).cpu(), self._own.split
        if not self.values.isfinite().all():
            raise ValueError("The function in `of` returned NaN or infinity, which has no error.")
        self.on_bound = torch.zeros_like(self.values, dtype=torch.bool)
        self.names = [
            f"result {n}[{i}]" for n, size in enumerate(self._own.sizes) for i in range(size)
        ]

    def changes(self, directions: Tensor) -> Tensor:
        """By a pass for each direction if that is right, and else by a pass for each result."""
        if (changes := self._by_directions(directions)) is None:
            changes = directions.new_empty((len(self.values), len(directions)))
            for number, change in enumerate(changes):
                unit = torch.arange(len(changes), device="cpu") == number
                change.copy_(directions @ self._gradient(unit))
        return changes

    def _by_directions(self, directions: Tensor) -> Tensor | None:
        """The changes by double backward, which a custom Function may lack or get wrong."""
        changes = directions.new_empty((len(directions), len(self.values)))
        try:
            pullback = Pullback(self._tensors, self._flat, self._seeds)
            for change, direction in zip(changes, directions, strict=True):
                change.copy_(self._own.join(pullback.along(direction.contiguous())).cpu())
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            return None
        # One plain gradient checks them all. Each result has the same weight in it, in any unit.
        sizes = changes.norm(dim=0)
        weights = probe_like(sizes) / torch.where(sizes > 0, sizes, 1.0)
        expected = directions @ self._gradient(weights)
        gap = (changes @ weights - expected).norm()
        # Where a gradient is NaN for one result it is so for all, so that pass cannot do better.
        is_right = gap <= _AGREEMENT * expected.norm() or not expected.isfinite().all()
        return changes.T if is_right else None

    def _gradient(self, weights: Tensor) -> Tensor:
        """The gradient of this weighted sum of the results."""
        seeds = self._own.split(weights.to(self._own.device, self._own.dtype))
        return self._flat.join(backward(self._tensors, self._flat.parameters, seeds)).cpu().double()

    def scales(self, errors: Tensor) -> Tensor:
        """Each error, or its tensor's typical one if larger: a band may close at a boundary."""
        parts = errors.split(self._own.sizes)
        return torch.cat([part.clamp(min=part.square().mean().sqrt()) for part in parts])


def free_entries(point: Point) -> Tensor:
    """The mask of the parameters that are on no bound."""
    free = torch.ones_like(point.x, dtype=torch.bool) if point.interior is None else point.interior
    return free.cpu()
