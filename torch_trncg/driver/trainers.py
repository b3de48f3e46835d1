"""Detect what trainers do around a step that would silently go wrong, without importing them."""

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from inspect import getclosurevars
from itertools import islice
from traceback import walk_stack
from typing import Any

from torch import nn

from ..closures.capture import Closure
from ..closures.chunked import Chunked
from ..least_squares.terms import LeastSquares

CHECKPOINTS = "torch.distributed.checkpoint"
_DEPTH = 12
_LIGHTNING = ("lightning.pytorch", "pytorch_lightning")
SCALED = "A GradScaler cannot unscale a closure's gradients. Call scaler.step(opt) with no closure."
SKIPPED_CLOSURES = (
    "Accelerate's accumulate never runs the closures of the other batches. Call backward() "
    "yourself and then opt.step() with no closure, or use torch_trncg.chunked."
)
MISSING_CONSTANTS = (
    "This optimizer was not given the DeepXDE model's external_trainable_variables, so they would "
    "stay untrained. Add them to its parameters, or use torch_trncg.compat.from_deepxde."
)
MISSING_REGULARIZER = (
    "DeepXDE gives its regularizer only to optimizers that it builds, so it would be dropped. Pass "
    "an L2 regularizer's factor as weight_decay, or use torch_trncg.compat.from_deepxde."
)


class SkippedBatch(Exception):
    """A trainer's closure has declined its batch."""


def called_from(module: str) -> bool:
    frames = islice(walk_stack(sys._getframe(1)), _DEPTH)
    return any(frame.f_globals.get("__name__", "").startswith(module) for frame, _ in frames)


def adapted(closure: Closure) -> Closure:
    if called_from("torch.amp.grad_scaler"):
        raise TypeError(SCALED)
    accelerate = sys.modules.get("accelerate.state")
    # Its `accumulate` skips the other batches' steps, and so never runs their closures.
    if (
        accelerate
        and called_from("accelerate.optimizer")
        and accelerate.GradientState().num_steps > 1
    ):
        raise RuntimeError(SKIPPED_CLOSURES)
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
                else _LightningClosure(closure, owner)
            )
    return closure


def check_deepxde(closure: Closure, groups: Sequence[Mapping[str, Any]]) -> None:
    """Refuse DeepXDE's closure if its model has parts that only its own optimizers are given."""
    if getattr(closure, "__module__", "") != "deepxde.model":
        return
    model = getclosurevars(closure).nonlocals.get("self")
    ours = {id(parameter) for group in groups for parameter in group["params"]}
    if not set(map(id, getattr(model, "external_trainable_variables", ()))) <= ours:
        raise ValueError(MISSING_CONSTANTS)
    regularizer = getattr(getattr(model, "net", None), "regularizer", None)
    if regularizer and any(regularizer[1:]) and not any(group["weight_decay"] for group in groups):
        raise ValueError(MISSING_REGULARIZER)


def metrics_of(closure: Closure) -> list[nn.Module]:
    """The metrics that a closure may update without calling them as modules."""
    modules = closure.module.modules() if isinstance(closure, _LightningClosure) else ()
    return [module for module in modules if hasattr(type(module), "metric_state")]


class _LightningClosure:
    """Logs only on its first call, so that other points stay out of the means."""

    def __init__(self, closure: Closure, module: Any) -> None:
        self._closure, self.module, self._calls = closure, module, 0

    def __call__(self) -> Any:
        self._calls += 1
        with ExitStack() as stack:
            if self._calls > 1 and "log" not in vars(self.module):
                self.module.log = partial(_quietly, self.module.log)
                stack.callback(delattr, self.module, "log")
            if (loss := self._closure()) is None:
                raise SkippedBatch
        return loss


def _quietly(log: Callable[..., None], *args: Any, **keywords: Any) -> None:
    if not keywords.get("on_epoch"):
        log(*args, **keywords)
