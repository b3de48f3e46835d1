"""Get a loss with its graph from any closure, including one that calls `backward` itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ..graph.nodes import REENTRANT_CHECKPOINT, Graph
from .gradient import Gradient
from .parameters import Parameters
from .scene import Scene
from .unfused import UNFUSED

Closure = Callable[[], Any]

HOW_TO_WRITE = """Write the closure like this, with or without zero_grad() and backward():

    def closure():
        return loss_fn(model(x), y)

    opt.step(closure)"""
ACCUMULATION = (
    "The closure calls backward() on top of gradients from outside it. Gradient accumulation "
    "across closures (such as Lightning's accumulate_grad_batches) cannot work, because a step "
    "evaluates its whole loss again. Put all the batches in one closure with torch_trncg.chunked. "
    "If those gradients are only stale, call opt.zero_grad() at the top of the closure."
)
REENTRANT = (
    "The model uses reentrant checkpointing, which hides its graph from second derivatives. "
    "Pass use_reentrant=False to torch.utils.checkpoint.checkpoint."
)

_READ_GRAD = Tensor.grad.__get__  # type: ignore[union-attr]
_WRITE_GRAD = Tensor.grad.__set__  # type: ignore[union-attr]
_RUNNING_STATISTICS = (functional.batch_norm, functional.instance_norm)
_WATCHED = {Tensor.backward, torch.autograd.backward, Tensor.register_hook, _READ_GRAD, _WRITE_GRAD}
_WATCHED.update(_RUNNING_STATISTICS, UNFUSED)


@dataclass
class Recording:
    """One call of a closure. `loss` is Σ root·seed over its backward calls, or what it returned."""

    loss: Tensor
    returned: Any
    # The gradient, if the closure's own backward has already computed it.
    gradient: Gradient | None = None
    # Whether later calls must be watched too: this one ran a backward, or a fused layer.
    needs_watching: bool = False
    # Whether a backward was given seeds, a hook was set, and the closure changed `.grad` itself.
    seeded: bool = False
    hooked: bool = False
    edited_gradient: bool = False

    @property
    def returned_value(self) -> float | None:
        if isinstance(self.returned, Tensor) and self.returned.numel() == 1:
            return float(self.returned.detach())
        return float(self.returned) if isinstance(self.returned, Real) else None


@dataclass
class _Backward:
    roots: list[Tensor]
    seeds: list[Tensor | None]
    options: dict[str, Any] = field(default_factory=dict)


class _Capture(TorchFunctionMode):
    """Keeps the roots of each backward. At a trial point it runs one only if `.grad` is read."""

    def __init__(self, scene: Scene, *, entry: bool) -> None:
        super().__init__()
        self._parameters, self._replay, self._entry = scene.parameters, scene.replay, entry
        self.calls: list[_Backward] = []
        self._deferred: list[_Backward] = []
        # `.grad` as backward left it, noted when the closure first touches it afterwards.
        self.untouched: Gradient | None = None
        self.hooked, self.unfused = False, False

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if kwargs and (generator := kwargs.get("generator")) is not None:
            self._replay.watch_generator(generator)
        if func not in _WATCHED:
            return func(*args, **kwargs)
        if func in UNFUSED:
            func, self.unfused = UNFUSED[func], True
        elif func in (Tensor.backward, torch.autograd.backward):
            if (call := self._parse(args, kwargs)) is not None:
                return self._backward(call)
        elif func in _RUNNING_STATISTICS:
            names = ("running_mean", "running_var")
            for tensor in (*args[1:3], *map(kwargs.get, names)):
                self._replay.watch_tensor(tensor)
        elif func is Tensor.register_hook:
            self.hooked = True
        elif self.calls and self.untouched is None:
            self._run_deferred()
            self.untouched = self._parameters.gradient_of(self._parameters.grads())
        return func(*args, **kwargs)

    def _parse(self, args: Sequence[Any], kwargs: dict[str, Any]) -> _Backward | None:
        """None for a backward that is only for other tensors, such as a network's inputs."""
        roots, inputs = _as_list(args[0]), kwargs.get("inputs")
        if inputs is not None:
            ours = {id(parameter) for parameter in self._parameters.parameters}
            inputs = list(inputs.values()) if isinstance(inputs, dict) else _as_list(inputs)
            if not any(id(tensor) in ours for tensor in inputs):
                return None
        given = kwargs.get("gradient", kwargs.get("grad_tensors"))
        seeds = [None] * len(roots) if given is None else _as_list(given)
        for root, seed in zip(roots, seeds, strict=True):
            if seed is None:
                _check_scalar(root)
        return _Backward(
            roots, seeds, {"create_graph": kwargs.get("create_graph"), "inputs": inputs}
        )

    def _backward(self, call: _Backward) -> None:
        parameters = self._parameters
        if not self.calls:
            if self._entry and not self._replay.recorded and parameters.holds_foreign_gradient():
                raise RuntimeError(ACCUMULATION)
            parameters.set_grads([None] * len(parameters.parameters))
        elif self.untouched is not None and _were_cleared(parameters, self.untouched):
            self.calls = []
        self.untouched = None
        self.calls.append(call)
        if all(root.requires_grad for root in call.roots):
            self._deferred.append(call)
        if self._entry or call.options["create_graph"]:
            self._run_deferred()

    def _run_deferred(self) -> None:
        calls, self._deferred = self._deferred, []
        for call in calls:
            try:
                torch.autograd.backward(call.roots, call.seeds, retain_graph=True, **call.options)
            except RuntimeError:
                refuse_reentrant(Graph(call.roots[0], ()))
                raise


