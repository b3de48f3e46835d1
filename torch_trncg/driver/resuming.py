"""Let an iteration that a limit cut off go on in the next call, however tight the limits are."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from ..journal import Journal
from ..meter import LimitReached
from ..objectives.base import Objective
from ..options import Options
from ..report import Status


class Resumption:
    """Holds only what could be worked out again, so none of this is saved."""

    def __init__(self) -> None:
        self._journal: Journal | None = None
        self._options: Options | None = None
        # Whether the last attempt ran out of time before it had anything new to keep.
        self._stuck = False

    @contextmanager
    def attempt(self, objective: Objective, options: Options) -> Iterator[None]:
        meter = objective.meter
        ceiling = objective.call_ceiling if objective.uses_differences else math.inf
        if options != self._options or self._journal is None:
            limited = min(meter.deadline, meter.hvp_ceiling, ceiling) < math.inf
            self._journal = Journal(options.memory_limit // 4) if limited else None
            self._options, self._stuck = options, False
        objective.journal, known = self._journal, len(self._journal or ())
        had_time = meter.shared or not meter.expired
        meter.excused = self._stuck and had_time
        try:
            yield
        except LimitReached as limit:
            fruitless = len(self._journal or ()) == known
            self._stuck = limit.status is Status.MAX_TIME and had_time and fruitless
            raise
        else:
            self._journal, self._stuck = None, False
        finally:
            objective.journal, meter.excused = None, False
