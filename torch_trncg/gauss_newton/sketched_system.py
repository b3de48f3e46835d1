"""Solves with G + λI by a few CG iterations, from the factor of a random sketch of J.

On a network only a small share of G's eigenvalues exceed λ. A sketch with a few rows for each of
them is a near-perfect preconditioner (Rokhlin and Tygert, 2008; Ozaslan, Pilanci and Arikan, 2019).
"""

from collections.abc import Callable

from torch import Tensor

from ..kronecker.coordinates import Coordinates
from ..linalg.dense import Cholesky, add_gram, cholesky
from ..linalg.krylov_path import KrylovPath
from ..linalg.preconditioned_cg import preconditioned_cg
from ..linalg.vectors import probe_like, read
from ..linalg.workspace import Workspace
from .dense_systems import NormalEquations
from .jacobian import FactoredJacobian
from .jacobian_matrices import sketch
from .model import Trial

_PROGRESS_TOL, _MOST_ITERATIONS = 0.03, 15
_PROBES = 4


class SketchedSystem(NormalEquations):
    def __init__(
        self,
        jacobian: FactoredJacobian,
        height: int,
        coordinates: Coordinates,
        gradient: Tensor,
        decay: Tensor | None,
        pulled_change: Callable[[Trial], Tensor | None],
        workspace: Workspace,
    ) -> None:
        super().__init__(coordinates, gradient, decay, pulled_change)
        self._jacobian, self._sketch = jacobian, sketch(jacobian, height, workspace)
        self._matrix = workspace.array("matrix", (height, height), self._sketch).zero_()
        self._room = workspace.array("factor", (height, height), self._sketch)
        add_gram(self._matrix, self._sketch)
        self._factor: Cholesky | None = None
        trace, self._mean_decay = read(self._matrix.trace(), self._decay.mean())
        self.scale = trace / len(gradient) + self._mean_decay

    def factor(self, damping: float) -> bool:
        self._shift = self._decay + damping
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

    def _solve(self, vector: Tensor) -> Tensor:
        solution, _ = preconditioned_cg(
            lambda z: self._jacobian.pull(self._jacobian.push(z)).addcmul_(self._shift, z),
            self._precondition,
            vector,
            progress_tol=_PROGRESS_TOL,
            limit=_MOST_ITERATIONS,
            path=KrylovPath(0),
        )
        return solution.step

    def _precondition(self, vector: Tensor) -> Tensor:
        """By Woodbury's identity."""
        assert self._factor is not None
        covered, image = self._sketch.shape[1], vector.clone()
        image[:covered] -= self._factor.solve(self._sketch @ vector[:covered]) @ self._sketch
        return image.div_(self._mean_shift)
