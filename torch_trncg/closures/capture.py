"""Get a loss with its graph from any closure, including one that calls `backward` itself."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import AFTER_THE_LOSS
from ..graph.graph import Graph
from ..graph.nodes import plain_tensor, reaches, version_of
from ..linalg.vectors import is_finite
from .gradient import Gradient
from .model_state import ModelState
from .parameters import Parameters
from .refusals import HOW_TO_WRITE, check_scalar
from .watch import Watch

Closure = Callable[[], Any]


@dataclass
class Behavior:
    """What a watched call was seen to do."""

    calls_backward: bool = False
    # A backward was given seeds.
    seeded: bool = False
    hooked: bool = False
    meets_fused_layer: bool = False
    # The loss holds derivatives, as a physics-informed one does.
    differentiates: bool = False
    # The closure looked at `.grad` after its backward.
    touches_gradient: bool = False

    @property
    def need_watching(self) -> bool:
        return self.calls_backward or self.meets_fused_layer


@dataclass
class Recording:
    """One call of a closure. `loss` is Σ root·seed over its backward calls, or what it returned.

    The loss, the gradient and `returned_value` have the sign that is to be minimised.
    """

    loss: Tensor
    returned: Any
    returned_value: float | None
    # The gradient, if the closure's own backward has already computed it.
    gradient: Gradient | None = None
    behavior: Behavior = field(default_factory=Behavior)
    # If the closure writes to the parameters: their values and versions when it used them.
    seen: tuple[Tensor, list[int]] | None = None
    # What the closure left in `.grad`, if it set or changed that by hand.
    left_gradient: Gradient | None = None
    # Whether `loss` is the tensor that was returned, so that its value has been read.
    is_returned: bool = False

    @property
    def value(self) -> float:
        known = self.returned_value if self.is_returned else None
        return float(self.loss.detach()) if known is None else known

    def as_returned(self, sign: float) -> Any:
        """What `step` returns for this call."""
        returned = sign * self.loss if self.returned is None else self.returned
        return returned.detach() if isinstance(returned, Tensor) else returned


def record(
    closure: Closure, model_state: ModelState, *, entry: bool, watch: bool = True
) -> Recording:
    """Call the closure at the loaded point. Only its first call is sure to need watching."""
    parameters = model_state.parameters
    versions = parameters.versions()
    with torch.enable_grad():
        if watch:
            recording = _watched(closure, model_state, entry)
        else:
            with model_state.users_autocast():
                returned = closure()
            recording = Recording(returned_loss(returned, entry=entry), returned, _number(returned))
        return _finished(recording, model_state, versions)


def record_own_gradient(closure: Closure, model_state: ModelState) -> Recording:
    """Call the closure as LBFGS does: the loss is what it returns, and it fills `.grad` itself."""
    parameters = model_state.parameters
    versions = parameters.versions()
    for grad in parameters.grads():
        if grad is not None:
            grad.detach().zero_()
    try:
        with torch.enable_grad(), model_state.users_autocast():
            returned = closure()
    except Exception as error:
        left = parameters.join(parameters.grads())
        setattr(error, AFTER_THE_LOSS, bool(left.any()) and is_finite(left))
        raise
    if (value := _number(returned)) is None:
        raise TypeError(f"The closure must return its loss, not {returned!r}. {HOW_TO_WRITE}")
    gradient = parameters.gradient_of(parameters.grads())
    return _finished(Recording(_constant(value), returned, value, gradient), model_state, versions)


def _watched(closure: Closure, model_state: ModelState, entry: bool) -> Recording:
    watch, parameters = Watch(model_state, entry=entry), model_state.parameters
    before = [(g, g is not None and version_of(g)) for g in parameters.grads()] if entry else []
    try:
        with model_state.users_autocast(), watch:
            returned = closure()
    except Exception as error:
        roots = [root.detach() for call in watch.calls for root in call.roots]
        setattr(error, AFTER_THE_LOSS, bool(roots) and all(map(is_finite, roots)))
        raise
    behavior = Behavior(
        calls_backward=bool(watch.calls),
        hooked=watch.hooked,
        meets_fused_layer=watch.met_fused_layer,
        differentiates=watch.differentiates,
        touches_gradient=watch.untouched is not None,
    )
    by_hand = entry and model_state.follows_grad and not watch.calls
    value = _number(returned)
    if by_hand and value is not None and _were_filled(parameters.grads(), before):
        left = parameters.gradient_of(parameters.grads())
        return Recording(_constant(value), returned, value, behavior=behavior, left_gradient=left)
    if not watch.calls or _served_inner_optimizer(watch, returned, model_state):
        loss = returned_loss(returned, entry=entry)
        return Recording(loss, returned, value, None, behavior)
    pairs = [pair for c in watch.calls for pair in zip(c.roots, c.seeds, strict=True)]
    terms = [root if s is None else (root * s.detach().conj()).real.sum() for root, s in pairs]
    behavior.seeded = any(seed is not None for _, seed in pairs)
    gradient, edited = watch.untouched, None
    if entry or gradient:
        left = parameters.gradient_of(parameters.grads())
        gradient = gradient or left
        edited = None if gradient is left or torch.equal(gradient.vector, left.vector) else left
    loss = sum(terms[1:], terms[0])
    return Recording(loss, returned, value, gradient, behavior, watch.seen, edited)


def _were_filled(grads: list[Tensor | None], before: list[tuple[Tensor | None, int]]) -> bool:
    return any(
        grad is not old or (version_of(grad) != version and bool(grad.to_dense().any()))
        for grad, (old, version) in zip(grads, before, strict=True)
        if grad is not None
    )


def _served_inner_optimizer(watch: Watch, returned: Any, model_state: ModelState) -> bool:
    """Whether the last backward was read for other tensors, and the loss was computed afresh."""
    if not (watch.read_foreign_grad and isinstance(returned, Tensor) and returned.grad_fn):
        return False
    nodes = Graph(plain_tensor(returned), ()).operands
    fresh = not any(root.grad_fn in nodes for root in watch.calls[-1].roots)
    return fresh and reaches(plain_tensor(returned), model_state.parameters.ids)


def _finished(recording: Recording, model_state: ModelState, versions: list[int]) -> Recording:
    parameters = model_state.parameters
    model_state.written |= parameters.versions() != versions
    recording.is_returned = recording.loss is recording.returned
    if not model_state.written:
        recording.seen = None
    elif recording.seen is None:
        recording.seen = parameters.read(), parameters.versions()
    recording = recording if model_state.sign == 1 else _negated(recording)
    return _with_decay(recording, parameters) if parameters.decays else recording


def _negated(recording: Recording) -> Recording:
    value, gradient = recording.returned_value, recording.gradient
    return replace(
        recording,
        loss=-recording.loss,
        returned_value=value and -value,
        gradient=gradient and gradient.times(-1),
        left_gradient=recording.left_gradient and recording.left_gradient.times(-1),
    )


def _with_decay(recording: Recording, parameters: Parameters) -> Recording:
    loss, value = recording.loss, recording.returned_value
    with torch.set_grad_enabled(loss.requires_grad):
        total = loss + parameters.penalty().to(loss.device)
    return replace(
        recording,
        loss=total,
        returned_value=None
        if value is None
        else value + (float(total.detach()) - float(loss.detach())),
        gradient=parameters.with_decay(recording.gradient),
        left_gradient=parameters.with_decay(recording.left_gradient),
        is_returned=False,
    )


def _number(returned: Any) -> float | None:
    if isinstance(returned, Tensor):
        scalar = returned.numel() == 1 and not returned.is_complex()
        return float(plain_tensor(returned).detach()) if scalar else None
    if isinstance(returned, np.ndarray) and returned.size == 1:
        return float(returned.item())
    return float(returned) if isinstance(returned, Real) else None


def _constant(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def returned_loss(returned: Any, *, entry: bool) -> Tensor:
    if isinstance(returned, Real) and not entry:
        # A closure may answer a point outside its domain with a plain float("inf").
        return _constant(float(returned))
    if not isinstance(returned, Tensor):
        raise TypeError(
            f"The closure returned {type(returned).__name__} and did not call backward(), so "
            f"there is no graph to differentiate. {HOW_TO_WRITE}"
        )
    check_scalar(returned)
    return plain_tensor(returned)
