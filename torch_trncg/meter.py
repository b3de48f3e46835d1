"""Counts of work done, and the limits that cut it short."""

import math
import time
from dataclasses import dataclass

from .report import Status


@dataclass
class Counts:
    iterations: int = 0
    closure_evals: int = 0
    grad_evals: int = 0
    hvps: int = 0
    oracle_calls: int = 0


class LimitReached(Exception):
    """Unwinds an inner loop when a run's time or products are spent. Users never see it."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


@dataclass
class Meter:
    """Adds to the counts, and raises `LimitReached` at the first work past a limit."""

    counts: Counts
    deadline: float = math.inf
    hvp_ceiling: float = math.inf
    # Ranks' clocks differ, so a distributed objective reads this one and the ranks stop together.
    shared: bool = False
    # Whether the clock is ignored until one more product is made, so that every run can advance.
    excused: bool = False

    @property
    def expired(self) -> bool:
        return not self.excused and time.perf_counter() >= self.deadline

    def check_time(self) -> None:
        if self.expired and not self.shared:
            raise LimitReached(Status.MAX_TIME)

    def spend_product(self) -> None:
        self.check_time()
        if self.counts.hvps >= self.hvp_ceiling:
            raise LimitReached(Status.MAX_HVPS)
        self.counts.hvps += 1
