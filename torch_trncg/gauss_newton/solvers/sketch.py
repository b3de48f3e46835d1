"""Solves with G + λI from the factor of a random sketch SJ.

On a network only a small share of G's eigenvalues exceed λ. A sketch with a few rows for each of
them is a near-perfect preconditioner (Rokhlin and Tygert, 2008; Ozaslan, Pilanci and Arikan, 2019),
so a step takes two or three CG iterations. A correction takes none.
"""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...budget import CALL, ENTRY, STREAMED, VALUE_WORK
from ...linalg.dense import BAND, Cholesky, add_gram, cholesky
from ...linalg.vectors import dots, probe_like, read
from ..costs import JacobianSize, factored_entries
from ..jacobian import FactoredJacobian
from ..jacobian_matrices import sketch_columns, sketch_of
from ..model import Trial
from .base import Plan, Subproblem
from .direct import DirectSystem, decay_in

# The choices for a sketch's rows for each eigenvalue of G above λ.
_ROWS_PER_RANK = (3.5, 5, 8, 13)
# Until a sketch has measured the rank, it is guessed from the Kronecker factors. Those put about
# this many times too many eigenvalues above λ, and several times more again once λ is small.
_OVERCOUNT = 12
# CG stops once what is left to gain is under `_TOLERANCE` times λ‖s‖², or times `_LEAST_ENERGY` of
# sᵀ(G + λI)s if that is more.
_TOLERANCE, _LEAST_ENERGY = 0.15, 0.05
_MOST_ITERATIONS = 25
# A column whose squared length is below this share of λ is left to the diagonal.
_SHORT = 0.03
# A column is kept in float32 while the rounding of a thousand like it stays well below λ.
_SINGLE = 1e3


@dataclass
class SketchSolver:
    # How many of G's eigenvalues exceeded λ in the last sketch.
    rank: float = 0.0

    def plan(self, problem: Subproblem) -> Plan | None:
        size, damping = problem.size, problem.damping
        if size is None or not size.layers:
            return None
        rank, columns = self.rank, float(size.columns)
        if damping:
            spectrum, own = problem.preconditioner.diagonal, problem.coordinates
            above = (spectrum / (spectrum + damping)).nan_to_num_(0.0).sum()
            count, long = read(above, (own.diagonal > _SHORT * damping).sum())
            rank = rank or count / _OVERCOUNT
            columns = long if own.weights is not None and spectrum.is_cpu else columns
        plans = (self._plan(problem, size, ratio, rank, columns) for ratio in _ROWS_PER_RANK)
        return min(filter(None, plans), key=lambda plan: plan.cost, default=None)

    def _plan(
        self, problem: Subproblem, size: JacobianSize, ratio: float, rank: float, columns: float
    ) -> Plan | None:
        m, n, height = size.rows, size.columns, max(round(ratio * rank), BAND)
        if height >= min(m, n):
            return None
        entries = factored_entries(size.layers)
        product = sum(6 * terms * layer.size for layer, terms in size.layers)
        product += ENTRY * entries + 2 * STREAMED * m * size.unstructured
        flops = height * (columns * height + ENTRY * n) + height**3 / 2
        if size.is_worth_forming:
            flops, product = flops + ENTRY * m * n, 2 * STREAMED * m * n
        iteration = product + STREAMED * height * (2 * columns + height) + 20 * CALL
        # Each iteration divides the error's energy by the ratio, and a solve needs about 33 in all.
        solve = iteration * math.log(33, ratio)
        # A correction keeps the sketch's error, which wastes a share of all the step's work.
        trials = (2 + problem.corrections) * VALUE_WORK * size.gradient
        flops += (size.build_flops + flops + trials) / (2 * (ratio - 1))
        flops += solve + problem.corrections * iteration / 2
        total = size.total(flops, entries + 2 * height * (columns + height))
        return Plan(total, solve, partial(SketchedSystem, problem, height, self))


@dataclass(frozen=True)
class _Part:
    """Some columns of the sketch, and their places."""

    index: Tensor
    entries: Tensor


