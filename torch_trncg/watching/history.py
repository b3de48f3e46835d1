"""A row for each accepted iteration, to look at after a run or during it."""

import csv
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from itertools import chain
from os import PathLike
from typing import Any, overload

from ..report import Report

# This many rows take about 10 MB.
MOST_ROWS = 20_000


@dataclass(frozen=True)
class Row(Report):
    """The report after an iteration, the seconds spent in steps so far, and `validate`'s value."""

    seconds: float
    held_out: float | None = None


class History(Sequence[Row]):
    """A run's rows, for `pandas.DataFrame(history)`. Past `MOST_ROWS` the older half is thinned."""

    def __init__(self) -> None:
        self._rows: list[Row] = []
        self._seconds = self._began = 0.0
        self._is_timing = False

    def __len__(self) -> int:
        return len(self._rows)

    @overload
    def __getitem__(self, index: int) -> Row: ...

    @overload
    def __getitem__(self, index: slice) -> list[Row]: ...

    def __getitem__(self, index: int | slice) -> Row | list[Row]:
        return self._rows[index]

    def __repr__(self) -> str:
        return f"<History of {len(self)} rows>"

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write the rows. A `LeastSquares` adds columns for each term, such as `terms.pde`."""
        rows = [_columns(row) for row in self._rows]
        names = [field.name for field in fields(Row) if field.hash is not False]
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(chain(names, *rows))))
            writer.writeheader()
            writer.writerows(rows)

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """The loss, its terms, the gradient and the held-out value by time. Returns the figure."""
        if not self._rows:
            raise ValueError("The history is empty. Take a step first.")
        try:
            from .history_plot import draw
        except ImportError as error:
            raise ImportError('plot needs matplotlib: pip install "torch-trncg[plot]".') from error
        return draw([vars(row) for row in self._rows], path)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        if self._is_timing:
            yield
            return
        self._began, self._is_timing = time.perf_counter(), True
        try:
            yield
        finally:
            self._is_timing = False
            self._seconds += time.perf_counter() - self._began

    def _add(self, report: Report) -> None:
        if len(rows := self._rows) >= MOST_ROWS:
            rows[: len(rows) // 2] = rows[: len(rows) // 2 : 2]
        rows.append(Row(**vars(report), seconds=self._seconds + time.perf_counter() - self._began))

    def _amend(self, report: Report) -> None:
        """Fill in the last row, once the review of its iteration has given the terms."""
        if (last := self._last(report.iterations)) and last.terms is None:
            self._rows[-1] = replace(last, **vars(report))

    def _note_held_out(self, iterations: int, value: float) -> None:
        """Set the last row's held-out value once: a later run may start from an earlier point."""
        if (last := self._last(iterations)) and last.held_out is None:
            self._rows[-1] = replace(last, held_out=value)

    def _last(self, iterations: int) -> Row | None:
        return self._rows[-1] if self._rows and self._rows[-1].iterations == iterations else None


def _columns(row: Row) -> dict[str, object]:
    columns = dict(vars(row))
    for name in (field.name for field in fields(Row) if field.hash is False):
        columns.update({f"{name}.{term}": v for term, v in (columns.pop(name) or {}).items()})
    return columns
