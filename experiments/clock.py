"""A stopwatch that pauses to record the error on unseen data."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field

import torch

from .problems.problem import Problem

# Readings lie this far apart, relatively, which is also the resolution of a speed-up.
_SPACING = 1.04
# They may take about this share of the time again.
_OVERHEAD = 0.1


@dataclass
class Trace:
    times: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    # Whether the run ended as SUSPECT, and the bytes that its own process took, if it had one.
    is_suspect: bool = False
    peak: int = 0

    @property
    def least(self) -> float:
        """What a user who watches the error would keep."""
        return min(math.inf, *self.errors)

    def speed_up_over(self, peer: "Trace") -> float:
        """The time that the peer took to reach its least error, over this run's time to it."""
        return peer.time_to_reach(peer.least) / max(self.time_to_reach(peer.least), 1e-9)

    def time_to_reach(self, error: float) -> float:
        pairs = zip(self.times, self.errors, strict=True)
        return next((moment for moment, value in pairs if value <= error), math.inf)


class Clock:
    """On one thread of a CPU it counts the process's own time, which other jobs disturb less."""

    def __init__(self, problem: Problem, seconds: float, target: float = 0.0) -> None:
        self._error, self._seconds, self._target = problem.error, seconds, target
        self._is_cpu = next(problem.model.parameters()).is_cpu
        is_serial = self._is_cpu and torch.get_num_threads() == 1
        self._now = time.process_time if is_serial else time.perf_counter
        self.trace, self._elapsed, self._next = Trace(), 0.0, 0.0
        # For a peer whose answer is not the point that it trains at.
        self.view: Callable[[], AbstractContextManager[None]] = nullcontext
        self._read()

    @property
    def fraction(self) -> float:
        """The share of the time that has gone, for a peer's schedule."""
        return min(self._elapsed / self._seconds, 1.0)

    def start(self) -> None:
        self._resumed = self._now()

    def tick(self) -> bool:
        """Call after each step. False once the time is up or the target is reached."""
        if not self._is_cpu:
            torch.accelerator.synchronize()
        self._elapsed += self._now() - self._resumed
        if self._next <= self._elapsed < self._seconds:
            self._read()
        self.start()
        return self._elapsed < self._seconds and self.trace.least > self._target

    def finish(self) -> Trace:
        self._read()
        return self.trace

    def _read(self) -> None:
        began = self._now()
        with self.view():
            self.trace.errors.append(self._error())
        self.trace.times.append(self._elapsed)
        self._next = self._elapsed + max(
            self._elapsed * (_SPACING - 1), (self._now() - began) / _OVERHEAD
        )
