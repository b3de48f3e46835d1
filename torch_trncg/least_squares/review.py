"""The ratio test of a sample: evaluate new rows at the point reached and at the best one so far.

That one comparison gives the loss on unseen rows, keeps the best point, rejects steps that have
raised the loss, and says which samples must grow. The next sample is drawn from the same rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import mul

import torch
from torch import Tensor

from ..budget import VALUE_WORK, Memory
from .evaluator import Evaluator
from .growth import GROWTH, Progress, Trend, should_grow
from .inspection import require_finite
from .sample import Sample, TermSample, graph_size
from .subset import Subset
from .terms import NamedTerm, Rows, tiles

# Steps go on from a point whose loss on unseen rows is up to this many times the best one's.
# A sample is badly overfitted if the loss on unseen rows is this many times that on the sample.
RISE = 4.0
# Below this share of the best loss so far, the best point need not be evaluated again.
_CLEAR_GAIN = 0.7
# The hard rows that are kept, over the rows of a sample.
_HARD_SHARE = 0.25
# For each row of a sample, the bytes of its pool's places, weights and squares, with their copies.
_POOL_BYTES = 512
# Where the best point is outside the domain of a new row, it moves this far back to the start.
_RETREATS = 1e-3, 1e-2, 0.1, 0.5, 1.0


@dataclass(frozen=True)
class Evaluation:
    """At one point: the squares on each term's pool, and their weighted means over all ranks."""

    x: Tensor
    squares: list[Tensor]
    values: list[float]
    loss: float
    # For each term in pseudo-time, its residuals and its field, as rows × 2 × columns.
    arrays: Sequence[Tensor | None] = ()


@dataclass(frozen=True)
class Verdict:
    sample: Sample
    # The point that the model is to hold, and the fall in log(loss) that the iteration has made.
    best: Evaluation
    gain: float


