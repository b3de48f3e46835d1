"""The loop behind `run` and `minimize`: limits, the callback and the progress bar."""

import math
import time
from collections.abc import Callable
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from ..budget import Counts, LimitReached, Limits
from ..objectives.point import Point
from ..options import real_number, whole_number
from ..report import Report, Status
from .solver import Solver
from .state import Iterate
from .termination import StoppingRule
from .validation import Validation

Callback = Callable[[Report], object]


def limits_from_now(counts: Counts, max_time: float | None, max_hvps: int | None) -> Limits:
    seconds = math.inf
    if max_time is not None:
        seconds = real_number("max_time", max_time, lambda v: v >= 0, "at least 0, or None")
    products = math.inf if max_hvps is None else whole_number("max_hvps", max_hvps, 0)
    return Limits(time.perf_counter() + seconds, counts.hvps + products)


def check_callback(callback: Callback | None) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the report; got {callback!r}.")


def drive(
    solver: Solver,
    iterate: Callable[[], object],
    max_iter: int,
    progress: bool | None,
    callback: Callback | None,
) -> Report:
    """Iterate until the run is done or a limit is reached. `progress=None` shows on a terminal."""
    check_callback(callback)
    hidden = None if progress is None else not progress
    reason = Status.MAX_ITER
    with tqdm(desc="TRNCG", unit=" steps", disable=hidden, leave=False) as bar:
        for _ in range(whole_number("max_iter", max_iter, 0)):
            try:
                iterate()
            except LimitReached as limit:
                reason = limit.status
                break
            report = solver.report()
            phase = ", pseudo-time" if report.inertias else ""
            text = f"loss {report.loss:.4e}, gradient {report.grad_norm:.1e}{phase}"
            bar.set_postfix_str(text, refresh=False)
            bar.update()
            stop = callback is not None and callback(report)
            if stop or solver.done:
                reason = Status.STOPPED
                break
    if not solver.done:
        solver.stop(reason)
    return solver.report()


class FunctionRun:
    """The run of `minimize` and `scipy_method`, on a function that does not change."""

    def __init__(
        self,
        solver: Solver,
        max_iter: int,
        max_time: float | None,
        max_hvps: int | None,
        progress: bool | None,
        validate: Callable[[Any], object] | None,
    ) -> None:
        if validate is not None and not callable(validate):
            raise TypeError(f"validate must be a function of x; got {validate!r}.")
        self._solver, self._max_iter, self._progress = solver, max_iter, progress
        self._limits = limits_from_now(solver.state.counts, max_time, max_hvps)
        self._validate = validate

    def to_the_end(
        self, point: Point, callback: Callback | None, as_given: Callable[[Tensor], Any]
    ) -> Iterate:
        """Iterate from this point until the run ends, and return the last iterate."""
        solver, validate = self._solver, self._validate
        watch = validate and Validation(lambda: validate(as_given(point.x)), solver)

        def iterate() -> None:
            nonlocal point
            if not solver.done:
                point = solver.iterate(point, StoppingRule())

        def stops(report: Report) -> bool:
            ran_out = bool(watch and watch.observe())
            return bool(callback and callback(report)) or ran_out

        check_callback(callback)
        point.objective.budget.limits = self._limits
        if watch:
            watch.observe()
        drive(solver, iterate, self._max_iter, self._progress, stops)
        if watch:
            watch.finish()
        assert solver.state.current is not None
        return solver.state.current
