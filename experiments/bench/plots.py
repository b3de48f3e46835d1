"""The error on unseen data against time."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..clock import Trace

_COLUMNS = 4
_COLOURS = "#d1342f", "#1f5fa8", "#2b8c5a", "#8a6bb1", "#e8862a", "#8c8c8c"


def draw_races(races: Mapping[str, Mapping[str, Sequence[Trace]]], path: Path) -> None:
    columns, rows = min(len(races), _COLUMNS), -(-len(races) // _COLUMNS)
    figure = Figure(figsize=(3.6 * columns, 3 * rows), layout="constrained")
    for number, (workload, runs) in enumerate(races.items(), 1):
        draw_race(figure.add_subplot(rows, columns, number), workload, runs)
    figure.savefig(path, dpi=100)


def draw_race(axes: Axes, title: str, runs: Mapping[str, Sequence[Trace]]) -> None:
    """A line for each seed of each optimizer."""
    for (setting, traces), colour in zip(runs.items(), _COLOURS, strict=False):
        for number, trace in enumerate(traces):
            axes.semilogy(trace.times, trace.errors, colour, label=None if number else setting)
    axes.set(title=title, xlabel="seconds", ylabel="error on unseen data")
    axes.legend(fontsize=9)
    axes.grid(alpha=0.25)
