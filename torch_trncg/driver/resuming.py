"""Let an iteration that a limit cut off go on in the next call, however tight the limits are."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from ..budget import LimitReached
from ..objectives.base import Objective
from ..objectives.product_log import ProductLog
from ..options import Options
from ..report import Status


class Resumption:
    """The log of an iteration that was cut off. It can be worked out again, so it is not saved."""

    def __init__(self) -> None:
        self._log: ProductLog | None = None
        self._options: Options | None = None
        # Whether the last attempt ran out of time before it had anything new to log.
        self._stuck = False

    @contextmanager
    def attempt(self, objective: Objective, options: Options) -> Iterator[None]:
        budget, limits = objective.budget, objective.budget.limits
        if options != self._options or self._log is None:
            limited = min(limits.deadline, limits.hvps, limits.calls) < math.inf
            self._log = ProductLog(budget.memory.stored_vectors) if limited else None
            self._options, self._stuck = options, False
        objective.product_log, known = self._log, 0 if self._log is None else self._log.rewind()
        had_time = budget.distributed or not budget.expired
        budget.ignores_clock = self._stuck and had_time
        try:
            yield
        except LimitReached as limit:
            nothing_new = len(self._log or ()) <= known
            self._stuck = limit.status is Status.MAX_TIME and had_time and nothing_new
            raise
        else:
            self._log, self._stuck = None, False
        finally:
            objective.product_log, budget.ignores_clock = None, False
