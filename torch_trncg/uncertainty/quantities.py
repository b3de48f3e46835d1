"""What errors are asked for: some of the parameters, or the results of a function of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..graph.layout import Flattener
from ..graph.linearization import Pullback
from ..objectives.point import Point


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
        seeds = [torch.zeros_like(t, requires_grad=t.requires_grad) for t in tensors]
        has_graph = all(tensor.requires_grad for tensor in tensors)
        self._pullback = Pullback(tensors if has_graph else [], flat, seeds)
        if not self._pullback.pieces:
            raise ValueError(
                "The function in `of` must compute its results from params. Leave out detach() and "
                "torch.no_grad()."
            )
        self._own = Flattener(seeds)
        self.values, self.split = self._own.join(tensors).cpu(), self._own.split
        if not self.values.isfinite().all():
            raise ValueError("The function in `of` returned NaN or infinity, which has no error.")
        self.on_bound = torch.zeros_like(self.values, dtype=torch.bool)
        self.names = [
            f"result {n}[{i}]" for n, size in enumerate(self._own.sizes) for i in range(size)
        ]

    def changes(self, directions: Tensor) -> Tensor:
        changes = directions.new_empty((len(directions), len(self.values)))
        for change, direction in zip(changes, directions, strict=True):
            change.copy_(self._own.join(self._pullback.along(direction.contiguous())).cpu())
        return changes.T

    def scales(self, errors: Tensor) -> Tensor:
        """Each error, or its tensor's typical one if larger: a band may close at a boundary."""
        parts = errors.split(self._own.sizes)
        return torch.cat([part.clamp(min=part.square().mean().sqrt()) for part in parts])


def free_entries(point: Point) -> Tensor:
    """The mask of the parameters that are on no bound."""
    free = torch.ones_like(point.x, dtype=torch.bool) if point.interior is None else point.interior
    return free.cpu()
