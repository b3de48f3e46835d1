"""An iteration of stochastic steps on a `LeastSquares`, whose batches the optimizer draws."""

import math
from dataclasses import replace
from itertools import islice

from ..auto import stochastic
from ..auto.stochastic import Stochastic
from ..objectives.batch import Batch
from . import termination
from .sampling import Sampling
from .session import Session
from .solver import Solver

# The updates in one iteration of stochastic steps.
UPDATES = 40
# A first batch has at most this many first samples' rows. More would give too few updates.
_LARGEST_BATCH = 6
# After this many iterations batches grow as √k, since their noise comes to limit the progress.
_GROWTH = 30


def stochastic_iteration(session: Session, solver: Solver, sampling: Sampling) -> None:
    """Make the updates, and review the average. The next call makes any that were cut off."""
    state, flat = solver.state, session.parameters
    evaluator, sample = sampling.evaluator, state.sample
    first = sum(t.cost.of(min(t.cost.first_count, t.size)) for t in sample.terms)
    flops, calls = evaluator.mean([first, sum(t.cost.calls for t in sample.terms)])
    own = state.stochastic or Stochastic.start(sampling.best, flat, 3 * flops, solver.memory)
    # A batch's arithmetic is twice its other costs: the calls, and the update.
    others = calls + own.update_flops(flat)
    multiple = min(max(2 * others / (flops - calls + 1), 1), _LARGEST_BATCH)
    multiple *= math.sqrt(1 + own.batches // UPDATES / _GROWTH)

    def update() -> None:
        current = state.stochastic = own
        batches = sampling.objective.batches(sample, UPDATES, multiple)
        for closure in islice(batches, own.batches % UPDATES, None):
            evaluator.check_time()
            given = evaluator.model_state, current.calling, state.counts
            batch = Batch(closure, *given, lambda _: evaluator.ranks)
            found = current.after(batch, flat, session.box)
            current = found.state if found else current
            current = state.stochastic = replace(current, batches=current.batches + 1)

    evaluator.run(update, solver.options.seed + 7919 * (1 + own.batches // UPDATES))
    assert state.stochastic is not None
    state.work.total, evaluator.deadline = state.work.total + UPDATES, math.inf
    cost = others + multiple * (flops - calls)
    sampling.review(state.stochastic.average, UPDATES * cost)
    solver.count_iteration(stochastic.NAME)
    if termination.ends_stochastic_steps(state.contest):
        state.contest.end()
