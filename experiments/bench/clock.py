"""A stopwatch that pauses to record the loss and the held-out figure."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field

import torch

from .problem import Problem

# Samples lie this far apart, relatively, which is also the resolution of a speed-up.
_SPACING = 1.04
# Sampling may take about this share of the time again.
_OVERHEAD = 0.15


@dataclass
class Trace:
    times: list[float] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    held_out: list[float] = field(default_factory=list)
    held_out_name: str = ""
    steps: int = 0
    note: str = ""

    @property
    def final_loss(self) -> float:
        return self.losses[-1]

    def speed_up_over(self, peer: "Trace") -> float:
        """The time that the peer took to reach its final loss, over the time that this run took."""
        return peer.time_to_reach(peer.final_loss) / max(self.time_to_reach(peer.final_loss), 1e-9)

    def worst_lag_behind(self, peer: "Trace") -> float:
        """The most that this run took to reach any of the peer's losses, over the peer's time."""
        later = zip(peer.times[1:], peer.losses[1:], strict=True)
        return max(self.time_to_reach(loss) / moment for moment, loss in later)

    def time_to_reach(self, loss: float) -> float:
        pairs = zip(self.times, self.losses, strict=True)
        return next((moment for moment, value in pairs if value <= loss), math.inf)


class Clock:
    def __init__(self, problem: Problem, seconds: float) -> None:
        self._problem, self.seconds = problem, seconds
        self.trace = Trace(held_out_name=problem.held_out_name)
        self._elapsed, self._next = 0.0, 0.0
        # For a peer whose answer is not the point that it trains at.
        self.view: Callable[[], AbstractContextManager[None]] = nullcontext
        self._sample()

    @property
    def fraction(self) -> float:
        """The share of the time that has gone, for a peer's schedule."""
        return min(self._elapsed / self.seconds, 1.0)

    @property
    def remaining(self) -> float:
        return max(self.seconds - self._elapsed, 0.0)

    def start(self) -> None:
        self._resumed = time.perf_counter()

    def tick(self) -> bool:
        """Call after each step. False once the time is up."""
        if not next(self._problem.model.parameters()).is_cpu:
            torch.accelerator.synchronize()
        self._elapsed += time.perf_counter() - self._resumed
        self.trace.steps += 1
        running = self._elapsed < self.seconds
        if running and self._elapsed >= self._next:
            self._sample()
        self.start()
        return running

    def finish(self) -> Trace:
        self._sample()
        return self.trace

    def _sample(self) -> None:
        began, trace = time.perf_counter(), self.trace
        trace.times.append(self._elapsed)
        with self.view():
            trace.losses.append(self._problem.training_loss())
            trace.held_out.append(self._problem.held_out())
        cost = time.perf_counter() - began
        self._next = max(self._elapsed * _SPACING, self._elapsed + cost / _OVERHEAD)