def record(closure: Closure, scene: Scene, *, entry: bool, watch: bool = True) -> Recording:
    """Call the closure at the loaded point. `watch` is the `needs_watching` of the first call."""
    parameters = scene.parameters
    if not watch:
        with torch.enable_grad(), scene.users_autocast():
            returned = closure()
        return Recording(_returned_loss(returned, entry), returned)
    with torch.enable_grad():
        with scene.users_autocast(), _Capture(scene, entry=entry) as capture:
            returned = closure()
        if not capture.calls:
            loss = _returned_loss(returned, entry)
            return Recording(loss, returned, None, capture.unfused, hooked=capture.hooked)
        pairs = [pair for c in capture.calls for pair in zip(c.roots, c.seeds, strict=True)]
        terms = [root if s is None else (root * s.detach().conj()).real.sum() for root, s in pairs]
        loss = sum(terms[1:], terms[0])
    seeded = any(seed is not None for _, seed in pairs)
    recording = Recording(loss, returned, None, True, seeded, capture.hooked)
    if entry:
        left = parameters.gradient_of(parameters.grads())
        recording.gradient = capture.untouched or left
        recording.edited_gradient = capture.untouched is not None and not torch.equal(
            capture.untouched.vector, left.vector
        )
    return recording


def refuse_reentrant(graph: Graph) -> None:
    if REENTRANT_CHECKPOINT in graph.kinds:
        raise RuntimeError(REENTRANT)


def _returned_loss(returned: Any, entry: bool) -> Tensor:
    if isinstance(returned, Real) and not entry:
        # A closure may answer a point outside its domain with a plain float("inf").
        return torch.tensor(float(returned), dtype=torch.float64, device="cpu")
    if not isinstance(returned, Tensor):
        raise TypeError(
            f"The closure returned {type(returned).__name__} and did not call backward(), so "
            f"there is no graph to differentiate. {HOW_TO_WRITE}"
        )
    _check_scalar(returned)
    return returned


def _check_scalar(loss: Tensor) -> None:
    if loss.numel() != 1 or not loss.is_floating_point():
        raise ValueError(
            f"The loss must be a real scalar, but it is {loss.dtype} with shape "
            f"{tuple(loss.shape)}. Reduce it with mean() or sum(). {HOW_TO_WRITE}"
        )


def _were_cleared(parameters: Parameters, before: Gradient) -> bool:
    """Whether the closure threw away its earlier backward passes with `zero_grad`."""
    grads = [grad for grad in parameters.grads() if grad is not None]
    return not grads or (bool(before.vector.any()) and not any(g.to_dense().any() for g in grads))


def _as_list(value: Any) -> list[Any]:
    return [value] if isinstance(value, Tensor) else list(value)
