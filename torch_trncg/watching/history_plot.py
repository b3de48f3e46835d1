"""Draw a history. Only this file needs matplotlib."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from math import nan
from os import PathLike
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

_PANELS = {
    "loss": "loss",
    "terms": "terms",
    "grad_norm": "gradient's norm",
    "held_out": "held-out value",
}


def draw(rows: Sequence[Mapping[str, Any]], path: str | PathLike[str] | None) -> Figure:
    """Draw the panels. Without a path the figure is pyplot's, for `show` and notebooks."""
    panels = [name for name in _PANELS if any(row[name] is not None for row in rows)]
    size = 7, 1 + 2 * len(panels)
    if path is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
    else:
        figure = Figure(figsize=size, layout="constrained")
    models, spans, start = list(dict.fromkeys(row["curvature"] for row in rows)), [], 0.0
    for model, group in groupby(rows, lambda row: row["curvature"]):
        spans.append((model, start, start := max(row["seconds"] for row in group)))
    shades = {}
    for axes, name in zip(figure.subplots(len(panels), sharex=True), panels, strict=True):
        _plot(axes, [row for row in rows if row[name] is not None], name)
        for model, left, right in spans:
            shades[model] = axes.axvspan(
                left, right, color=f"C{models.index(model)}", alpha=0.2, lw=0
            )
    axes.set_xlabel("seconds")
    figure.legend(shades.values(), shades.keys(), loc="outside upper center", ncols=3)
    if path is not None:
        figure.savefig(path)
    return figure


def _plot(axes: Axes, rows: Sequence[Mapping[str, Any]], name: str) -> None:
    times, marker = [row["seconds"] for row in rows], "." if len(rows) < 50 else ""
    if name == "terms":
        for term in dict.fromkeys(term for row in rows for term in row[name]):
            axes.plot(times, [row[name].get(term, nan) for row in rows], marker=marker, label=term)
        axes.legend()
    else:
        axes.plot(times, [row[name] for row in rows], color="black", marker=marker)
    axes.set_ylabel(_PANELS[name])
    if axes.dataLim.y0 >= 0 < axes.dataLim.y1:
        axes.set_yscale("log")
