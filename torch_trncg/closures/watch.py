"""Watch one call of a closure: its backward passes, and what else it does to the model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ..graph.graph import Graph
from ..graph.nodes import is_recomputed, plain_tensor, reaches
from .gradient import Gradient
from .model_state import ModelState
from .parameters import Parameters
from .refusals import ACCUMULATION, Accumulation, check_scalar, explain_backward_error


@dataclass
class Backward:
    roots: list[Tensor]
    seeds: list[Tensor | None]
    options: dict[str, Any] = field(default_factory=dict)


class Watch(TorchFunctionMode):
    """Keeps the roots of each backward. At a trial point it runs one only if `.grad` is read."""

    def __init__(self, model_state: ModelState, *, entry: bool) -> None:
        super().__init__()
        self._model_state, self._entry = model_state, entry
        self._parameters, self._replay = model_state.parameters, model_state.replay
        self.calls: list[Backward] = []
        self._deferred: list[Backward] = []
        self._holds_old_grads = False
        # `.grad` as backward left it, noted when the closure first touches it afterwards.
        self.untouched: Gradient | None = None
        # The parameters and their versions at the last backward, if the closure writes to them.
        self.seen: tuple[Tensor, list[int]] | None = None
        self._at_start = self._parameters.versions()
        self.hooked = self.met_fused_layer = self.differentiates = self.read_foreign_grad = False

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if (generator := kwargs.get("generator")) is not None:
            self._replay.watch_generator(generator)
        self.differentiates |= bool(kwargs.get("create_graph"))
        if func in self._model_state.replacements:
            self.met_fused_layer = True
            if self._model_state.unfused and not is_recomputed():
                func = self._model_state.replacements[func]
        elif (handler := _HANDLERS.get(func)) and handler(self, args, kwargs):
            return None
        return func(*args, **kwargs)

    def _on_backward(self, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
        if (call := self._parse(args, kwargs)) is not None:
            self._backward(call)
        return call is not None

    def _on_normalisation(self, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        for tensor in (*args[1:3], kwargs.get("running_mean"), kwargs.get("running_var")):
            self._replay.watch_tensor(tensor)

    def _on_hook(self, *_: object) -> None:
        self.hooked = True

    def _on_data(self, args: Sequence[Any], _: object) -> None:
        self._model_state.written |= id(args[0]) in self._parameters.ids

    def _on_grad(self, args: Sequence[Any], _: object) -> None:
        if self.calls:
            self.read_foreign_grad |= id(args[0]) not in self._parameters.ids
            if self.untouched is None:
                self._run_deferred()
                self.untouched = self._parameters.gradient_of(self._parameters.grads())

    def _parse(self, args: Sequence[Any], kwargs: dict[str, Any]) -> Backward | None:
        """The call's roots and seeds, or None if it does not reach our parameters."""
        roots, inputs = list(map(plain_tensor, _as_list(args[0]))), kwargs.get("inputs")
        ours = self._parameters.ids
        if inputs is not None:
            inputs = list(inputs.values()) if isinstance(inputs, dict) else _as_list(inputs)
            if not any(id(tensor) in ours for tensor in inputs):
                return None
        elif all(root.requires_grad and not reaches(root, ours) for root in roots):
            return None
        given = kwargs.get("gradient", kwargs.get("grad_tensors"))
        seeds = [None] * len(roots) if given is None else _as_list(given)
        for root, seed in zip(roots, seeds, strict=True):
            if seed is None:
                check_scalar(root)
        options = {"create_graph": kwargs.get("create_graph"), "inputs": inputs}
        return Backward(
            roots, [seed if seed is None else plain_tensor(seed) for seed in seeds], options
        )

    def _backward(self, call: Backward) -> None:
        parameters, model_state = self._parameters, self._model_state
        if not self.calls:
            if self._entry and not self._replay.recorded and parameters.holds_foreign_gradient():
                raise Accumulation(ACCUMULATION)
            self._holds_old_grads = True
        elif self.untouched is not None and _were_cleared(parameters, self.untouched):
            self.calls = []
        self.untouched, self.read_foreign_grad = None, False
        self.calls.append(call)
        model_state.written |= parameters.versions() != self._at_start
        if model_state.written or self._entry:
            x = parameters.read() if model_state.written else model_state.start
            self.seen = x, parameters.versions()
        if all(root.requires_grad for root in call.roots):
            self._deferred.append(call)
        if self._entry or call.options["create_graph"]:
            self._run_deferred()

    def _run_deferred(self) -> None:
        if self._holds_old_grads:
            self._parameters.set_grads([None] * len(self._parameters.parameters))
        calls, self._deferred, self._holds_old_grads = self._deferred, [], False
        for call in calls:
            try:
                torch.autograd.backward(call.roots, call.seeds, retain_graph=True, **call.options)
            except RuntimeError as error:
                explain_backward_error(error, Graph(call.roots[0], ()))
                raise


# Each runs before its function. One that returns True has made the call itself.
_HANDLERS: dict[object, Callable[..., bool | None]] = {
    Tensor.backward: Watch._on_backward,
    torch.autograd.backward: Watch._on_backward,
    functional.batch_norm: Watch._on_normalisation,
    functional.instance_norm: Watch._on_normalisation,
    Tensor.register_hook: Watch._on_hook,
    Tensor.data.__get__: Watch._on_data,  # type: ignore[attr-defined]
    Tensor.data.__set__: Watch._on_data,  # type: ignore[attr-defined]
    Tensor.grad.__get__: Watch._on_grad,  # type: ignore[union-attr]
    Tensor.grad.__set__: Watch._on_grad,  # type: ignore[union-attr]
}


def _were_cleared(parameters: Parameters, before: Gradient) -> bool:
    """Whether the closure threw away its earlier backward passes with `zero_grad`."""
    grads = [grad for grad in parameters.grads() if grad is not None]
    return not grads or (bool(before.vector.any()) and not any(g.to_dense().any() for g in grads))


def _as_list(value: Any) -> list[Any]:
    return [value] if isinstance(value, Tensor) else list(value)
