"""The loss of one batch for a stochastic step, which needs a value and a gradient and no graph."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..budget import Counts
from ..closures.capture import Closure, Recording, record, record_own_gradient
from ..closures.gradient import Gradient
from ..closures.model_state import ModelState
from ..linalg.vectors import widen
from .autograd import Derivatives
from .ranks import Ranks
from .trial_errors import is_numerical


@dataclass(frozen=True)
class Calling:
    """How the closure must be called, as its last watched call has shown."""

    # Whether the loss holds derivatives, and whether the closure fills `.grad` itself.
    differentiates: bool = True
    calls_backward: bool = False
    # Whether it changes no buffer or parameter, so that a single call needs no watching.
    is_plain: bool = False


class Batch:
    """One batch's loss and gradient at any point, as means over the ranks.

    A call may reveal a DDP module, so `ranks` is asked after it, and is told whether it failed.
    """

    def __init__(
        self,
        closure: Closure,
        model_state: ModelState,
        calling: Calling,
        counts: Counts,
        ranks: Callable[[bool], Ranks | None],
    ) -> None:
        self._closure, self.model_state, self._counts = closure, model_state, counts
        self._ranks, self._calls = ranks, 0
        self.calling = self.next_calling = calling
        # What the first call returned.
        self.returned: Any = None

    def value(self, x: Tensor, *, is_trial: bool = False) -> float:
        """The loss at x. At a trial point a numerical error counts as NaN."""
        return self._mean(x, widen(x[:0]), is_trial)[0]

    def first_order(self, x: Tensor, *, is_trial: bool = False) -> tuple[float, Tensor, Tensor]:
        """The value, the gradient as the closure left it, and x as the closure left it."""
        found, model_state = self._mean(x, x, is_trial), self.model_state
        return *found, model_state.parameters.read() if model_state.written else x

    def _mean(self, x: Tensor, like: Tensor, is_trial: bool) -> tuple[float, Tensor]:
        """The value, and a vector like the given one: the gradient, unless that is empty."""
        try:
            value, gradient = self._call(x, gradient=like is x)
        except BaseException as error:
            if not (is_trial and isinstance(error, Exception) and is_numerical(error)):
                if ranks := self._ranks(True):
                    ranks.send_failure(like.new_empty(len(like) + 1))
                raise
            value, gradient = math.nan, torch.full_like(like, math.nan)
        if not (ranks := self._ranks(False)):
            return value, gradient
        message = torch.cat([like.new_full((1,), value), gradient])
        message = ranks.mean(lambda: message, message)
        return float(message[0]), message[1:]

    def _call(self, x: Tensor, *, gradient: bool) -> tuple[float, Tensor]:
        model_state, parameters = self.model_state, self.model_state.parameters
        parameters.load(x)
        model_state.replay.rewind()
        self._counts.closure_evals += 1
        if not self.calling.is_plain:
            recording = self._watched(entry=gradient or not self._calls)
        elif self.calling.calls_backward:
            recording = record_own_gradient(self._closure, model_state)
        else:
            recording = record(self._closure, model_state, entry=True, watch=False)
        if not self._calls:
            self.returned = recording.as_returned(model_state.sign)
        self._calls += 1
        if not gradient:
            return recording.value, x[:0]
        self._counts.grad_evals += 1
        found: Gradient | None = recording.left_gradient or recording.gradient
        found = found or Derivatives(recording.loss, parameters).gradient()
        return recording.value, found.vector

    def _watched(self, *, entry: bool) -> Recording:
        model_state = self.model_state
        model_state.unfuse(self.calling.differentiates)
        with model_state.first_evaluation():
            recording = record(self._closure, model_state, entry=entry)
        seen = recording.behavior
        changes = model_state.written or model_state.replay.moves_buffers or model_state.replicated
        is_hidden = seen.calls_backward and recording.returned_value != recording.value
        is_plain = not (changes or is_hidden or (seen.differentiates and seen.meets_fused_layer))
        is_plain &= seen.calls_backward or recording.left_gradient is None
        self.next_calling = Calling(seen.differentiates, seen.calls_backward, is_plain)
        return recording