class SketchedSystem(DirectSystem):
    def __init__(self, problem: Subproblem, height: int, solver: SketchSolver) -> None:
        super().__init__(problem, problem.coordinates)
        like, workspace = self._gradient, problem.source.workspace
        self._source, self._solver = problem.source, solver
        self._jacobian = problem.jacobian(self.coordinates)
        self._decay = decay_in(problem, self.coordinates)
        self._parts, self._short = _sorted_columns(self._jacobian, height, problem, like)
        self._matrix = workspace.array("matrix", (height, height), like).zero_()
        self._buffer = workspace.array("factor", (height, height), like)
        for part in self._parts:
            gram = part.entries.new_zeros((height, height))
            add_gram(gram, part.entries)
            self._matrix += gram
        self._factor: Cholesky | None = None
        trace, self._mean_decay = read(self._matrix.trace() + self._short.sum(), self._decay.mean())
        self.scale = trace / len(problem.gradient) + self._mean_decay

    def factor(self, damping: float) -> bool:
        self._shift = self._decay + damping
        self._solved: tuple[Tensor, Tensor] | None = None
        self._mean_shift = self._mean_decay + damping
        self._factor = cholesky(self._matrix, self._mean_shift, self._buffer)
        return self._factor is not None

    def accept(self, step: Tensor) -> None:
        """Estimate the rank for the next sketch: the trace of K(K + λI)⁻¹ (Hutchinson, 1989)."""
        assert self._factor is not None
        # With the seed of the sketch, a probe would line up with its signs.
        probes = probe_like(self._matrix[:4], seed=1).sign_()
        inverse_trace = float(self._factor.solve_lower(probes).square().sum())
        self._solver.rank = len(self._matrix) - self._mean_shift * inverse_trace / len(probes)

    def step(self) -> Tensor:
        return self._whole_step()[0]

    def solutions(self, rows: Tensor) -> Tensor:
        return torch.stack([self._by_cg(row)[0] for row in rows])

    def correction(self, trial: Trial, z: Tensor, fraction: float) -> Tensor | None:
        """The d that minimises ‖S(Jd + c)‖² + λ‖d‖², for the c that the linear model missed.

        With c sketched too (Sarlós, 2006), its error is in proportion to what is left of c. From
        Jᵀc it would be in proportion to c, which can hold 10⁵ times the energy of the step.
        """
        assert self._factor is not None
        if (change := self._source.change(self._jacobian, trial)) is None:
            return None
        whole, image = self._whole_step()
        missed, so_far = change.sub(image, alpha=fraction), z - fraction * whole
        if not so_far.is_cpu or so_far.any():
            missed -= self._jacobian.push(so_far)
        weights = self._factor.solve(sketch_of(missed[:, None], len(self._matrix))[:, 0])
        return self._spread(weights).add_(so_far).neg_()

    def _whole_step(self) -> tuple[Tensor, Tensor]:
        self._solved = self._solved or self._by_cg(self._gradient)
        return self._solved

    def _by_cg(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """s = -(G + λI)⁻¹·vector, and Js. The last iteration needs no product with Jᵀ."""
        step, image = torch.zeros_like(vector), vector.new_zeros(len(self._jacobian.order))
        direction, residual, previous, energy = step, vector, vector.new_ones(()), 0.0
        for iteration in range(_MOST_ITERATIONS):
            z = self._precondition(residual)
            rz = residual.dot(z)
            direction = direction * (rz / previous) - z
            pushed, shifted = self._jacobian.push(direction), self._shift * direction
            fall, rate, curvature = read(rz, rz / previous, pushed @ pushed + direction @ shifted)
            if not (0 < curvature < torch.inf and fall > 0):
                break
            length, previous = fall / curvature, rz
            step, image = step.add(direction, alpha=length), image.add_(pushed, alpha=length)
            energy += length * fall
            if iteration and rate < 1:
                scale = max(dots((step, self._shift * step))[0], _LEAST_ENERGY * energy)
                if length * fall * rate / (1 - rate) <= _TOLERANCE * scale:
                    break
            residual = residual.add(self._jacobian.pull(pushed).add_(shifted), alpha=length)
        return step, image

    def _precondition(self, vector: Tensor) -> Tensor:
        """((SJ)ᵀSJ + λI)⁻¹·vector, by Woodbury's identity."""
        assert self._factor is not None
        unit, sketched = vector / (size := _size_of(vector)), torch.zeros_like(self._matrix[0])
        for part in self._parts:
            sketched += part.entries @ unit[part.index].to(part.entries.dtype)
        unit -= self._spread(self._factor.solve(sketched))
        return unit.mul_(size).div_(self._short + self._mean_shift)

    def _spread(self, weights: Tensor) -> Tensor:
        """(SJ)ᵀ·weights, without the short columns."""
        unit, image = weights / (size := _size_of(weights)), torch.zeros_like(self._gradient)
        for part in self._parts:
            image[part.index] = (unit.to(part.entries.dtype) @ part.entries).to(image.dtype)
        return image.mul_(size)


def _size_of(vector: Tensor) -> Tensor:
    """A divisor that brings a vector within float32's range."""
    return vector.abs().max().clamp_(min=torch.finfo(vector.dtype).tiny)


def _sorted_columns(
    jacobian: FactoredJacobian, height: int, problem: Subproblem, like: Tensor
) -> tuple[list[_Part], Tensor]:
    """The columns that need all digits, those that need float32's, and the rest's squared lengths.

    In a layer's eigenbases the lengths span many decades, so most are of the last two kinds.
    """
    short, start = torch.zeros_like(like), 0
    if not (like.is_cpu and problem.damping):
        # On a device, waiting for the counts would cost more than it saved.
        whole = torch.cat(list(sketch_columns(jacobian, height)), 1)
        return [_Part(torch.arange(whole.shape[1], device=like.device), whole)], short
    least = _SHORT * problem.damping
    narrows = problem.in_float32_range and like.dtype == torch.float64
    most = _SINGLE * problem.damping if narrows else least
    found: tuple[list[_Part], list[_Part]] = [], []
    for strip in sketch_columns(jacobian, height):
        squares = (strip * strip).sum(0)
        kinds = ~(squares <= most), (least < squares) & (squares <= most)
        for parts, chosen in zip(found, kinds, strict=True):
            index = chosen.nonzero()[:, 0]
            parts.append(_Part(index + start, strip.index_select(1, index)))
        short[start : (start := start + len(squares))] = torch.where(squares <= least, squares, 0)
    joined = [
        _Part(
            torch.cat([p.index for p in parts]), torch.cat([p.entries for p in parts], 1).to(dtype)
        )
        for parts, dtype in zip(found, (like.dtype, torch.float32), strict=True)
    ]
    return [part for part in joined if len(part.index)], short
