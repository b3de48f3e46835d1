"""What the systems share that factor a matrix for each λ."""

from abc import abstractmethod

import torch
from torch import Tensor

from ...kronecker.coordinates import Coordinates
from ...linalg.vectors import inner, read, root_of
from .base import Direction, Subproblem, System


class DirectSystem(System):
    name = "gauss-newton (dense)"
    resolution = torch.finfo(torch.float64).eps

    def __init__(self, problem: Subproblem, coordinates: Coordinates) -> None:
        self.coordinates, self._gradient = coordinates, coordinates.reduce(problem.gradient)

    @abstractmethod
    def factor(self, damping: float) -> bool: ...

    @abstractmethod
    def step(self) -> Tensor:
        """z = -(G + λI)⁻¹g."""

    @abstractmethod
    def solutions(self, rows: Tensor) -> Tensor:
        """-(G + λI)⁻¹ times each row."""

    def solve(self, damping: float) -> Direction | None:
        if not self.factor(damping):
            return None
        step = self.expand(z := self.step(), 1.0)
        ss, slope, zz, damped = read(
            inner(step, step), inner(self._gradient, z), inner(z, z), self._damped_curvature(z)
        )
        return Direction(z, step, root_of(ss, step), slope, damped - damping * zz)

    def _damped_curvature(self, z: Tensor) -> Tensor:
        """zᵀ(G + λI)z for the z of `step()`."""
        return -inner(self._gradient, z)


def decay_in(problem: Subproblem, coordinates: Coordinates) -> Tensor:
    """The diagonal D that weight decay adds to G."""
    decay = problem.model.decay()
    zeros = torch.zeros_like(coordinates.diagonal)
    return zeros if decay is None else coordinates.reduce_diagonal(decay)
