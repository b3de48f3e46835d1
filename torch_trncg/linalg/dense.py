"""Gram matrices and Cholesky factors, through the fastest BLAS at hand.

torch has no symmetric rank-k update, so its Gram matrix is made a band of rows at a time. SciPy's
BLAS keeps threads of its own, though, which would ignore `torch.set_num_threads` and compete with
torch's for the cores. So it serves a run on one thread, where it is 1.2 to 1.5 times as fast.
"""

import ctypes
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from scipy.linalg import blas, lapack
from torch import Tensor

# A Gram matrix is made this many rows at a time.
BAND = 192
# Below this order the call into SciPy costs more than it saves.
_LEAST_ORDER = 48


@functools.cache
def _openblas() -> ctypes.CDLL | None:
    """SciPy's own OpenBLAS, or None for a build whose threads cannot be set."""
    try:
        library = ctypes.CDLL(blas._fblas.__file__)
    except (AttributeError, OSError):
        return None
    return library if hasattr(library, "scipy_openblas_set_num_threads") else None


def _suits_scipy(matrix: Tensor) -> bool:
    return (
        matrix.device.type == "cpu"
        and len(matrix) >= _LEAST_ORDER
        and torch.get_num_threads() == 1
        and _openblas() is not None
    )


@contextmanager
def _on_torchs_threads() -> Iterator[None]:
    if (library := _openblas()) is None:
        yield
        return
    threads = library.scipy_openblas_get_num_threads()
    try:
        library.scipy_openblas_set_num_threads(torch.get_num_threads())
        yield
    finally:
        library.scipy_openblas_set_num_threads(threads)


def add_gram(total: Tensor, rows: Tensor, weight: float = 1.0) -> None:
    """total += weight·rows·rowsᵀ, in the upper triangle at least. `total` is contiguous."""
    if not _suits_scipy(total) or not rows.numel():
        band = BAND if total.is_cpu else max(len(total), 1)
        for low in range(0, len(total), band):
            total[low : low + band, low:].addmm_(rows[low : low + band], rows[low:].T, alpha=weight)
        return
    # BLAS reads a row-major array as its transpose, so its lower triangle is our upper one.
    row_major = rows.is_contiguous()
    operand = rows.numpy().T if row_major else rows.numpy()
    syrk = blas.dsyrk if total.dtype == torch.float64 else blas.ssyrk
    with _on_torchs_threads():
        syrk(weight, operand, 1.0, total.numpy().T, trans=row_major, lower=True, overwrite_c=True)


@dataclass(frozen=True)
class Cholesky:
    """The factor U of A = UᵀU. Only the upper triangle of `upper` is valid."""

    upper: Tensor

    def solve_lower(self, rows: Tensor) -> Tensor:
        """U⁻ᵀ times one vector, or times each row of a matrix."""
        return _by_triangle(self.upper.T, rows, upper=False)

    def solve(self, rows: Tensor) -> Tensor:
        # Two triangular solves: `cholesky_solve` copies the factor at every call.
        return _by_triangle(self.upper, self.solve_lower(rows), upper=True)


def _by_triangle(triangle: Tensor, rows: Tensor, *, upper: bool) -> Tensor:
    if rows.dim() == 1:
        return torch.linalg.solve_triangular(triangle, rows[:, None], upper=upper)[:, 0]
    return torch.linalg.solve_triangular(triangle, rows.T, upper=upper).T


def cholesky(matrix: Tensor, shift: float | Tensor, out: Tensor | None = None) -> Cholesky | None:
    """Factor matrix + diag(shift) from its upper triangle, or None if that is not definite."""
    work = (matrix.new_empty(matrix.shape) if out is None else out).copy_(matrix)
    work.diagonal().add_(shift)
    if _suits_scipy(work):
        potrf = lapack.dpotrf if work.dtype == torch.float64 else lapack.spotrf
        with _on_torchs_threads():
            _, failed = potrf(work.numpy().T, lower=True, clean=False, overwrite_a=True)
    else:
        failed = torch.empty((), dtype=torch.int32, device=work.device)
        torch.linalg.cholesky_ex(work.T, out=(work.T, failed))
    return Cholesky(work) if work.diagonal().isfinite().all() & (failed == 0) else None


def fold_rows(lower: Tensor, rows: Tensor, *, triangular: bool = False) -> None:
    """LLᵀ += rowsᵀ·rows by orthogonal steps, in place, in float64 on the CPU. It overwrites `rows`.

    Unlike a Gram matrix, this keeps singular values down to eps times the largest.
    """
    height, block = len(rows) if triangular else 0, min(BAND // 3, len(lower))
    with _on_torchs_threads():
        lapack.dtpqrt(height, block, lower.numpy().T, rows.numpy(), True, True)