@dataclass(frozen=True)
class Review:
    """The test of a step on one new pool of rows for each term. All ranks reach one verdict."""

    terms: Sequence[NamedTerm]
    sample: Sample
    evaluator: Evaluator
    memory: Memory
    pools: list[Subset]
    seed: int

    @property
    def flops(self) -> float:
        """The flops of one evaluation of the pools."""
        pairs = zip(self.sample.terms, self.pools, strict=True)
        return VALUE_WORK * self.evaluator.mean([sum(t.cost.of(len(pool)) for t, pool in pairs)])[0]

    def at(self, x: Tensor) -> Evaluation:
        evaluator = self.evaluator

        def of(term: NamedTerm, own: TermSample, pool: Subset) -> Tensor:
            rows = pool.rows(term, evaluator.parameters.home)
            if pool.is_all:
                return evaluator.mean_of_tiles(term.squares, rows, own.cost.tile, x)
            if term.has_field and self.sample.phase:
                both = partial(_stacked, term)
                return evaluator.tiled(both, (2, own.cost.width), rows, own.cost.tile, x)
            return evaluator.tiled(term.squares, (), rows, own.cost.tile, x)

        found = evaluator.run(
            lambda: [*map(of, self.terms, self.sample.terms, self.pools)], self.seed
        )
        squares = [own[:, 0].square().mean(1) if own.dim() > 1 else own for own in found]
        return replace(
            self.of_squares(x, squares), arrays=[a if a.dim() > 1 else None for a in found]
        )

    def of_squares(self, x: Tensor, squares: list[Tensor]) -> Evaluation:
        rows = zip(self.sample.terms, squares, self.pools, strict=True)
        values = self.evaluator.mean([own.share * float(s @ pool.weights) for own, s, pool in rows])
        return Evaluation(
            x, squares, values, loss_of(self.terms, self.sample, values, x, self.evaluator)
        )

    def on_the_sample(self) -> "Review":
        pairs = zip(self.sample.terms, self.pools, strict=True)
        return replace(self, pools=[own.drawn or pool for own, pool in pairs])

    def first(self, x: Tensor) -> tuple[Sample, Evaluation]:
        found = self._finite(self.at(x))
        return self.drawn(self.sample.terms, found, found, found), found

    def judged(self, reached: Evaluation, start: Tensor, *, was_fitted: bool) -> Verdict:
        """Keep the better point, and draw the next sample, which may grow if it `was_fitted`."""
        sample, terms, failed = self.sample, self.sample.terms, False
        assert sample.best is not None
        level = loss_of(self.terms, sample, sample.values, sample.best, self.evaluator)
        best = origin = reached
        if sample.takes_all or not (sample.values and reached.loss < _CLEAR_GAIN * level):
            before = self.before(reached, start)
            best, level = reached if reached.loss <= before.loss else before, before.loss
            origin = reached if was_fitted and reached.loss <= RISE * best.loss else best
            if was_fitted:
                fitted = self.on_the_sample().at(reached.x)
                grown, failed = self.grown(before, reached, fitted)
                # With a sampler only memory bounds the sample, and noise alone often makes a step
                # fail. More rows help little while the losses on sample and pool are close, so the
                # sample then grows only once progress has slowed.
                if not failed or best.loss >= RISE * fitted.loss or sample.trend.has_slowed:
                    terms = grown
        drawn = self.drawn(terms, origin, best, reached)
        trend = sample.trend.after(best.values, weights_of(self.terms, sample), failed=failed)
        pairs = zip(terms, drawn.terms, strict=True)
        if self.evaluator.anywhere(any(old.drawn and not new.drawn for old, new in pairs)):
            trend = Trend()  # A term has all of its rows for the first time.
        return Verdict(replace(drawn, trend=trend), best, gain_of(level, best.loss))

    def before(self, reached: Evaluation, start: Tensor) -> Evaluation:
        """The best point so far, or one nearer the start if both are outside a row's domain."""
        best = self.sample.best
        assert best is not None
        found = reached if torch.equal(reached.x, best) else self.at(best)
        for share in _RETREATS:
            if min(found.loss, reached.loss) < math.inf:
                return found
            found = self.at(best.lerp(start, share))
        return self._finite(found)

    def grown(
        self, before: Evaluation, reached: Evaluation, fitted: Evaluation
    ) -> tuple[tuple[TermSample, ...], bool]:
        """The terms' new sizes, and whether they overfitted and cannot grow to all rows."""
        terms, progress = self.sample.terms, []
        for number, (own, w) in enumerate(
            zip(terms, weights_of(self.terms, self.sample), strict=True)
        ):
            flops = own.count * own.cost.flops if own.drawn else 0.0
            start, flops = self.evaluator.mean([own.share * own.start_value, flops])
            end, old, new = (found.values[number] for found in (fitted, before, reached))
            progress.append(Progress(w * start, w * end, w * old, w * new, flops))
        grows = should_grow(progress)
        pairs = zip(terms, grows, strict=True)
        grown = tuple(own.resized(own.count * GROWTH) if lags else own for own, lags in pairs)
        size = graph_size(grown) + _POOL_BYTES * sum(own.count for own in grown if own.drawn)
        if self.evaluator.anywhere(size > self.memory.sample_graph):
            return terms, any(grows)
        return grown, any(grows) and any(term.sampler for term in self.terms)

    def drawn(
        self, terms: Sequence[TermSample], origin: Evaluation, best: Evaluation, reached: Evaluation
    ) -> Sample:
        """The next sample. It prefers rows that are large at `origin` or after the last step."""
        generator, drawn = torch.Generator("cpu").manual_seed(self.seed), []
        for number, (own, pool) in enumerate(zip(terms, self.pools, strict=True)):
            squares, arrays = origin.squares[number], origin.arrays[number]
            own, places = own.with_all_rows() if self.sample.takes_all else own, pool.everything
            if pool.is_all or own.count == own.size <= len(pool):
                own, subset = own.with_all_rows(), pool
            else:
                pool = pool.scored(squares.maximum(reached.squares[number]))
                subset, places = pool.by_importance(own.count, generator)
                hard = pool.hardest(int(_HARD_SHARE * own.count))
                own = replace(own, drawn=subset, hard=hard, seen=own.seen + len(pool))
            anchor = arrays[places, 1] if arrays is not None and own.inertia else None
            value = float(squares[places] @ subset.weights)
            drawn.append(replace(own, start_value=value, anchor=anchor))
        sample = replace(self.sample, terms=tuple(drawn), takes_all=False, values=(*best.values,))
        if sample.phase or self.evaluator.anywhere(any(own.drawn for own in drawn)):
            return replace(sample, is_whole=False, origin=origin.x, best=best.x)
        return replace(sample, is_whole=True, origin=None, best=None)

    def _finite(self, found: Evaluation) -> Evaluation:
        """The evaluation if it is finite. Otherwise raise the term's error, or name the row."""

        def check() -> None:
            for term, own, pool in zip(self.terms, self.sample.terms, self.pools, strict=True):
                rows = pool.rows(term, self.evaluator.parameters.home)
                squares = [term.squares(part).detach() for part in tiles(rows, own.cost.tile)]
                require_finite(term, torch.cat(squares), pool.index)

        if found.loss == math.inf:
            self.evaluator.run(check, self.seed, found.x)
        return found


def loss_of(
    terms: Sequence[NamedTerm],
    sample: Sample,
    values: Sequence[float],
    x: Tensor,
    evaluator: Evaluator,
) -> float:
    """The loss from the terms' values, with any weight decay. NaN counts as infinite."""
    flat = evaluator.parameters
    loss = sum(map(mul, weights_of(terms, sample), values))
    loss += float(flat.penalty(x)) if flat.decays else 0.0
    return math.inf if math.isnan(loss) else loss


def _stacked(term: NamedTerm, rows: Rows) -> Tensor:
    return torch.stack(term.with_field(rows), 1)


def gain_of(before: float, after: float) -> float:
    return math.log(before / after) if 0 < after < before < math.inf else 0.0


def weights_of(terms: Sequence[NamedTerm], sample: Sample) -> list[float]:
    return [term.weight * own.factor for term, own in zip(terms, sample.terms, strict=True)]
