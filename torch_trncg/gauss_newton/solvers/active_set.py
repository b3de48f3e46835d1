"""A direct system whose step keeps within bounds, from the one factor that it would have anyway.

Each active bound is a linear constraint on the step, in any coordinates, and costs one more solve.
The multipliers then come from a system as small as the active set.
"""

import torch
from torch import Tensor

from ...linalg.dense import Cholesky, cholesky
from ...linalg.vectors import inner, widen
from ...units.sizes import FEW
from ..model import Trial
from .base import Subproblem
from .direct import DirectSystem

# Constraints are released only in the first third of these rounds, so that the set cannot cycle.
_ROUNDS = 12


class ActiveSetSystem(DirectSystem):
    def __init__(
        self, problem: Subproblem, free: DirectSystem, most_solves: float, solve_work: float
    ) -> None:
        super().__init__(problem, free.coordinates)
        assert problem.step_bounds is not None
        self._free, self._bounds, self._budget = free, problem.step_bounds, problem.budget
        self.scale, self.resolution = free.scale, free.resolution
        # Each solve keeps a row and its image in float64.
        fitting = problem.budget.memory.stored_vectors // (16 * len(problem.gradient))
        self._solves_left = min(most_solves, max(fitting, int(self._bounds.closed.sum()), FEW))
        self._solve_work = solve_work

    def factor(self, damping: float) -> bool:
        if not self._free.factor(damping):
            return False
        self._unconstrained, self._step = (self._free.step(),) * 2
        # The parameters whose rows have been solved for, as a mask and in the order of the rows.
        self._known = torch.zeros_like(self._bounds.closed)
        self._index = self._known.nonzero()[:, 0]
        self._rows = self._images = self._step.new_empty((0, len(self._step)))
        self._active, self._targets = self._known, torch.zeros_like(self._bounds.lower)
        self._factor: Cholesky | None = None
        return self._find_active_set()

    def step(self) -> Tensor:
        return self._step

    def solutions(self, rows: Tensor) -> Tensor:
        return self._free.solutions(rows)

    def expand(self, z: Tensor, fraction: float) -> Tensor:
        step = self.coordinates.expand(z)
        if self._factor is None:
            return step
        return torch.where(self._active, fraction * self._targets, step)

    def correction(self, trial: Trial, z: Tensor, fraction: float) -> Tensor | None:
        free = self._free.correction(trial, z, fraction)
        return free if free is None or self._factor is None else self._constrained(free, 0.0)[0]

    def accept(self, step: Tensor) -> None:
        self._free.accept(step)

    def _damped_curvature(self, z: Tensor) -> Tensor:
        free = super()._damped_curvature(z)
        return free if self._factor is None else free - self._constraint_term

    def _find_active_set(self) -> bool:
        """Find the active set by a primal-dual method (Hintermüller, Ito and Kunisch, 2002)."""
        bounds, active = self._bounds, self._bounds.closed
        for round_ in range(_ROUNDS):
            step = widen(self.expand(self._step, 1.0))
            outside = bounds.excludes(step)
            active = active | outside
            if torch.equal(active, self._active):
                return True
            if int((active & ~self._known).sum()) > self._solves_left:
                # What is left is projected. More damping brings the step inside sooner or later.
                return True
            self._targets = torch.where(outside, bounds.project(step), self._targets)
            if (multipliers := self._solve_with(active)) is None:
                return False
            if round_ < _ROUNDS // 3:
                inward = torch.where(
                    self._targets == bounds.upper, multipliers < 0, multipliers > 0
                )
                active = active & ~(inward & ~bounds.closed)
        return True

    def _solve_with(self, active: Tensor) -> Tensor | None:
        """Solve with this active set. Returns the multipliers, or None if λ is too small."""
        if len(new := (active & ~self._known).nonzero()[:, 0]):
            rows = self.coordinates.rows_of(new)
            self._rows = torch.cat([self._rows, rows])
            self._images = torch.cat([self._images, self._free.solutions(rows)])
            self._index, self._known = torch.cat([self._index, new]), self._known | active
            self._solves_left -= len(new)
            self._budget.charge(len(new) * self._solve_work)
        used, self._active = active[self._index], active
        index, self._used = self._index[used], (self._rows[used], self._images[used])
        self._factor = cholesky(-widen(self._used[0]) @ widen(self._used[1]).T, 0.0)
        if self._factor is None:
            return None
        self._step, multipliers = self._constrained(self._unconstrained, self._targets[index])
        self._constraint_term = inner(multipliers, self._targets[index])
        return torch.zeros_like(self._targets).index_copy_(0, index, multipliers)

    def _constrained(self, z: Tensor, targets: Tensor | float) -> tuple[Tensor, Tensor]:
        """The nearest z, by G + λI, that moves the active set this far, and its multipliers."""
        assert self._factor is not None
        rows, images = self._used
        multipliers = self._factor.solve(widen(rows @ z) - targets)
        return z + multipliers.to(z.dtype) @ images, multipliers
