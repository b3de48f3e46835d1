"""The rows that the steps see, and the loss on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from ..budget import Memory
from ..closures.capture import Closure
from ..closures.chunked import Chunked
from ..linalg.devices import moved
from .derivatives import Mass
from .growth import Trend
from .inspection import RowCost
from .subset import Subset
from .terms import NamedTerm

# From this share of its rows on, a term takes them all.
_NEARLY_ALL = 0.7
# An imbalance is level if it has not fallen to this share since the check before the last.
_LEVEL = 0.5


@dataclass(frozen=True)
class TermSample:
    """One term's sample: `count` of its `size` rows. If that is all of them, none are drawn."""

    name: str
    size: float
    cost: RowCost
    # This rank's rows over the mean of all ranks'.
    share: float = 1.0
    # The factor that balances the term, and whether it comes from a trace yet.
    factor: float = 1.0
    has_trace: bool = False
    count: int = 0
    drawn: Subset | None = None
    # The mean square on those rows when they were drawn.
    start_value: float = 0.0
    hard: Subset | None = None
    # The rows of all pools so far.
    seen: int = 0
    # In pseudo-time the steps see the residuals plus inertia·(field - anchor).
    inertia: float = 0.0
    anchor: Tensor | None = None
    # The remedies for a false solution: the M that was found, and points between the fixed ones.
    mass: Mass = ()
    is_filled: bool = False

    def resized(self, count: float) -> "TermSample":
        """The term with this many rows, or all if that is nearly all. They are not yet drawn."""
        return replace(self, count=round(self.size if count >= _NEARLY_ALL * self.size else count))

    def with_all_rows(self) -> "TermSample":
        """The term with all of its fixed rows. One with a sampler stays as it is."""
        if self.size == math.inf:
            return self
        return replace(self, count=int(self.size), drawn=None, hard=None)


@dataclass(frozen=True)
class Phase:
    """The progress of pseudo-time stepping, or of the plain iterations before it."""

    steps: int = 0
    # Each term's first inertia, and the point where the phase began.
    first: tuple[float, ...] = ()
    start: Tensor | None = None
    # The share of those inertias that the terms have now.
    share: float = 1.0

    @property
    def is_on(self) -> bool:
        return self.start is not None


@dataclass(frozen=True)
class Checks:
    """The progress of the checks for a false solution, since the run began on these terms."""

    start: Tensor | None = None
    iterations: int = 0
    # The flops of one gradient for each iteration, and their sum at which the next check is due.
    work: float = 0.0
    due: float = 0.0
    # What the last two checks found.
    imbalances: tuple[float, ...] = ()
    # Whether `run` has returned `SUSPECT`, after which a further call goes on.
    goes_on: bool = False

    def after(self, imbalance: float) -> "Checks":
        return replace(self, due=2 * self.work, imbalances=(*self.imbalances[-1:], imbalance))

    def is_level(self, imbalance: float) -> bool:
        return len(self.imbalances) > 1 and imbalance > _LEVEL * self.imbalances[0]


@dataclass(frozen=True)
class Sample:
    """The rows that the steps see, for each term. Empty for a closure."""

    terms: tuple[TermSample, ...] = ()
    # Whether every term has all of its rows, on every rank, and whether those with fixed rows are
    # to take them all before the next iteration.
    is_whole: bool = True
    takes_all: bool = False
    # Where it was drawn, and the best point by the loss on unseen rows. A whole one has neither.
    origin: Tensor | None = None
    best: Tensor | None = None
    # The terms' values on unseen rows at that best point.
    values: tuple[float, ...] = ()
    trend: Trend = field(default_factory=Trend)
    is_balanced: bool = False
    # The run's work at which the factors are next measured, and how often they have changed.
    balance_at: float = 0.0
    balancings: int = 0
    # Whether some term has a field, and the phase until it has ended.
    has_fields: bool = False
    phase: Phase | None = None
    checks: Checks = field(default_factory=Checks)

    @property
    def width(self) -> int:
        """The most residuals in a row."""
        return max((own.cost.width for own in self.terms if own.size), default=1)


def graph_size(terms: Sequence[TermSample]) -> float:
    return sum(own.count * own.cost.size for own in terms)


def closure_of(
    terms: Sequence[NamedTerm], sample: Sample, home: torch.device, memory: Memory
) -> Closure:
    """The loss on the sample, in chunks if one graph would exceed the memory."""
    size = graph_size(sample.terms)
    chunks = 1 if size <= memory.sample_graph else math.ceil(size / memory.chunk_graph)

    def chunk(number: int) -> Tensor:
        """One chunk's loss. It has rows of every term, so all graphs have the same layers."""
        pairs = zip(terms, sample.terms, strict=True)
        parts = [_weighted_sum(term, own, number, chunks, home) for term, own in pairs]
        return sum(parts[1:], parts[0])

    return partial(chunk, 0) if chunks == 1 else Chunked(chunk, range(chunks), lambda _: 1.0)


def _weighted_sum(
    term: NamedTerm, own: TermSample, number: int, chunks: int, home: torch.device
) -> Tensor:
    """One chunk's loss for a term. The mean of these over the chunks is the term's loss."""
    chunks = chunks if own.count >= chunks else 1
    part, weight = slice(number % chunks, None, chunks), term.weight * own.factor * own.share
    rows = term.tensors if own.drawn is None else own.drawn.rows(term, home)
    rows = tuple(tensor[part] for tensor in rows)
    if own.anchor is None:
        residuals = term.residuals(rows)
    else:
        residuals, values = term.with_field(rows)
        anchor = moved(own.anchor[part], residuals.device, residuals.dtype)
        residuals = residuals + own.inertia * (values - anchor)
    if own.drawn is None:
        share = chunks * len(rows[0]) / own.count if rows else 1
        return weight * share * residuals.square().mean()
    weights = moved(weight * chunks * own.drawn.weights[part], residuals.device, residuals.dtype)
    return (residuals.square().flatten(1).mean(1) * weights).sum()
