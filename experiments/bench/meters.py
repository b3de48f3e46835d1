"""Time and peak memory of a call. Memory is read from /proc, so it needs Linux."""

import ctypes
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_trncg.driver.session import Session
from torch_trncg.driver.solver import Solver
from torch_trncg.objectives.point import Point
from torch_trncg.options import Options

_M_MMAP_THRESHOLD = -3


def best_seconds(*calls: Callable[[], object], repeats: int) -> list[float]:
    """The least time of each. They take turns, so that a slow spell hits all of them."""
    best = [float("inf")] * len(calls)
    for _ in range(repeats):
        for number, call in enumerate(calls):
            began = time.perf_counter()
            call()
            best[number] = min(best[number], time.perf_counter() - began)
    return best


def peak_megabytes(call: Callable[[], object]) -> float:
    """How far the resident set rises. This slows later allocations, so take times first."""
    libc = ctypes.CDLL(None)
    # Give freed arrays back to the system at once, so that the resident set is what is in use.
    libc.mallopt(_M_MMAP_THRESHOLD, 2**16)
    libc.malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    call()
    return (_status("VmHWM") - before) / 1024


@contextmanager
def current_point(
    closure: Callable[[], Tensor], parameters: Iterable[Tensor], **options: Any
) -> Iterator[Point]:
    """The point that a step would start from, with the package's view of its derivatives."""
    solver = Solver(Options(**options))
    session = Session(list(parameters), solver.options.memory_limit)
    with session.entered(solver, closure, None) as (point, _):
        yield point


def _status(name: str) -> int:
    return int(Path("/proc/self/status").read_text().partition(f"{name}:")[2].split()[0])
