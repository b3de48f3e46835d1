"""Cholesky factors of JᵀJ + λI in the parameter space, or of JJᵀ + λI in the residual space."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ...budget import ENTRY, STREAMED
from ...linalg.dense import Cholesky, cholesky
from ...linalg.vectors import read
from ...linalg.workspace import Workspace
from ..jacobian import FactoredJacobian
from ..jacobian_matrices import add_normal_matrix, hadamard_cost, kernel_matrix
from ..model import Trial
from .base import Plan, Subproblem
from .direct import DirectSystem, decay_in


@dataclass
class NormalSolver:
    """Factors JᵀJ. It is the one direct solver for batches and ranks, since JᵀJ adds up."""

    def plan(self, problem: Subproblem) -> Plan:
        solve_flops = 4.0 * problem.coordinates.layout.size**2
        if problem.size is None:
            return Plan(problem.model.costs().normal, solve_flops, partial(_summed, problem))
        return Plan(problem.size.normal_flops, solve_flops, partial(_from_jacobian, problem))


class NormalSystem(DirectSystem):
    """JᵀJ + D + λI. The matrix covers the first coordinates, and G is only D on the others.

    `pulled_change` gives WᵀJᵀ(r′ - r) for the residuals r′ of a trial.
    """

    def __init__(
        self,
        problem: Subproblem,
        matrix: Tensor,
        pulled_change: Callable[[Trial], Tensor | None],
        workspace: Workspace,
    ) -> None:
        super().__init__(problem, problem.coordinates)
        self._matrix, self._pulled_change = matrix, pulled_change
        self._decay = decay_in(problem, self.coordinates)
        self._buffer = workspace.array("factor", (len(matrix), len(matrix)), matrix)
        self._factor: Cholesky | None = None
        self.scale = float(self._trace() + self._decay.sum()) / len(problem.gradient)

    def factor(self, damping: float) -> bool:
        self._shift = self._decay + damping
        self._factor = self._factor_with(self._shift[: len(self._matrix)])
        return self._factor is not None

    def step(self) -> Tensor:
        return self.solutions(self._gradient)

    def solutions(self, rows: Tensor) -> Tensor:
        assert self._factor is not None
        solution, order = rows / self._shift, len(self._matrix)
        solution[..., :order] = self._factor.solve(rows[..., :order])
        return solution.neg_()

    def correction(self, trial: Trial, z: Tensor, fraction: float) -> Tensor | None:
        if (pulled := self._pulled_change(trial)) is None:
            return None
        return self.solutions(pulled.add_(self._gradient, alpha=fraction).addcmul_(self._shift, z))

    def _trace(self) -> Tensor:
        return self._matrix.trace()

    def _factor_with(self, shift: Tensor) -> Cholesky | None:
        return cholesky(self._matrix, shift, self._buffer)


def zero_matrix(problem: Subproblem, jacobian: FactoredJacobian) -> Tensor:
    order = jacobian.layout.covered_size
    return problem.source.workspace.array("matrix", (order, order), jacobian.unstructured).zero_()


def _from_jacobian(problem: Subproblem) -> NormalSystem:
    source, jacobian = problem.source, problem.jacobian(problem.coordinates)
    add_normal_matrix(jacobian, matrix := zero_matrix(problem, jacobian), 1.0, source.workspace)
    return NormalSystem(problem, matrix, partial(source.pulled_change, jacobian), source.workspace)


def _summed(problem: Subproblem) -> NormalSystem | None:
    model, coordinates = problem.model, problem.coordinates
    matrix = coordinates.diagonal.new_zeros((coordinates.layout.covered_size,) * 2)
    if not model.add_normal_matrix(matrix, coordinates, 1.0):
        return None

    def pulled_change(trial: Trial) -> Tensor | None:
        pulled = model.pulled_change(trial, coordinates.dtype)
        return None if pulled is None else coordinates.reduce(pulled)

    return NormalSystem(problem, matrix, pulled_change, Workspace())


@dataclass
class KernelSolver:
    def plan(self, problem: Subproblem) -> Plan | None:
        size = problem.size
        if size is None or (decay := _common_decay(problem)) is None:
            return None
        rows, flops_an_entry, formed = size.rows, float(size.unstructured), size.unstructured
        for layer, terms in size.layers:
            factored = hadamard_cost(layer, max(terms / max(rows, 1), 1))
            flops_an_entry += min(factored, layer.size)
            formed += layer.size if factored >= layer.size / 4 else 0
        flops = rows * (rows * flops_an_entry + ENTRY * formed) + rows**3 / 2
        return Plan(
            size.total(flops, rows * (2 * rows + formed)),
            problem.model.costs().product + STREAMED * rows * rows,
            partial(KernelSystem, problem, decay),
        )


def _common_decay(problem: Subproblem) -> float | None:
    """The weight decay if it is a multiple of I, as the residual space needs, or else None."""
    if (decay := problem.model.decay()) is None:
        return 0.0
    least, most = read(*decay.aminmax())
    return most if most - least <= 1e-6 * most else None


class KernelSystem(DirectSystem):
    """JJᵀ + (d + λ)I, for g = Jᵀr + rest and a weight decay d that every parameter shares.

    Solving with r rather than with g avoids the division of a cancelled difference by a tiny λ.
    """

    def __init__(self, problem: Subproblem, decay: float) -> None:
        # In units of their own, the parameters would not share one decay.
        coordinates = replace(problem.coordinates, units=None) if decay else problem.coordinates
        super().__init__(problem, coordinates)
        self._source, self._decay = problem.source, decay
        self._jacobian = jacobian = problem.jacobian(coordinates)
        self._residuals, gives_gradient = self._source.residuals(jacobian)
        self._rest = None if gives_gradient else self._gradient - jacobian.pull(self._residuals)
        self._matrix = matrix = kernel_matrix(jacobian, self._source.workspace)
        self._buffer = self._source.workspace.array("factor", (len(matrix), len(matrix)), matrix)
        self._factor: Cholesky | None = None
        self.scale = float(matrix.trace()) / coordinates.source.size + decay

    def factor(self, damping: float) -> bool:
        self._shift = damping + self._decay
        self._factor = cholesky(self._matrix, self._shift, self._buffer)
        return self._factor is not None

    def step(self) -> Tensor:
        return self._solve_with_rest(self._residuals, 1.0)

    def solutions(self, rows: Tensor) -> Tensor:
        free = rows / self._shift
        return torch.stack([self._solve(-self._jacobian.push(row)) for row in free]) - free

    def correction(self, trial: Trial, z: Tensor, fraction: float) -> Tensor | None:
        if (change := self._source.change(self._jacobian, trial)) is None:
            return None
        missed = change - self._jacobian.push(z)
        return self._solve_with_rest(missed.add_(self._residuals, alpha=fraction), fraction) - z

    def _solve_with_rest(self, residuals: Tensor, fraction: float) -> Tensor:
        if self._rest is None:
            return self._solve(residuals)
        free = self._rest * (fraction / self._shift)
        return self._solve(residuals - self._jacobian.push(free)) - free

    def _solve(self, residuals: Tensor) -> Tensor:
        assert self._factor is not None
        return -self._jacobian.pull(self._factor.solve(residuals))
