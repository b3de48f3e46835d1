"""L-BFGS that starts from the Kronecker factors, for a model on which solving with G is slow.

A gradient costs about as much as a product through autograd. Unlike a product with G it sees all
of the curvature, and what it shows carries over from one step to the next.
"""

import math
from dataclasses import dataclass, field

from torch import Tensor

from ...budget import CALL
from ...kronecker.coordinates import Coordinates
from ...linalg.lbfgs import History
from ...linalg.vectors import inner
from ...objectives.point import Point
from ..model_reader import reading_work
from .base import WARM_UP, StepContext, shortened
from .descent import MOVES, Descent, Pair
from .factors import KroneckerFactors
from .quasi_newton import fitting_pairs, pair_flops

# The factors are trusted down to this share of the curvature along the last steps, or of G's mean.
_SHIFT = 0.3


@dataclass
class KroneckerQuasiNewton:
    descent: Descent = field(default_factory=Descent)
    pairs: History = field(default_factory=History)
    factors: KroneckerFactors = field(default_factory=KroneckerFactors)

    def setup_cost(self, point: Point, context: StepContext) -> float:
        reader = context.reader
        return reader.setup_cost(point) + WARM_UP if reader.has_matrices else math.inf

    def propose(self, point: Point, context: StepContext) -> Point | None:
        if (model := context.reader.read(point)) is None or not model.layout.has_matrices:
            return None
        coordinates = self.factors.rotated(point, context, model, point.x.dtype)
        if not 0 < coordinates.scale < math.inf:
            return None
        # The reading takes at most a fifth of the work.
        reading = reading_work(point.objective.budget, len(model.layout.layers))
        moves = max(MOVES, round(4 * reading))
        trial = self.descent.run(point, context, _Inverse(self, coordinates), moves)
        return shortened(point, trial, context.fraction)

    def curvature(self, point: Point) -> str:
        return "quasi-newton (kronecker)"


@dataclass(frozen=True)
class _Inverse:
    owner: KroneckerQuasiNewton
    coordinates: Coordinates

    def times(self, g: Tensor) -> Tensor:
        pairs, coordinates = self.owner.pairs, self.coordinates
        if pairs.triangle is None:
            return coordinates.solve(g, _SHIFT * coordinates.scale)
        shift = _SHIFT / pairs.triangle.diagonal().reciprocal().mean()
        s, y = pairs.steps[-1][-1], pairs.changes[-1][-1]
        rotated = coordinates.reduce(y)
        size = inner(s, y) / inner(rotated, rotated / (coordinates.diagonal + shift))
        return pairs.inverse_product(lambda vector: size * coordinates.solve(vector, shift), g)

    def update(self, pair: Pair, point: Point) -> float:
        """Take in a pair. Few are kept, since old ones spoil a start that is itself renewed."""
        pairs = self.owner.pairs.extended(pair.s, pair.y, fitting_pairs(point, MOVES))
        self.owner.pairs = pairs
        widths = [factor.basis.shape[-1] for factor in self.coordinates.factors]
        sides = zip(self.coordinates.source.layers, widths[::2], widths[1::2], strict=True)
        rotations = sum(30 * CALL + 6 * layer.size * (left + right) for layer, left, right in sides)
        return rotations + len(pairs) * pair_flops(point)

    def reset(self) -> None:
        self.owner.pairs = History()
