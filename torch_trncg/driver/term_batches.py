"""An iteration of stochastic steps on a `LeastSquares`, whose batches the optimizer draws."""

import math
from itertools import islice

from torch import Tensor

from ..budget import CALL, ENTRY
from ..closures.capture import Closure
from ..closures.plain_call import fill_gradients
from ..objectives.trial_errors import is_numerical
from ..stochastic.arrays import arrays_of, rotation_flops, widest_axis
from . import termination
from .sampling import Sampling
from .session import Session
from .solver import Solver
from .updates import share_gradients, update

# The updates in one iteration of stochastic steps.
UPDATES = 40
# A first batch has at most this many first samples' rows. More would give too few updates.
_LARGEST_BATCH = 6
# After this many iterations batches grow as √k, since their noise comes to limit the progress.
_GROWTH = 30
# Once in this many updates the host waits to see whether the iterate has left the terms' domain.
_LOOK_INTERVAL = 10


def stochastic_iteration(session: Session, solver: Solver, sampling: Sampling) -> None:
    """Make the updates, and review the average. The next call makes any that were cut off."""
    state, contest, stochastic = solver.state, solver.state.contest, solver.stochastic
    evaluator, sample = sampling.evaluator, state.sample
    first = sum(t.cost.of(min(t.cost.first_count, t.size)) for t in sample.terms)
    flops, calls = evaluator.mean([first, sum(t.cost.calls for t in sample.terms)])
    # A batch's arithmetic is twice its other costs: the calls, and the update.
    others, done = calls + _update_flops(session, solver), contest.batches // UPDATES
    multiple = min(max(2 * others / (flops - calls + 1), 1), _LARGEST_BATCH)
    multiple *= math.sqrt(1 + done / _GROWTH)

    def updates() -> Tensor:
        evaluator.model_state.unfuse(False)
        if not contest.keeps_iterate:
            stochastic.follow_edits(session.groups)
        contest.keeps_iterate = True
        batches = sampling.objective.batches(sample, UPDATES, multiple)
        for closure in islice(batches, contest.batches % UPDATES, None):
            evaluator.check_time()
            stochastic.load(average=False)
            _fill_gradients(closure, session, solver, sampling)
            norm = update(solver, session.groups)
            contest.batches += 1
            if contest.batches % _LOOK_INTERVAL == 0 and norm is not None and not norm.isfinite():
                stochastic.retreat()
        stochastic.load(average=True)
        return session.parameters.read()

    average = evaluator.run(updates, solver.options.seed + 7919 * (1 + done), sampling.best)
    state.work.total, evaluator.deadline = state.work.total + UPDATES, math.inf
    sampling.review(average, UPDATES * (others + multiple * (flops - calls)))
    solver.count_stochastic_iteration()
    if termination.ends_stochastic_steps(contest):
        contest.end()


def _fill_gradients(closure: Closure, session: Session, solver: Solver, sampling: Sampling) -> None:
    """Fill `.grad` with the ranks' mean. A numerical error after the first point counts as NaN."""
    parameters, ranks = session.parameters.parameters, sampling.evaluator.ranks
    differentiates = any(term.cost.derivatives for term in solver.state.sample.terms)

    def fill() -> None:
        session.parameters.set_grads([None] * len(parameters))
        solver.state.counts.closure_evals += 1
        try:
            fill_gradients(closure, parameters, differentiates=differentiates)
        except Exception as error:
            if not (is_numerical(error) and solver.stochastic.progress.calls):
                raise
            session.parameters.set_grads([p.detach() * math.nan for p in parameters])

    if ranks:
        share_gradients(ranks, parameters, fill)
    else:
        fill()


def _update_flops(session: Session, solver: Solver) -> float:
    arrays, size = arrays_of(session.parameters.parameters), session.parameters.size
    widest = widest_axis(arrays, size, solver.memory.kronecker_factors)
    shapes = {array.shape for array in arrays}
    return (20 + 8 * len(shapes)) * CALL + 5 * ENTRY * size + rotation_flops(arrays, widest)
