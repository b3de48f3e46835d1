"""Direct solves with G + λI, in the smaller of the parameter and the residual space."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg.dense import Cholesky, cholesky
from ..linalg.workspace import Workspace
from .jacobian import FactoredJacobian
from .model import Trial

Defect = Callable[[Trial, Tensor], Tensor | None]


class NormalSystem:
    """JᵀJ + D + λI. The matrix covers the parameters at `order`; G is only D on the others."""

    def __init__(
        self,
        matrix: Tensor,
        order: Tensor,
        diagonal: Tensor,
        gradient: Tensor,
        defect: Defect,
        workspace: Workspace,
    ) -> None:
        self._room = workspace.array("factor", (len(order), len(order)), matrix)
        self._matrix, self._order, self._diagonal = matrix, order, diagonal.to(matrix.dtype)
        self._gradient, self._pulled_defect = gradient.to(matrix.dtype), defect
        self._factor: Cholesky | None = None
        self.scale = float(matrix.trace() + diagonal.sum()) / len(gradient)

    def factor(self, damping: float) -> bool:
        self._shift = self._diagonal + damping
        self._factor = cholesky(self._matrix, self._shift[self._order], self._room)
        return self._factor is not None

    def step(self) -> Tensor:
        return self._solve(self._gradient)

    def correction(self, trial: Trial, step: Tensor) -> Tensor | None:
        pulled = self._pulled_defect(trial, step)
        return None if pulled is None else self._solve(pulled.to(self._matrix.dtype))

    def _solve(self, vector: Tensor) -> Tensor:
        assert self._factor is not None
        solution = vector / self._shift
        solution[self._order] = self._factor.solve(vector[self._order])
        return -solution


class KernelSystem:
    """JJᵀ + (d + λ)I, for g = Jᵀr + rest and a weight decay d that every parameter shares.

    Solving with r rather than with g avoids the division of a cancelled difference by a tiny λ.
    """

    def __init__(
        self,
        jacobian: FactoredJacobian,
        residuals: Tensor,
        rest: Tensor | None,
        decay: float,
        defect: Defect,
        workspace: Workspace,
    ) -> None:
        self._jacobian, self._residuals, self._rest = jacobian, residuals, rest
        self._decay, self._defect = decay, defect
        self._matrix = jacobian.kernel_matrix(workspace)
        self._room = workspace.array("factor", (len(residuals), len(residuals)), residuals)
        self._factor: Cholesky | None = None
        self.scale = float(torch.trace(self._matrix)) / jacobian.layout.size + decay

    def factor(self, damping: float) -> bool:
        self._shift = damping + self._decay
        self._factor = cholesky(self._matrix, self._shift, self._room)
        return self._factor is not None

    def step(self) -> Tensor:
        if self._rest is None:
            return self._solve(self._residuals)
        free = self._rest / self._shift
        return self._solve(self._residuals - self._jacobian.push(free)) - free

    def correction(self, trial: Trial, step: Tensor) -> Tensor | None:
        defect = self._defect(trial, step)
        return None if defect is None else self._solve(defect)

    def _solve(self, residuals: Tensor) -> Tensor:
        assert self._factor is not None
        return -self._jacobian.pull(self._factor.solve(residuals))
