"""Quasi-Newton steps, which need only gradients and no set-up.

They start as L-BFGS, on the path that `torch.optim.LBFGS` takes, and so end in its basin. Where the
whole matrix is cheap, they go on as BFGS with the self-scaling of Oren and Luenberger (1974),
limited to shrinking as Al-Baali (1998) advises.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...budget import STREAMED
from ...linalg.lbfgs import History
from ...linalg.vectors import inner, widen
from ...objectives.point import Point
from .base import StepContext, shortened
from .descent import MOVES, Descent, Pair

# The most pairs that are kept unless the user asks for more. LBFGS's default is the same.
_PAIRS = 100
# What the algebra of one move may take, in flops: about a millisecond, and an eighth of a gradient.
_ALGEBRA = 4e7


@dataclass
class QuasiNewton:
    descent: Descent = field(default_factory=Descent)
    pairs: History = field(default_factory=History)
    matrix: Tensor | None = None

    def setup_cost(self, point: Point, context: StepContext) -> float:
        return 0.0

    def propose(self, point: Point, context: StepContext) -> Point | None:
        budget = point.objective.budget
        # Several moves would overfit a sample, and the first loss may prove to be one. A function
        # with no graph has no cost of entry to spread over them.
        steady = budget.counts.iterations and not (context.is_new_loss or context.is_sample)
        moves = MOVES if steady and budget.work.gradient.nodes else 1
        return shortened(point, self.descent.run(point, context, self, moves), context.fraction)

    def curvature(self, point: Point) -> str:
        return "quasi-newton"

    def times(self, g: Tensor) -> Tensor | None:
        if self.matrix is not None:
            return self.matrix @ widen(g)
        if not len(self.pairs):
            return None
        size = self.pairs.size
        return self.pairs.inverse_product(lambda vector: size * vector, g)

    def update(self, pair: Pair, point: Point) -> float:
        budget, n = point.objective.budget, len(point.x)
        dense_flops = 5 * STREAMED * n * n
        if self.matrix is not None:
            self.matrix = _scaled_bfgs_update(self.matrix, pair)
            return dense_flops
        affordable = _ALGEBRA + budget.work.gradient.flops / 8
        cheap = min(affordable / pair_flops(point), _PAIRS)
        most = fitting_pairs(point, budget.memory.history_size or max(int(cheap), MOVES))
        self.pairs = self.pairs.extended(pair.s, pair.y, most)
        # The old matrix outlives each update, so that a failed iteration can be undone.
        fits = 2 * 8 * n * n <= budget.memory.stored_vectors
        if fits and dense_flops <= affordable and len(self.pairs) >= min(most, _PAIRS):
            self.matrix, self.pairs = self.pairs.matrix(), History()
        return len(self.pairs) * pair_flops(point)

    def reset(self) -> None:
        self.pairs, self.matrix = History(), None


def pair_flops(point: Point) -> float:
    return 5 * STREAMED * point.x.nbytes / 8


def fitting_pairs(point: Point, wanted: int) -> int:
    return max(min(wanted, point.objective.budget.memory.stored_vectors // (2 * point.x.nbytes)), 1)


def _scaled_bfgs_update(inverse: Tensor, pair: Pair) -> Tensor:
    s, y, growth = widen(pair.s), widen(pair.y), max(pair.sBs / pair.sy, 1.0)
    Hy = growth * (inverse @ y)
    u = s * (0.5 * (1 + inner(y, Hy) / pair.sy) / pair.sy) - Hy / pair.sy
    return torch.addmm(inverse, torch.stack([s, u], 1), torch.stack([u, s]), beta=growth)
