"""Calls of a closure beside its stochastic steps. They leave only the trace that they name."""

from collections.abc import Sequence

from torch import Tensor

from ..closures.capture import Closure, record
from ..closures.statistics import BatchNorm
from ..graph.nodes import copy_all
from ..objectives.distributed import share_buffers
from ..objectives.ranks import Ranks
from .session import Session, iterate
from .solver import Solver
from .termination import StoppingRule


def compare(session: Session, solver: Solver, closure: Closure, x: Tensor | None = None) -> None:
    """Show the solver the loss at x, or at the model's point."""
    with session.aside(x), session.entered(solver, closure, session.group, only_looks=True):
        pass


def try_step(session: Session, solver: Solver, closure: Closure, x: Tensor) -> Tensor:
    """Where one exact iteration leads from x."""
    with (
        session.aside(x),
        solver.unreported(),
        session.entered(solver, closure, session.group) as (point, model_state),
    ):
        end = iterate(solver, point, model_state, StoppingRule(1))
        model_state.discard()
    return end.x


def update_statistics(
    session: Session, solver: Solver, closure: Closure, layers: Sequence[BatchNorm]
) -> None:
    """Keep what a call does to these layers' buffers. It also finds such layers, and DDP."""
    buffers = [buffer for layer in layers for buffer in layer.buffers(recurse=False)]
    with session.aside(None), session.around(solver, closure, follows_grad=True) as model_state:
        session.parameters.load(model_state.start)
        with model_state.watching_modules():
            record(closure, model_state, entry=False)
        found = [buffer.clone() for buffer in buffers]
    if buffers:
        copy_all(buffers, found)
    share_buffers(module := model_state.replicated)
    if group := session.group or (module and module.process_group):
        session.ranks = Ranks.without_limits(group, session.parameters.device)
