"""Detect what trainers do around a step that would silently go wrong, without importing them."""

import sys
from collections.abc import Callable
from functools import partial
from inspect import getclosurevars
from itertools import islice
from traceback import walk_stack
from typing import Any

from torch import Tensor

from ..closures.capture import Closure
from ..closures.chunked import Chunked
from ..closures.refusals import ACCUMULATION
from ..least_squares.terms import LeastSquares

CHECKPOINTS = "torch.distributed.checkpoint"
_DEPTH = 12
_LIGHTNING = ("lightning.pytorch", "pytorch_lightning")


def called_from(module: str) -> bool:
    frames = islice(walk_stack(sys._getframe(1)), _DEPTH)
    return any(frame.f_globals.get("__name__", "").startswith(module) for frame, _ in frames)


def adapted(closure: Closure) -> Closure:
    accelerate = sys.modules.get("accelerate.state")
    # Its `accumulate` skips the other batches' steps, and so never runs their closures.
    if (
        accelerate
        and called_from("accelerate.optimizer")
        and accelerate.GradientState().num_steps > 1
    ):
        raise RuntimeError(ACCUMULATION)
    if isinstance(closure, partial) and closure.args:
        owner = closure.args[0]
        kinds = {
            (kind.__name__, kind.__module__.startswith(_LIGHTNING)) for kind in type(owner).__mro__
        }
        if ("LightningModule", True) in kinds:
            # Its wrapper would hide the rows of a `LeastSquares`, or the batches of `chunked`.
            inner = closure.args[-1]
            return (
                inner
                if isinstance(inner, LeastSquares | Chunked)
                else _logging_once(closure, owner)
            )
    return closure


def lacks_constants(closure: Closure, parameters: Callable[[], list[Tensor]]) -> bool:
    """Whether this is DeepXDE's closure, for a model with trainable constants that are not ours."""
    if getattr(closure, "__module__", "") != "deepxde.model":
        return False
    model = getclosurevars(closure).nonlocals.get("self")
    constants = getattr(model, "external_trainable_variables", ())
    return not set(map(id, constants)) <= set(map(id, parameters()))


def _logging_once(closure: Closure, module: Any) -> Closure:
    """The closure, logging only on its first call, so that trial points stay out of the means."""
    calls, log = 0, module.log

    def quiet(*args: Any, **keywords: Any) -> None:
        if not keywords.get("on_epoch"):
            log(*args, **keywords)

    def call() -> Any:
        nonlocal calls
        if (calls := calls + 1) == 1 or "log" in vars(module):
            return closure()
        module.log = quiet
        try:
            return closure()
        finally:
            del module.log

    return call
