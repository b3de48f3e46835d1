"""The ratio test of a sample: evaluate new rows at the point reached and at the best one so far.

That one comparison gives the loss on unseen rows, keeps the best point, rejects steps that have
raised the loss, and says which samples must grow. The next sample is drawn from the same rows.
"""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import mul

import torch
from torch import Tensor

from ..budget import VALUE_WORK, Memory
from .evaluator import Evaluator
from .growth import GROWTH, Progress, Trend, should_grow
from .inspection import require_finite
from .sample import Sample, TermSample, graph_size
from .subset import Subset
from .terms import NamedTerm, tiles

# Steps go on from a point whose loss on unseen rows is up to this many times the best one's.
RISE = float(os.environ.get("RISE", 4.0))
# Below this share of the best loss so far, the best point need not be evaluated again.
_CLEAR_GAIN = 0.7
# The hard rows that are kept, over the rows of a sample.
_HARD_SHARE = float(os.environ.get("HARD", 0.25))
# Where the best point is outside the domain of a new row, it moves this far back to the start.
_RETREATS = 1e-3, 1e-2, 0.1, 0.5, 1.0


@dataclass(frozen=True)
class Evaluation:
    """At one point: the squares on each term's pool, and their weighted means over all ranks."""

    x: Tensor
    squares: list[Tensor]
    values: list[float]
    loss: float


