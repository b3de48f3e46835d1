"""Call a closure once, as its author wrote it, for a stochastic step that needs only `.grad`."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..graph.nodes import version_of
from .capture import Closure, returned_loss
from .unfused import plain_kernels


@dataclass(frozen=True)
class Call:
    """What a closure returned, detached, and whether it added to gradients from outside it."""

    returned: Any
    accumulates: bool


def fill_gradients(
    closure: Closure,
    parameters: Sequence[Tensor],
    *,
    differentiates: bool,
    trusts_backward: bool = True,
    is_replicated: bool = False,
) -> Call:
    """Leave the loss's gradient in `.grad`, by the closure's own `backward` if it calls that.

    Args:
        differentiates: Whether the loss holds derivatives, which fused kernels lack or get wrong.
        trusts_backward: False if the closure's `backward` serves an inner optimizer.
        is_replicated: Whether DDP waits for all of its gradients, also those that are not ours.
    """
    before = [(p.grad, p.grad is not None and version_of(p.grad)) for p in parameters]
    kernels = plain_kernels(parameters[0].device) if differentiates else nullcontext()
    with torch.enable_grad(), kernels:
        returned = closure()
    filled = [
        p.grad is old
        for p, (old, version) in zip(parameters, before, strict=True)
        if p.grad is not None and (p.grad is not old or version_of(p.grad) != version)
    ]
    if not (filled and trusts_backward):
        for parameter in parameters:
            parameter.grad = None
        trained = [p for p in parameters if p.requires_grad]
        returned_loss(returned, entry=True).backward(inputs=None if is_replicated else trained)
    return Call(returned.detach() if isinstance(returned, Tensor) else returned, any(filled))
