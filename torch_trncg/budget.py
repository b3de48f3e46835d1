"""The count of a run's work, the limits of one call, and the division of `memory_limit`.

Work is measured in gradients of the user's loss. It is counted and never timed, so runs repeat. The
objectives and the linear solvers charge it where they do it, and only this module adds it up.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from .report import Status

# In flops of a large matrix product: one tensor operation called from Python, one entry of an
# entrywise operation, and one entry of a matrix that multiplies a vector.
CALL, ENTRY, STREAMED = 2e5, 30, 8
# In flops, the guess for work that the graph does not show, such as an ODE solver's adjoint.
HIDDEN = 1e8
# In gradients: a value alone, a Hessian product, and a check of the products against differences.
VALUE_WORK, PRODUCT_WORK, CHECK_WORK = 0.4, 2.0, 10.0
# A run with no limit on the work of a step is expected to be long. It may spend this many gradients
# on set-up before it has done as much other work.
ADVANCE = 120.0
# The Hessian products that one iteration may always take, and those that a run of CG or of the
# oracle may take for a tolerance that the user gave.
_PRODUCTS_AN_ITERATION, _PRODUCTS_FOR_A_TOLERANCE = 400, 5000


@dataclass
class Counts:
    """The totals that the report gives."""

    iterations: int = 0
    closure_evals: int = 0
    grad_evals: int = 0
    hvps: int = 0
    oracle_calls: int = 0


@dataclass(frozen=True)
class GradientCost:
    """What one gradient costs. The flops are infinite where there is no graph to count them in."""

    flops: float = math.inf
    nodes: float = 0.0
    # Whether some matrix of parameters multiplies an input.
    layered: bool = False
    # The flops to compute the Kronecker factors of those matrices.
    factorization: float = 0.0
    # The share of `flops` that a call takes if it may use fused recurrent kernels.
    fused_share: float = 1.0
    # The entries of all the nodes' results. A graph keeps about half of them.
    entries: float = 0.0
    # The most residuals that one sample has in an outer loss.
    width: float = 1.0
    # Whether the loss holds derivatives of the model.
    differentiates: bool = False

    def plus(self, other: "GradientCost") -> "GradientCost":
        """The cost of two graphs of one model that are evaluated in turn."""
        return GradientCost(
            self.flops + other.flops,
            self.nodes + other.nodes,
            self.layered | other.layered,
            max(self.factorization, other.factorization),
            entries=max(self.entries, other.entries),
            width=max(self.width, other.width),
            differentiates=self.differentiates | other.differentiates,
        )

    @property
    def call_share(self) -> float:
        """How much of a gradient goes on calling operations, forward and backward."""
        return 2 * CALL * self.nodes / self.flops


@dataclass
class Work:
    """The count of a run's work, which lasts from one call to the next."""

    total: float = 0.0
    gradient: GradientCost = field(default_factory=GradientCost)
    # The iteration at which the gradient's cost is counted again, since graphs can grow.
    recount_at: int = 0


