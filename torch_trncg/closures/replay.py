"""Make a closure one fixed function for a step: replay its random numbers and its buffers.

The first evaluation of a step is the real one. Every later one starts from the state that it
started from, and the step ends in the state that it left.
"""

import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..linalg.vectors import read


@dataclass
class _Cell:
    """A piece of state outside the parameters, before and after the first evaluation."""

    get: Callable[[], Any]
    set: Callable[[Any], Any]
    before: Any
    after: Any = None


class Replay:
    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._cells: dict[object, _Cell] = {}
        self._moving: list[_Cell] = []
        self._buffers: set[object] = set()
        self.recorded = False
        self._watch("python", random.getstate, random.setstate)
        self._watch("numpy", np.random.get_state, np.random.set_state)
        self._watch("torch", torch.get_rng_state, torch.set_rng_state)
        for device in {device for device in devices if device.type != "cpu"}:
            module = torch.get_device_module(device)
            get, put = module.get_rng_state, module.set_rng_state
            self._watch(device, partial(get, device), partial(put, device=device))

    def watch_generator(self, generator: torch.Generator) -> None:
        self._watch(id(generator), generator.get_state, generator.set_state)

    def watch_tensor(self, tensor: Tensor | None) -> None:
        if tensor is not None and tensor.layout == torch.strided:
            self._watch(id(tensor), tensor.data.clone, tensor.data.copy_)
            self._buffers.add(id(tensor))

    def watch_module(self, module: nn.Module) -> None:
        """Watch a module's buffers, which it may update or replace, and a metric's sums."""
        if hasattr(type(module), "metric_state") and not self.recorded:
            self._watch(id(module), partial(_metric_state, module), partial(_set_metric, module))
        if module.training:
            for name, buffer in module.named_buffers(recurse=False):
                if not nn.parameter.is_lazy(buffer):
                    self.watch_tensor(buffer)
                    get, put = partial(getattr, module, name), partial(setattr, module, name)
                    self._watch((id(module), name), get, put)
                    self._buffers.add((id(module), name))

    def buffers_now(self) -> Callable[[], None]:
        """A function that puts the buffers back as they are."""
        kept = [(cell, cell.get()) for key, cell in self._cells.items() if key in self._buffers]

        def restore() -> None:
            for cell, value in kept:
                cell.set(value)

        return restore

    def finish_recording(self) -> None:
        for cell in self._cells.values():
            cell.after = cell.get()
        cells = self._cells.values()
        same = read(*(_flag(_same(cell.before, cell.after)) for cell in cells))
        self._moving = [cell for cell, stays in zip(cells, same, strict=True) if not stays]
        self.recorded = True

    @property
    def moves(self) -> bool:
        """Whether the closure draws random numbers, or changes a buffer."""
        return bool(self._moving)

    def rewind(self) -> None:
        for cell in self._moving:
            cell.set(cell.before)

    @contextmanager
    def undone(self) -> Iterator[None]:
        """Leave the state as it was on entering."""
        now = [cell.get() for cell in self._moving]
        yield
        for cell, value in zip(self._moving, now, strict=True):
            cell.set(value)

    def commit(self) -> None:
        for cell in self._moving:
            cell.set(cell.after)

    def roll_back(self) -> None:
        # In reverse, so that of two views of one buffer the earlier snapshot wins.
        for cell in reversed(self._cells.values()):
            cell.set(cell.before)

    def _watch(self, key: object, get: Callable[[], Any], put: Callable[[Any], Any]) -> None:
        if not self.recorded and key not in self._cells:
            self._cells[key] = _Cell(get, put, get())


def seed_globally(seed: int, devices: Iterable[torch.device]) -> None:
    """Seed every generator that a `Replay` for these devices puts back, and no other."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)
    for device in {device for device in devices if device.type != "cpu"}:
        state = torch.Generator(device).manual_seed(seed).get_state()
        torch.get_device_module(device).set_rng_state(state, device=device)


def _metric_state(metric: Any) -> dict[str, Any]:
    """A copy of what a metric of TorchMetrics has gathered: tensors, and lists of them."""
    return {name: _copied(value) for name, value in metric.metric_state.items()}


def _set_metric(metric: nn.Module, state: dict[str, Any]) -> None:
    for name, value in state.items():
        setattr(metric, name, _copied(value))


def _copied(value: Tensor | list[Tensor]) -> Tensor | list[Tensor]:
    return value.detach().clone() if isinstance(value, Tensor) else list(value)


def _same(left: Any, right: Any) -> bool | Tensor:
    if left is right:
        return True
    if isinstance(left, Tensor):
        if (
            not isinstance(right, Tensor)
            or left.shape != right.shape
            or left.device != right.device
        ):
            return False
        return torch.equal(left, right) if left.is_cpu else (left == right).all()
    if isinstance(left, tuple) and isinstance(left[0], str):
        return left[2:] == right[2:] and np.array_equal(left[1], right[1])
    return isinstance(left, tuple) and left == right


def _flag(truth: bool | Tensor) -> Tensor:
    return truth if isinstance(truth, Tensor) else torch.tensor(truth, device="cpu")
