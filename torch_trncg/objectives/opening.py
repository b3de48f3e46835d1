"""Choose the objective for a closure, and make the step's first evaluation."""

from torch.distributed import ProcessGroup

from ..closures.capture import Closure
from ..closures.chunked import Chunked
from .autograd import AutogradObjective, Setting
from .batched import ChunkedObjective
from .closure import ClosureObjective
from .distributed import DistributedObjective, replica_group
from .point import Point


def open_objective(
    closure: Closure, setting: Setting, group: ProcessGroup | None
) -> tuple[Point, AutogradObjective]:
    """The current point, and this rank's own objective."""
    local: AutogradObjective
    if isinstance(closure, Chunked):
        local = ChunkedObjective(closure, setting)
    else:
        local = ClosureObjective(closure, setting)
    model_state = setting.model_state
    try:
        point = local.enter()
    except BaseException as error:
        # The other ranks are waiting to hear from this one.
        group = group or replica_group(model_state.parameters.parameters)
        if group is not None:
            DistributedObjective(local, group).enter(error)
        raise
    if group is None and model_state.replicated is not None:
        group = model_state.replicated.process_group
    if group is not None:
        return DistributedObjective(local, group).enter(point), local
    return local.checked(point) if local.needs_checks(point) else point, local
