"""Solves with G + λI by a few CG iterations, from the factor of a random sketch of J.

On a network only a small share of G's eigenvalues exceed λ. A sketch with a few rows for each of
them is a near-perfect preconditioner (Rokhlin and Tygert, 2008; Ozaslan, Pilanci and Arikan, 2019).
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..kronecker.coordinates import Coordinates
from ..linalg.dense import Cholesky, add_gram, cholesky
from ..linalg.krylov_path import KrylovPath, Solution
from ..linalg.preconditioned_cg import preconditioned_cg
from ..linalg.vectors import dot, probe_like, read
from ..linalg.workspace import Workspace
from .dense_systems import NormalEquations
from .jacobian import FactoredJacobian
from .jacobian_matrices import sketch_columns
from .model import Demand, Trial

_PROGRESS_TOL, _MOST_ITERATIONS = 0.03, 25
# A correction is solved as exactly as one that had this many times λ‖s‖² to gain.
_STAKE = 4
_PROBES = 4
# A column whose squared length is below this share of λ is left to the diagonal.
FAINT = 0.03
# A column is kept in float32 while the rounding of a thousand like it stays well below λ.
_SINGLE = 1e3


@dataclass(frozen=True)
class _Part:
    """Some columns of the sketch, and their places."""

    index: Tensor
    entries: Tensor


class SketchedSystem(NormalEquations):
    def __init__(
        self,
        jacobian: FactoredJacobian,
        height: int,
        demand: Demand,
        coordinates: Coordinates,
        gradient: Tensor,
        decay: Tensor | None,
        pulled_change: Callable[[Trial], Tensor | None],
        workspace: Workspace,
    ) -> None:
        super().__init__(coordinates, gradient, decay, pulled_change)
        like = self._gradient
        # Products in float32 would spoil the corrections long before they spoil the step.
        self._jacobian = jacobian
        self._parts, self._faint = _sorted_columns(jacobian, height, demand, like)
        self._matrix = workspace.array("matrix", (height, height), like).zero_()
        self._room = workspace.array("factor", (height, height), like)
        for part in self._parts:
            gram = part.entries.new_zeros((height, height))
            add_gram(gram, part.entries)
            self._matrix += gram
        self._factor: Cholesky | None = None
        trace, self._mean_decay = read(self._matrix.trace() + self._faint.sum(), self._decay.mean())
        self.scale = trace / len(gradient) + self._mean_decay

    def factor(self, damping: float) -> bool:
        self._shift = self._decay + damping
        self._tolerance: float | None = None
        self._mean_shift = self._mean_decay + damping
        self._factor = cholesky(self._matrix, self._mean_shift, self._room)
        return self._factor is not None

    def rank(self) -> float | None:
        """The trace of K(K + λI)⁻¹, by the estimate of Hutchinson (1989)."""
        assert self._factor is not None
        # With the seed of the sketch, a probe would line up with its signs.
        probes = probe_like(self._matrix[:_PROBES], seed=1).sign_()
        inverse_trace = float(self._factor.solve_lower(probes).square().sum())
        return len(self._matrix) - self._mean_shift * inverse_trace / len(probes)

    def _solve_beside(self, vector: Tensor, step: Tensor) -> Tensor:
        """The first correction can hold 10⁵ times the step's energy, and yet be far shorter.

        Its error must be short too, or the sharpness is all error and λ stays high. And the error
        of each later one bends the model in the same proportion, so it gets the same tolerance.
        """
        if self._tolerance is not None:
            return self._by_cg(vector, self._tolerance).step
        stake = _STAKE * dot(step, self._shift * step)
        solution = self._by_cg(vector, _PROGRESS_TOL, stake)
        self._tolerance = _PROGRESS_TOL * stake / (max(-solution.model, stake) or 1.0)
        return solution.step

    def _solve(self, vector: Tensor) -> Tensor:
        return self._by_cg(vector, _PROGRESS_TOL).step

    def _by_cg(self, vector: Tensor, tolerance: float, stake: float = torch.inf) -> Solution:
        return preconditioned_cg(
            self._product,
            self._precondition,
            vector,
            progress_tol=tolerance,
            limit=_MOST_ITERATIONS,
            path=KrylovPath(0),
            stake=stake,
        )[0]

    def _product(self, z: Tensor) -> Tensor:
        return self._jacobian.pull(self._jacobian.push(z)).addcmul_(self._shift, z)

    def _precondition(self, vector: Tensor) -> Tensor:
        """By Woodbury's identity."""
        assert self._factor is not None
        image, sketched = vector / (size := vector.abs().max()), torch.zeros_like(self._matrix[0])
        for part in self._parts:
            sketched += part.entries @ image[part.index].to(part.entries.dtype)
        weights = self._factor.solve(sketched)
        for part in self._parts:
            image[part.index] -= weights.to(part.entries.dtype) @ part.entries
        return image.mul_(size).div_(self._faint + self._mean_shift)


def _sorted_columns(
    jacobian: FactoredJacobian, height: int, demand: Demand, like: Tensor
) -> tuple[list[_Part], Tensor]:
    """The columns that need all digits, those that need float32's, and the rest's squared lengths.

    In a layer's eigenbases the lengths span many decades, so most are of the last two kinds.
    """
    faint, start = torch.zeros_like(like), 0
    if not (like.is_cpu and demand.damping):
        # On a device, waiting for the counts would cost more than it saved.
        whole = torch.cat(list(sketch_columns(jacobian, height)), 1)
        return [_Part(torch.arange(whole.shape[1], device=like.device), whole)], faint
    least = FAINT * demand.damping
    most = _SINGLE * demand.damping if demand.single and like.dtype == torch.float64 else least
    found: tuple[list[_Part], list[_Part]] = [], []
    for strip in sketch_columns(jacobian, height):
        squares = (strip * strip).sum(0)
        kinds = ~(squares <= most), (least < squares) & (squares <= most)
        for parts, chosen in zip(found, kinds, strict=True):
            index = chosen.nonzero()[:, 0]
            parts.append(_Part(index + start, strip.index_select(1, index)))
        faint[start : (start := start + len(squares))] = torch.where(squares <= least, squares, 0)
    joined = [
        _Part(
            torch.cat([p.index for p in parts]), torch.cat([p.entries for p in parts], 1).to(dtype)
        )
        for parts, dtype in zip(found, (like.dtype, torch.float32), strict=True)
    ]
    return [part for part in joined if len(part.index)], faint
