"""A `LeastSquares` for the length of a run: its checked terms, its samples and its batches."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..budget import LimitReached, Memory
from ..closures.capture import Closure
from .balance import amplification, balanced, trace_of
from .between import between
from .derivatives import Mass
from .evaluator import Evaluator
from .growth import Trend
from .inspection import RowCost, inspect
from .review import Evaluation, Review, loss_of
from .sample import Phase, Sample, TermSample, closure_of
from .subset import Subset
from .terms import TILE, LeastSquares, NamedTerm, Rows, checked_terms, selected

# Where every term has at most this many first samples' rows, reviews cost more than they save.
_WORTH_SAMPLING = 8
# The factors are measured each time that the run's work has grown by this share. After this many
# changes they stay, so that a run whose factors cycle can end.
_BALANCE_SHARE, _MOST_BALANCINGS = 0.2, 200


class TermsObjective:
    """The checked terms and their costs. None of it is saved: the `Sample` is what a run saves."""

    def __init__(self, evaluator: Evaluator, memory: Memory, seed: int) -> None:
        self.evaluator, self.memory, self._seed = evaluator, memory, seed
        self.terms: list[NamedTerm] = []
        self._costs: list[RowCost] = []
        # What identifies the terms that were last inspected.
        self._inspected: list[tuple[Any, ...]] = []

    def take_up(self, loss: LeastSquares, sample: Sample) -> Sample | None:
        """Check terms that are new. Unless the sample fits them, plan a new one."""
        evaluator, terms = self.evaluator, checked_terms(loss)
        identity = [(term.sampler, term.name, term.size, term.fn, term.field) for term in terms]
        if evaluator.anywhere(identity != self._inspected):
            inspected = partial(inspect, parameters=evaluator.parameters, box=evaluator.box)
            self._costs = evaluator.run(lambda: [*map(inspected, terms)], self._seed)
        # A loaded state has the rows that its samplers drew, and they are kept.
        same_samplers = all(a[0] == b[0] for a, b in zip(identity, self._inspected, strict=False))
        # An M describes the term's derivatives in their order.
        fits = [(t.name, c.derivatives) for t, c in zip(terms, self._costs, strict=True)] == [
            (own.name, own.cost.derivatives) for own in sample.terms
        ]
        remedied = [*map(_remedied, terms, sample.terms)]
        fits &= [term.size for term in remedied] == [own.size for own in sample.terms]
        fits &= all(own.drawn or own.count == own.size for own in sample.terms)
        fits &= sample.has_fields == any(term.has_field for term in remedied)
        is_new = evaluator.anywhere(
            not (fits and same_samplers and sample.is_balanced == loss.balance)
        )
        self.terms = terms if is_new else remedied
        planned = self._planned(sample, loss.balance) if is_new else None
        self._inspected = identity
        return planned

    def remedied(self, sample: Sample, masses: Sequence[Mass], filled: str | None) -> Sample:
        """A new plan, with an M for each term, and with points between those of the term named."""
        terms = []
        for own, mass in zip(sample.terms, masses or len(sample.terms) * [()], strict=True):
            if own.name == filled:
                own = replace(own, size=math.inf, share=1.0, is_filled=True)
            own = own if own.count == own.size else own.resized(own.cost.first_count)
            terms.append(replace(own, mass=own.mass or mass, hard=None, seen=0))
        self.terms = [*map(_remedied, self.terms, terms)]
        has_fields = any(term.has_field for term in self.terms)
        sample = replace(sample, terms=tuple(terms), trend=Trend(), has_fields=has_fields)
        return replace(sample, phase=Phase() if has_fields else None)

    def closure(self, sample: Sample) -> Closure:
        return closure_of(self.terms, sample, self.evaluator.parameters.home, self.memory)

    def review(self, sample: Sample, ratio: float, seed: int) -> Review:
        """A review on new pools: `ratio` times each sample's rows, or all with `takes_all`."""

        def pool(term: NamedTerm, own: TermSample) -> Subset:
            takes_all = not term.sampler and (sample.takes_all or own.count == own.size)
            if takes_all and not sample.phase:
                return Subset.of_all()
            count = term.size if takes_all else max(ratio * own.count, 1)
            new = Subset.of(term, count, self.evaluator.parameters.home)
            return new.with_hard(own.hard, own.seen + len(new) if term.sampler else term.size)

        pools = self.evaluator.run(lambda: [*map(pool, self.terms, sample.terms)], seed)
        return Review(self.terms, sample, self.evaluator, self.memory, pools, seed)

    def loss_of(self, sample: Sample, values: Sequence[float], x: Tensor) -> float:
        return loss_of(self.terms, sample, values, x, self.evaluator)

    def to_certify(self, sample: Sample, loss: LeastSquares) -> Sample:
        """A sample of all rows, weighted by the loss's own factors."""
        terms = (replace(own, factor=loss._factors.get(own.name, 1.0)) for own in sample.terms)
        return replace(sample, terms=tuple(terms), takes_all=True, phase=None)

    def on_all_rows(self, sample: Sample, x: Tensor) -> Evaluation:
        """Evaluate all fixed rows. For a sampler they are new rows, the same at each call."""
        return self.review(replace(sample, takes_all=True, phase=None), 4, self._seed).at(x)

    def by_deadline(
        self, sample: Sample, x: Tensor, deadline: float, flops: float
    ) -> tuple[Evaluation, bool]:
        """Evaluate all rows, or as many as these flops allow. Also returns whether that was all."""
        evaluator = self.evaluator
        needed = sum(own.cost.of(own.size) for own in sample.terms if own.size < math.inf)
        evaluator.deadline = deadline if evaluator.anywhere(needed > flops) else math.inf
        try:
            evaluator.check_time()
            return self.on_all_rows(sample, x), True
        except LimitReached:
            evaluator.deadline = math.inf
            sample = replace(sample, takes_all=False)
            return self.review(sample, flops / self.flops(sample), self._seed).at(x), False
        finally:
            evaluator.deadline = math.inf

    def flops(self, sample: Sample) -> float:
        """The flops of a gradient on the sample."""
        return self.evaluator.mean([sum(own.cost.of(own.count) for own in sample.terms)])[0]

    def balanced(self, sample: Sample, x: Tensor, fall: float, work: float) -> Sample:
        """Measure the factors, always on the same rows. The loss has fallen `fall` times."""

        def trace(term: NamedTerm, own: TermSample) -> float:
            # Equal terms then draw equal rows.
            self.evaluator.seed(self._seed)
            batch_size = int(self.memory.chunk_graph / (own.cost.first_count * own.cost.size + 1))
            found = trace_of(term, self.evaluator.parameters, max(batch_size, 1))
            return amplification(own.cost.derivatives, fall) * found

        if sample.balancings >= _MOST_BALANCINGS:
            return replace(sample, balance_at=math.inf)
        traces = self.evaluator.run(lambda: [*map(trace, self.terms, sample.terms)], self._seed, x)
        decays = bool(self.evaluator.parameters.decays)
        terms = balanced(sample.terms, self.evaluator.mean(traces), keeps_scale=decays)
        changed = any(a.factor != b.factor for a, b in zip(terms, sample.terms, strict=True))
        due = (1 + _BALANCE_SHARE) * work
        return replace(sample, terms=terms, balance_at=due, balancings=sample.balancings + changed)

    def batches(self, sample: Sample, count: int, multiple: float) -> Iterator[Closure]:
        """Within `Evaluator.run`: the losses of batches of this multiple of a first sample."""

        def split(term: NamedTerm, own: TermSample) -> list[Rows]:
            size, home = round(multiple * own.cost.first_count), self.evaluator.parameters.home
            if term.size <= size:
                return count * [term.tensors]
            rows = Subset.of(term, count * size, home).rows(term, home)
            rounds = math.ceil(count * size / len(rows[0]))
            order = torch.cat([torch.randperm(len(rows[0]), device="cpu") for _ in range(rounds)])
            return [selected(rows, index) for index in order.split(size)[:count]]

        def loss(*batch: Rows) -> Tensor:
            parts = [
                term.weight * own.factor * own.share * term.residuals(rows).square().mean()
                for term, own, rows in zip(self.terms, sample.terms, batch, strict=True)
            ]
            return sum(parts[1:], parts[0])

        batches = zip(*map(split, self.terms, sample.terms), strict=True)
        return (partial(loss, *batch) for batch in batches)

    def _planned(self, earlier: Sample, balance: bool) -> Sample:
        """Plan a first sample. A known term keeps its row count, and a loaded one its factor."""
        olds = {own.name: own for own in earlier.terms}
        sizes, terms = self.evaluator.mean([term.size for term in self.terms]), []
        for term, cost, mean in zip(self.terms, self._costs, sizes, strict=True):
            own = TermSample(term.name, term.size, cost, term.size / mean if term.tensors else 1.0)
            old = olds.get(term.name, own)
            if balance and old.has_trace and not self._inspected:
                own = replace(own, factor=old.factor, has_trace=True)
            terms.append(own.resized(max(cost.first_count, old.count)))
        is_small = all(
            own.size <= min(_WORTH_SAMPLING * own.cost.first_count, TILE) for own in terms
        )
        takes_all = not self.evaluator.anywhere(not is_small)
        has_fields = any(term.has_field for term in self.terms)
        sample = Sample(tuple(terms), False, takes_all, is_balanced=balance, has_fields=has_fields)
        return replace(sample, phase=Phase() if has_fields else None)


def _remedied(term: NamedTerm, own: TermSample) -> NamedTerm:
    """The term as the steps see it, with the remedies that its sample records."""
    if own.is_filled and term.tensors:
        term = replace(term, sampler=partial(between, term.tensors), tensors=())
    return replace(term, mass=own.mass)
