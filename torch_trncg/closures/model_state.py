"""The state that a step changes around the closure, and its restoration afterwards."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from types import TracebackType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from ..bounds.box import Box
from .gradient import Gradient
from .parameters import Parameters
from .replay import Replay
from .statistics import BatchNorm
from .switches import PLAIN_ATTENTION, PLAIN_CELLS, hold_for_a_step, override
from .unfused import replacements


class ModelState:
    """A context for one step. It ends at the last point kept, or else changes nothing."""

    def __init__(
        self,
        parameters: Parameters,
        sign: float = 1.0,
        box: Box | None = None,
        *,
        follows_grad: bool = False,
    ) -> None:
        self.parameters, self.box = parameters, box
        # What is minimised is the user's loss times this.
        self.sign = sign
        # Whether to train on a gradient that has no graph to read, as LBFGS does.
        self.follows_grad = follows_grad
        # Whether layers are written out in operations that have second derivatives.
        self.unfused = False
        # Whether the closure may change the parameters itself, as a clamp does.
        self.written = False
        self.normalisations: dict[BatchNorm, None] = {}
        self._recurrent = self._is_recording = False
        # Whether some recurrent layer has a fused kernel on this device.
        self.has_fused_cells = False
        self._found = parameters.read()
        self.start = box.project(self._found) if box else self._found
        self.replay = Replay(parameters.devices)
        self.replacements = replacements(parameters.home)
        self._thread = threading.get_ident()
        self.replicated: DistributedDataParallel | None = None
        self._grads = parameters.grads()
        self._kept: tuple[Tensor, Gradient] | None = None
        self._switches, self._unfusing = ExitStack(), ExitStack()
        kind = parameters.home.type
        autocast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        self._autocast = (kind, torch.get_autocast_dtype(kind)) if autocast else None

    def __enter__(self) -> "ModelState":
        with ExitStack() as switches:
            switches.callback(self.unfuse, False)
            hold_for_a_step(switches)
            if self._autocast:
                switches.enter_context(torch.autocast(*self._autocast, enabled=False))
            self._switches = switches.pop_all()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        with self._switches:
            try:
                self._restore()
            except KeyboardInterrupt:
                # Ctrl-C must not leave half of the parameters at a trial point.
                self._restore()
                raise

    def unfuse(self, wanted: bool) -> None:
        """Turn fused attention and recurrent kernels off or on. They lack second derivatives."""
        if wanted == self.unfused:
            return
        self.unfused = wanted
        if not wanted:
            self._unfusing.close()
            return
        self._unfusing.enter_context(PLAIN_ATTENTION)
        if self._recurrent:
            self._unfusing.enter_context(PLAIN_CELLS)

    def users_autocast(self) -> AbstractContextManager[object]:
        """The autocast around `step`, which is meant for the closure and not for our algebra."""
        return torch.autocast(*self._autocast) if self._autocast else nullcontext()

    def keep(self, x: Tensor, gradient: Gradient) -> None:
        self._kept = x, gradient

    def discard(self) -> None:
        self._kept = None

    def watching_modules(self) -> AbstractContextManager[object]:
        """Note the state of each module that runs, so that it can be put back."""
        return register_module_forward_pre_hook(self._on_module)

    @contextmanager
    def first_evaluation(self) -> Iterator[None]:
        """Record what the closure's first call changes. A nested or later use does nothing."""
        if self.replay.recorded or self._is_recording:
            yield
            return
        self._is_recording = True
        try:
            with self.watching_modules():
                yield
        finally:
            self._is_recording = False
        self.replay.finish_recording()

    def _restore(self) -> None:
        if self._kept is None:
            self.parameters.load(self._found)
            self.parameters.set_grads(self._grads)
            self.replay.roll_back()
        else:
            self.parameters.load(self._kept[0])
            self.parameters.leave_gradient(self._kept[1].times(self.sign))
            self.replay.commit()

    def _on_module(self, module: nn.Module, _: Any) -> None:
        if threading.get_ident() != self._thread:
            return
        self.replay.watch_module(module)
        if isinstance(module, BatchNorm):
            self.normalisations[module] = None
        elif isinstance(module, nn.RNNBase):
            on_cpu = isinstance(module, nn.LSTM) and self.parameters.dtype == torch.float32
            self.has_fused_cells |= on_cpu or self.parameters.home.type == "cuda"
            if self.unfused and not self._recurrent:
                self._unfusing.enter_context(PLAIN_CELLS)
            self._recurrent = True
        elif isinstance(module, DistributedDataParallel):
            # The distributed objective does all of the communication, so that it can survive a
            # rank that fails. DDP must do none: no gradient buckets, and no broadcast of buffers.
            self.replicated = self.replicated or module
            for name in (
                "require_backward_grad_sync",
                "require_forward_param_sync",
                "static_graph",
            ):
                override(self._switches, module, name, False)
