"""Some rows of J⁺, and the projection P = JJ⁺: by an SVD, or for a large network by solves."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..auto.steps.factors import KroneckerFactors
from ..gauss_newton.jacobian_matrices import formed
from ..gauss_newton.matrix import GaussNewton
from ..gauss_newton.solvers.base import Subproblem
from ..gauss_newton.solvers.choice import DirectSolvers
from ..gauss_newton.solvers.direct import DirectSystem
from ..linalg.krylov_path import KrylovPath
from ..linalg.preconditioned_cg import preconditioned_cg
from ..linalg.vectors import probe_like, widen
from ..linalg.workspace import Workspace
from ..methods.base import Context
from ..methods.state import MethodState
from ..objectives.point import Point
from ..options import Options

# A network's singular values fall without a gap. Below this share of the largest they stand for
# changes of the weights that are far too large for the linearisation to hold.
_NETWORK_CUTOFF = 1e-6
# Of the random estimate of a large problem's degrees of freedom.
_PROBES = 8


class Pseudoinverse(ABC):
    """Its tensors are in float64 on the CPU, with the residuals in the graph's order."""

    @abstractmethod
    def rows(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """These parameters' rows of J⁺, and whether each is undetermined.

        It is if its variance would come mostly from the directions below the cutoff.
        """

    @abstractmethod
    def effective_parameters(self, rows: Tensor) -> float:
        """2·tr(P) - ‖P‖²_F for P's block on the residuals of this mask. For all, it is J's rank."""

    @abstractmethod
    def explained(self, residuals: Tensor) -> float:
        """‖Pr‖²."""


class BySVD(Pseudoinverse):
    """The columns are scaled to unit length first, so that no unit matters."""

    def __init__(self, point: Point, model: GaussNewton) -> None:
        factored = model.source.in_dtype(torch.float64)
        entries = formed(factored, Workspace()).unstructured.cpu()
        places = torch.arange(len(point.x), device="cpu")
        layout = factored.layout
        columns = [layer.take(places).reshape(-1) for layer in layout.layers]
        jacobian = entries.new_zeros((len(entries), len(places)))
        jacobian[:, torch.cat([*columns, factored.unstructured_index.cpu()])] = entries
        del entries
        if point.interior is not None:
            jacobian.masked_fill_(~point.interior.cpu(), 0)
        lengths = jacobian.norm(dim=0)
        self._scales = torch.where(lengths > 0, lengths, 1.0)
        left, values, right = torch.linalg.svd(jacobian.div_(self._scales), full_matrices=False)
        cutoff = point.objective.eps ** (2 / 3)
        if layout.has_matrices and (values > cutoff * values[0]).sum() < (lengths > 0).sum():
            cutoff = max(cutoff, _NETWORK_CUTOFF)
        self._least = cutoff * max(float(values[0]), 1.0)
        rank = int((values > self._least).sum())
        self._left = left[factored.order.cpu().argsort(), :rank]
        self._values, self._right = values[:rank], right[:rank]

    def rows(self, index: Tensor) -> tuple[Tensor, Tensor]:
        own = self._right[:, index].T
        null_part = own @ self._right
        null_part[torch.arange(len(index), device="cpu"), index] -= 1
        inverse = own / self._values
        undetermined = null_part.norm(dim=1) / self._least > inverse.norm(dim=1)
        return (inverse / self._scales[index, None]) @ self._left.T, undetermined

    def effective_parameters(self, rows: Tensor) -> float:
        gram = self._left[rows].T @ self._left[rows]
        return float(2 * gram.trace() - gram.square().sum())

    def explained(self, residuals: Tensor) -> float:
        return float((residuals @ self._left).square().sum())


class BySolves(Pseudoinverse):
    """With (JᵀJ + λI)⁻¹Jᵀ for J⁺, in the coordinates and with the solvers of a step."""

    def __init__(self, point: Point, model: GaussNewton) -> None:
        objective, context = point.objective, Context(Options(), MethodState())
        coordinates = KroneckerFactors().rotated(point, context, model, point.x.dtype).stretched()
        cutoff = max(objective.eps ** (2 / 3), _NETWORK_CUTOFF)
        self._damping = cutoff**2 * float(coordinates.diagonal.sum())
        given = model, point.gradient, None, model.product, objective.budget, objective.eps
        problem = Subproblem(*given, coordinates, torch.float64, False, self._damping)
        self._model, self._point = model, point
        self._system = _factored(problem)
        self._jacobian = model.source.in_dtype(torch.float64)

    def rows(self, index: Tensor) -> tuple[Tensor, Tensor]:
        free, expand = self._point.interior, self._system.coordinates.expand
        bound = index[:0] if free is None else (~free).nonzero()[:, 0].cpu()
        units = self._system.coordinates.rows_of(torch.cat([index, bound]).to(self._point.x.device))
        solved = torch.stack([self._accurate_solution(unit) for unit in units])
        # Conditional on the parameters that are on a bound: a Schur complement.
        own, held = solved.split([len(index), len(bound)])
        normals = units[len(index) :].T
        own = own - torch.linalg.solve(held @ normals, own @ normals, left=False) @ held
        images = torch.stack([widen(self._model.linear.push(expand(z))) for z in own])
        undetermined = math.sqrt(self._damping) * own.norm(dim=1) > images.norm(dim=1)
        return images.cpu(), undetermined.cpu()

    def effective_parameters(self, rows: Tensor) -> float:
        """By the estimate of Hutchinson (1989)."""
        inside, total = rows.to(self._jacobian.order.device)[self._jacobian.order], 0.0
        for seed in range(2, 2 + _PROBES):  # The sketch's own signs have the first two seeds.
            signs = probe_like(inside.double(), seed).sign_() * inside
            image = self._projected(signs) * inside
            total += float(2 * signs @ image - image @ image)
        return total / _PROBES

    def explained(self, residuals: Tensor) -> float:
        own = self._jacobian.own_rows(residuals.to(self._jacobian.order.device))
        return float(self._projected(own).square().sum())

    def _projected(self, residuals: Tensor) -> Tensor:
        coordinates = self._system.coordinates
        pulled = coordinates.reduce(self._jacobian.pull(residuals))
        return -self._jacobian.push(coordinates.expand(self._system.solutions(pulled[None])[0]))

    def _accurate_solution(self, vector: Tensor) -> Tensor:
        """A step's solver is only as exact as a step needs, so here it preconditions CG."""
        coordinates, model = self._system.coordinates, self._model
        # J may hold only a sample of the rows.
        jacobian = self._jacobian if self._jacobian.weights is None else model.linear
        decay = model.decay()

        def product(z: Tensor) -> Tensor:
            step = coordinates.expand(z)
            image = jacobian.pull(jacobian.push(step)) + (0 if decay is None else decay * step)
            return coordinates.reduce(image).add_(z, alpha=self._damping)

        return preconditioned_cg(
            product,
            lambda residual: -self._system.solutions(residual[None])[0],
            -vector,
            progress_tol=1e-4,
            limit=30,
            path=KrylovPath(0),
        )[0].step


def _factored(problem: Subproblem) -> DirectSystem:
    """A sketch shows the rank that it needs, so it is made again while that keeps rising."""
    problem.source.mapped_within(math.inf)
    solvers, flops, system = DirectSolvers(), 0.0, None
    for _ in range(8):
        if (plan := solvers.cheapest(problem)).flops <= 1.5 * flops or plan.flops == math.inf:
            break
        del system  # It holds the large matrices.
        system, flops = plan.build(), plan.flops
        if not (isinstance(system, DirectSystem) and system.factor(problem.damping)):
            system = None
            break
        system.accept(problem.gradient)
    if not isinstance(system, DirectSystem):
        raise ValueError(
            "This Jacobian cannot be factored within memory_limit, however few parameters `of` "
            "names. Raise memory_limit, or use fewer rows."
        )
    return system
