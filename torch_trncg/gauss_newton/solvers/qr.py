"""A QR factorisation of J, for a λ that the rounding of JᵀJ would hide."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...budget import ENTRY
from ...linalg.dense import Cholesky, fold_rows
from ..jacobian_matrices import CACHED_ENTRIES, panels
from .base import Plan, Subproblem
from .cholesky import NormalSystem, zero_matrix
from .direct import DirectSystem

# Where a Gram matrix has run out of digits, a step from QR gains about this many times as much.
_PROGRESS = 8


@dataclass
class QRSolver:
    def plan(self, problem: Subproblem) -> Plan | None:
        size, spectrum = problem.size, problem.preconditioner.diagonal
        rounding = DirectSystem.resolution * problem.scale * len(spectrum)
        usable = spectrum.is_cpu and spectrum.dtype == torch.float64
        if size is None or not (usable and 0 < problem.damping < rounding / 10):
            return None
        m, n = size.rows, size.columns
        entries = 3 * n * n + 2 * max(n, min(CACHED_ENTRIES, m * n))
        flops = size.total(m * n * (2 * n + ENTRY) + n**3, entries)
        return Plan(flops, 4.0 * n * n, partial(QRSystem, problem), _PROGRESS)


class QRSystem(NormalSystem):
    """A `NormalSystem` that holds the transpose of J's triangular factor in place of JᵀJ."""

    resolution = DirectSystem.resolution**1.5

    def __init__(self, problem: Subproblem) -> None:
        source, jacobian = problem.source, problem.jacobian(problem.coordinates)
        matrix = zero_matrix(problem, jacobian)
        for panel in panels(jacobian, source.workspace, CACHED_ENTRIES):
            fold_rows(matrix, panel.T.clone(memory_format=torch.contiguous_format).T)
        super().__init__(problem, matrix, partial(source.pulled_change, jacobian), source.workspace)

    def _trace(self) -> Tensor:
        return torch.linalg.vector_norm(self._matrix).square()

    def _factor_with(self, shift: Tensor) -> Cholesky | None:
        fold_rows(self._buffer.copy_(self._matrix), shift.sqrt().diag().T, triangular=True)
        return Cholesky(self._buffer.T) if self._buffer.diagonal().isfinite().all() else None