@dataclass(frozen=True)
class Memory:
    """The bytes that each use may take. Uses that can coincide add up to about the limit."""

    limit: int
    # The pairs that the user has asked L-BFGS to keep.
    history_size: int = 0

    @property
    def direct_solver(self) -> int:
        """J and the matrices that are formed from it."""
        return self.limit

    @property
    def jacobian(self) -> int:
        """One copy of J. It is held twice, beside a sketch and a backward pass."""
        return self.limit // 5

    @property
    def kronecker_factors(self) -> int:
        return self.limit // 2

    @property
    def krylov_basis(self) -> int:
        """CG's path, and as much again for the Lanczos basis."""
        return self.limit // 2

    @property
    def stored_vectors(self) -> int:
        """For each of these: a quasi-Newton inverse, an active set's solves, logged products."""
        return self.limit // 4

    @property
    def graph(self) -> float:
        """Graphs that are larger than this are held one at a time."""
        return 0.4 * self.limit

    @property
    def differentiable_graph(self) -> float:
        """The largest graph that is read or multiplied through, which takes its size again."""
        return 1.5 * max(self.limit, 2**30)

    @property
    def sample_graph(self) -> float:
        """A sample of rows whose graph would be larger than this is evaluated in chunks."""
        return self.limit

    @property
    def chunk_graph(self) -> float:
        """The graph of one chunk. A Hessian product takes several times as much."""
        return self.limit / 8

    @property
    def largest_hessian(self) -> int:
        """The order of the largest Hessian. With its factor and workspace it takes five copies."""
        return math.isqrt(self.limit // (5 * 8))


@dataclass(frozen=True)
class Limits:
    """Where one call must stop. A limit ends a run sooner, and never changes an iterate."""

    # The values of `time.perf_counter` and of `Counts.hvps` at which to stop.
    deadline: float = math.inf
    hvps: float = math.inf
    # Counted from the call's start. The stopping rule enforces the work, through `remaining`.
    calls: float = math.inf
    work: float = math.inf


class LimitReached(Exception):
    """Ends an iteration from inside its loops. Users never see it."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


@dataclass
class Budget:
    """Counts the work on one objective, and raises `LimitReached` when a limit is passed."""

    counts: Counts
    work: Work
    memory: Memory
    limits: Limits = field(default_factory=Limits)
    # Ranks' clocks differ, so they compare `expired` at each exchange and never stop alone.
    distributed: bool = False
    # The totals on this objective. Unlike `counts`, they are the same on every rank.
    spent: float = 0.0
    products: int = 0
    calls: int = 0
    # So that every call makes progress, the limit on calls spares the trials before the first move.
    # After a call that had no time for any product, the clock is ignored until one is made.
    limits_trials: bool = False
    ignores_clock: bool = False
    _iteration_start: float | None = None
    _product_limit: float = math.inf

    @property
    def total(self) -> float:
        """The work of the whole run."""
        start = self._iteration_start
        return self.work.total + (0.0 if start is None else self.spent - start)

    @property
    def remaining(self) -> float:
        return self.limits.work - self.spent

    @property
    def setup_allowance(self) -> float:
        """What a set-up may cost: as much as the run so far, so that it at most doubles that."""
        return self.total + (ADVANCE if self.limits.work == math.inf else 0.0)

    @property
    def calls_left(self) -> float:
        return self.limits.calls - self.calls

    @property
    def expired(self) -> bool:
        return not self.ignores_clock and time.perf_counter() >= self.limits.deadline

    def in_gradients(self, flops: float) -> float:
        return flops / self.work.gradient.flops

    def overhead(self, flops: float) -> float:
        """The work of a quasi-Newton step's algebra, capped since a graph can hide its cost."""
        return min(self.in_gradients(flops), 2.0)

    def products_left(self, size: int, *, for_a_tolerance: bool) -> int:
        """The products that the next run of CG or of the oracle may take, at this size."""
        if for_a_tolerance or self._product_limit == math.inf:
            return max(_PRODUCTS_FOR_A_TOLERANCE, 10 * size)
        return max(int(self._product_limit - self.products), 4)

    def charge(self, gradients: float) -> None:
        self.spent += gradients

    def charge_pass(self, gradients: float, *, fused: bool) -> None:
        """Charge a forward or a backward pass through the user's function."""
        self.spent += gradients * (self.work.gradient.fused_share if fused else 1.0)

    def charge_product(self, gradients: float) -> None:
        self.spent += gradients
        self.products += 1

    def count_call(self) -> None:
        self.calls += 1

    def count_product(self) -> None:
        """Count a product that is about to be computed, or raise if a limit forbids it."""
        self.check_time()
        if self.counts.hvps >= self.limits.hvps:
            raise LimitReached(Status.MAX_HVPS)
        self.counts.hvps += 1

    def set_gradient_cost(self, cost: GradientCost) -> None:
        self.work.gradient, self.work.recount_at = cost, 4 * self.counts.iterations + 16

    def limit(self, **limits: float) -> None:
        self.limits = replace(self.limits, **limits)

    def check_time(self) -> None:
        if self.expired and not self.distributed:
            raise LimitReached(Status.MAX_TIME)

    def require_calls(self, count: int) -> None:
        if self.calls_left < count:
            raise LimitReached(Status.MAX_ITER)

    def for_all_ranks(self) -> "Budget":
        """A budget for all ranks. It takes the limits, so that no rank stops without the rest."""
        limits, self.limits = self.limits, Limits()
        return Budget(self.counts, self.work, self.memory, limits, distributed=True, calls=1)

    @contextmanager
    def iteration(self) -> Iterator[None]:
        """Count an iteration's work only if it completes, so that a repeat makes the same choices.

        Its Hessian products may take a quarter of the run's work, so that none dwarfs the run.
        """
        self._iteration_start = self.spent
        try:
            with self.at_most(max(_PRODUCTS_AN_ITERATION, self.total / 4 / PRODUCT_WORK)):
                yield
            self.work.total = self.total
        finally:
            self._iteration_start = None

    @contextmanager
    def at_most(self, products: float) -> Iterator[None]:
        """Allow at most this many more products within the block."""
        outer = self._product_limit
        self._product_limit = min(outer, self.products + products)
        try:
            yield
        finally:
            self._product_limit = outer

    @contextmanager
    def uncharged(self) -> Iterator[None]:
        """Leave out the block's work, which a resumed iteration may skip. Its charge is fixed."""
        spent = self.spent
        try:
            yield
        finally:
            self.spent = spent