@dataclass(frozen=True)
class Review:
    """It has one new pool for each term. Every rank makes the same choices."""

    terms: Sequence[NamedTerm]
    sample: Sample
    evaluator: Evaluator
    pools: list[Subset]
    seed: int

    @classmethod
    def of(
        cls,
        terms: Sequence[NamedTerm],
        sample: Sample,
        evaluator: Evaluator,
        ratio: float,
        seed: int,
    ) -> "Review":
        """A pool has `ratio` times the rows of its sample, or with `takes_all` all fixed rows."""

        def pool(term: NamedTerm, own: TermSample) -> Subset:
            count = term.size if sample.takes_all and not term.sampler else ratio * own.count
            new = Subset.of(term, count, evaluator.parameters.home)
            return new.with_hard(own.hard, own.seen + len(new) if term.sampler else term.size)

        pools = evaluator.run(lambda: [*map(pool, terms, sample.terms)], seed)
        return cls(terms, sample, evaluator, pools, seed)

    @property
    def weights(self) -> list[float]:
        return [t.weight * own.factor for t, own in zip(self.terms, self.sample.terms, strict=True)]

    @property
    def flops(self) -> float:
        """Of one evaluation."""
        pairs = zip(self.sample.terms, self.pools, strict=True)
        return VALUE_WORK * self.evaluator.mean([sum(t.cost.of(len(pool)) for t, pool in pairs)])[0]

    def at(self, x: Tensor) -> Evaluation:
        evaluator, terms = self.evaluator, self.sample.terms

        def squares_of(term: NamedTerm, own: TermSample, pool: Subset) -> Tensor:
            rows = pool.rows(term, evaluator.parameters.home)
            return evaluator.squares(term, rows, own.cost.tile, x)

        squares = evaluator.run(
            lambda: [*map(squares_of, self.terms, terms, self.pools)], self.seed
        )
        rows = zip(terms, squares, self.pools, strict=True)
        values = evaluator.mean([own.share * float(s @ pool.weights) for own, s, pool in rows])
        return self._evaluation(x, squares, values)

    def _evaluation(self, x: Tensor, squares: list[Tensor], values: list[float]) -> Evaluation:
        loss, flat = sum(map(mul, self.weights, values)), self.evaluator.parameters
        loss += float(flat.penalty(x)) if flat.decays else 0.0
        return Evaluation(x, squares, values, math.inf if math.isnan(loss) else loss)

    def first(self, x: Tensor) -> tuple[Sample, Evaluation]:
        found = self._finite(self.at(x))
        return self._drawn(self.sample.terms, found, found, found), found

    def judged(
        self, reached: Evaluation, start: Tensor, memory: Memory, *, was_fitted: bool
    ) -> tuple[Sample, Evaluation, Evaluation]:
        """The next sample, the best point, and the one that was best before.

        `was_fitted` says that the point comes from a step on the sample, which may have to grow.
        """
        sample = self.sample
        assert sample.best is not None
        before = self._evaluation(sample.best, [], list(sample.values))
        if not (is_clear := reached.loss < _CLEAR_GAIN * before.loss and not sample.takes_all):
            before = reached if torch.equal(reached.x, sample.best) else self.at(sample.best)
        if min(before.loss, reached.loss) == math.inf:
            before = self._retreated(before, start)
        best = reached if reached.loss <= before.loss else before
        terms, failed = list(sample.terms), False
        if was_fitted and not is_clear:
            terms, failed = self._grown(before, reached, memory)
        origin = reached if was_fitted and reached.loss <= RISE * best.loss else best
        trend = sample.trend.after(best.values, self.weights, failed=failed)
        drawn = self._drawn(terms, origin, best, reached)
        if self.evaluator.anywhere(
            any(a.drawn and not b.drawn for a, b in zip(terms, drawn.terms, strict=True))
        ):
            trend = Trend()  # A term has all of its rows for the first time.
        return replace(drawn, trend=trend), best, before

    def _grown(
        self, before: Evaluation, reached: Evaluation, memory: Memory
    ) -> tuple[list[TermSample], bool]:
        """With whether the sample has failed. One that can grow to all of its rows has not."""
        terms, evaluator = self.sample.terms, self.evaluator
        drawn = [own.drawn or pool for own, pool in zip(terms, self.pools, strict=True)]
        fitted, progress = replace(self, pools=drawn).at(reached.x), []
        for number, (own, weight) in enumerate(zip(terms, self.weights, strict=True)):
            flops = own.count * own.cost.flops if own.drawn else 0.0
            start, flops = evaluator.mean([own.share * own.start_value, flops])
            values = start, *(found.values[number] for found in (fitted, before, reached))
            progress.append(Progress(*(weight * value for value in values), flops))  # type: ignore[call-arg]
        grows = should_grow(progress)
        pairs = zip(terms, grows, strict=True)
        grown = [own.resized(own.count * GROWTH) if lags else own for own, lags in pairs]
        if evaluator.anywhere(graph_size(grown) > memory.sample_graph):
            return list(terms), any(grows)
        return grown, any(grows) and any(term.sampler for term in self.terms)

    def _drawn(
        self, terms: Sequence[TermSample], origin: Evaluation, best: Evaluation, reached: Evaluation
    ) -> Sample:
        """Rows that a rejected step has made large count as large, so that the next step sees them."""
        generator, drawn = torch.Generator("cpu").manual_seed(self.seed), []
        for own, pool, squares, other in zip(
            terms, self.pools, origin.squares, reached.squares, strict=True
        ):
            own = own.with_all_rows() if self.sample.takes_all else own
            if own.count == own.size and len(pool) >= own.size:
                drawn.append(
                    replace(own.with_all_rows(), start_value=float(squares @ pool.weights))
                )
                continue
            pool = pool.scored(squares.maximum(other))
            subset, places = pool.by_importance(own.count, generator)
            value, hard = (
                squares[places] @ subset.weights,
                pool.hardest(int(_HARD_SHARE * own.count)),
            )
            seen = own.seen + len(pool)
            drawn.append(replace(own, drawn=subset, start_value=float(value), hard=hard, seen=seen))
        sample = replace(
            self.sample, terms=tuple(drawn), takes_all=False, values=tuple(best.values)
        )
        if self.evaluator.anywhere(any(own.drawn for own in drawn)):
            return replace(sample, is_whole=False, origin=origin.x, best=best.x)
        return replace(sample, is_whole=True, origin=None, best=None)

    def _retreated(self, outside: Evaluation, start: Tensor) -> Evaluation:
        for share in _RETREATS:
            if (found := self.at(outside.x.lerp(start, share))).loss < math.inf:
                break
        return self._finite(found)

    def _finite(self, found: Evaluation) -> Evaluation:
        """Otherwise it raises the term's own error, or names the row."""

        def check() -> None:
            for term, own, pool in zip(self.terms, self.sample.terms, self.pools, strict=True):
                rows = pool.rows(term, self.evaluator.parameters.home)
                squares = [term.squares(part).detach() for part in tiles(rows, own.cost.tile)]
                require_finite(term, torch.cat(squares), pool.index)

        if found.loss == math.inf:
            self.evaluator.run(check, self.seed, found.x)
        return found
