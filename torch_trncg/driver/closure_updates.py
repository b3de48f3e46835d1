"""A stochastic step on a closure. It is called at the iterate, and the model keeps the average."""

import math
from numbers import Real

import torch
from torch import Tensor

from ..closures import statistics
from ..closures.capture import Closure
from ..closures.plain_call import Call, fill_gradients
from ..objectives.trial_errors import is_numerical
from .batches import MANY_REPEATS
from .session import Session
from .side_calls import update_statistics
from .solver import Solver
from .updates import share_gradients, update, warn_of_nan

# The most steps between updates of BatchNorm's statistics. At first, while the weights change
# fastest, the interval grows by one in `_SLOWING` steps.
_STATISTICS_INTERVAL, _SLOWING = 8, 20


def stochastic_step(session: Session, solver: Solver, closure: Closure) -> None:
    state, stochastic = solver.state, solver.stochastic
    if session.normalisations is None:
        update_statistics(session, solver, closure, ())
    layers = statistics.tracking([*(session.normalisations or ())])
    interval = min(1 + stochastic.progress.calls // _SLOWING, _STATISTICS_INTERVAL)
    if session.box and not stochastic.progress.calls:
        session.parameters.load(session.start())
    stochastic.follow_edits(session.groups)
    try:
        with statistics.frozen(() if solver.accumulates else layers):
            loss, norm = _update_where_defined(session, solver, closure)
    finally:
        session.parameters.mark_gradients()
        # Gradients from outside the closure are taken wherever the model is left.
        stochastic.load(average=not solver.accumulates)
    if not math.isfinite(norm):
        warn_of_nan(solver)
        return
    if layers and not solver.accumulates and stochastic.progress.calls % interval == 0:
        with statistics.counting_for(layers, interval):
            update_statistics(session, solver, closure, layers)
    state.batches.note_loss(solver.options.sign * loss)
    # The update costs about another gradient.
    state.work.total += 2
    solver.count_stochastic_iteration(norm)


def _update_where_defined(
    session: Session, solver: Solver, closure: Closure
) -> tuple[float, float]:
    """Update at the iterate, or from the average if the loss is defined only there."""
    stochastic = solver.stochastic
    can_retreat = stochastic.progress.calls > 0 and stochastic.progress.shows_average
    stochastic.load(average=False)
    try:
        loss, norm = _update(session, solver, closure)
        if math.isfinite(norm) or not can_retreat:
            return loss, norm
    except FloatingPointError:
        raise
    except Exception as error:
        # The other ranks would not know of a retreat.
        if not (can_retreat and is_numerical(error)) or session.ranks:
            raise
    stochastic.load(average=True)
    session.parameters.set_grads([None] * len(session.parameters.parameters))
    call = _call(session, solver, closure)
    grads = [grad.to_dense() for grad in session.parameters.grads() if grad is not None]
    if not all(grad.isfinite().all() for grad in grads):
        return math.nan, math.nan
    stochastic.retreat()
    return _read(call, update(solver, session.groups))


def _update(session: Session, solver: Solver, closure: Closure) -> tuple[float, float]:
    versions = session.parameters.versions()
    call = _call(session, solver, closure)
    if solver.state.batches.writes or session.parameters.versions() != versions:
        solver.stochastic.follow_edits(session.groups)
    return _read(call, update(solver, session.groups))


def _call(session: Session, solver: Solver, closure: Closure) -> Call:
    state, calls = solver.state, []
    parameters = [p for group in session.groups for p in group.parameters]
    if not session.parameters.holds_foreign_gradient():
        for parameter in parameters:
            parameter.grad = None

    def fill() -> None:
        how = {
            "differentiates": state.batches.differentiates,
            "trusts_backward": state.batches.trusts_backward,
            "is_replicated": session.ranks is not None,
        }
        calls.append(fill_gradients(closure, parameters, **how))

    state.counts.closure_evals += 1
    if session.group and session.ranks:
        share_gradients(session.ranks, parameters, fill)
    else:
        fill()
    if calls[0].accumulates:
        state.batches.accumulates_until = state.counts.iterations + MANY_REPEATS
    session.returned = calls[0].returned
    return calls[0]


def _read(call: Call, norm: Tensor | None) -> tuple[float, float]:
    """The loss and the gradient's norm, with one wait for the device."""
    loss = call.returned
    if norm is None:
        return math.nan, 0.0
    if isinstance(loss, Tensor) and loss.numel() == 1:
        value, size = torch.stack([loss.reshape(()).to(norm), norm]).tolist()
        return value, size
    return float(loss) if isinstance(loss, Real) else math.nan, float(norm)
