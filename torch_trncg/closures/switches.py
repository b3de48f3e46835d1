"""PyTorch's process-wide switches, held for the length of a step and then put back.

Steps in several threads may overlap. The first to need a switch sets it, and the last restores it.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from ..graph.nodes import ignored_warning


class Switch:
    def __init__(self, setting: Callable[[], AbstractContextManager[object]]) -> None:
        self._setting, self._holders = setting, 0
        self._lock, self._undo = threading.Lock(), ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._undo.enter_context(self._setting())
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._undo.close()


def override(stack: ExitStack, owner: object, name: str, value: object) -> None:
    stack.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


@contextmanager
def _eager() -> Iterator[None]:
    """Run compiled code eagerly, since compiled graphs have no second derivatives."""
    # Our forward hook changes nothing, so it does no harm that a compiled wrapper fires it twice.
    with (
        ignored_warning(r"Using `torch\.compile\(module\)` when there"),
        torch.compiler.set_stance("force_eager"),
    ):
        yield


@contextmanager
def _full_precision() -> Iterator[None]:
    """Turn off TF32, which keeps three digits, in both of PyTorch's sets of flags."""
    backends = torch.backends
    paths = [(backends.cuda, "matmul"), (backends.cudnn, "conv"), (backends.cudnn, "rnn")]
    paths += [(backends.mkldnn, name) for name in ("matmul", "conv", "rnn")]
    owners = [getattr(backend, name, None) for backend, name in paths]
    flags: list[Any] = owners if hasattr(backends, "fp32_precision") else []
    before = [flag.fp32_precision for flag in flags]
    try:
        with ExitStack() as stack:
            # The older flags refuse to be read once the newer ones have been set apart from them.
            with suppress(RuntimeError):
                if (precision := torch.get_float32_matmul_precision()) != "highest":
                    stack.callback(torch.set_float32_matmul_precision, precision)
                    torch.set_float32_matmul_precision("highest")
            with suppress(RuntimeError):
                if backends.cudnn.allow_tf32:
                    override(stack, backends.cudnn, "allow_tf32", False)
            for flag in flags:
                if flag.fp32_precision not in ("ieee", "none"):
                    flag.fp32_precision = "ieee"
            yield
    finally:
        for flag, value in zip(flags, before, strict=True):
            if flag.fp32_precision != value:
                flag.fp32_precision = value


@contextmanager
def _plain_cells() -> Iterator[None]:
    with ExitStack() as stack:
        override(stack, torch.backends.cudnn, "enabled", False)
        # oneDNN's kernels hide their weights' uses, and so hide the layers from us.
        override(stack, torch.backends.mkldnn, "enabled", False)
        yield


_EAGER, _FULL_PRECISION = Switch(_eager), Switch(_full_precision)
PLAIN_CELLS = Switch(_plain_cells)
PLAIN_ATTENTION = Switch(lambda: sdpa_kernel(SDPBackend.MATH))


def eager() -> AbstractContextManager[None]:
    # Importing the compiler takes seconds, and without it nothing is compiled.
    return _EAGER if "torch._dynamo" in sys.modules else nullcontext()


def hold_for_a_step(stack: ExitStack) -> None:
    stack.enter_context(eager())
    stack.enter_context(_FULL_PRECISION)
    # Each thread numbers its nodes on its own, and a device's thread would build u_x out of order.
    stack.enter_context(torch.autograd.set_multithreading_enabled(False))
