"""The benchmark's tables and plots."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from statistics import geometric_mean, median

from ..clock import Trace
from ..store import markdown_table
from .plots import draw_races
from .race import Results, ranking
from .settings import Settings, Workload, family_of


def summarise(settings: Settings, results: Mapping[str, Results]) -> str:
    folder = Path(settings.output)
    draw_races({name: {**r.ours, **r.finals} for name, r in results.items()}, folder / "races.png")
    header = ["Workload", "s", "Optimizer", "Least error", "Last", "Our speed-up", "Notes"]
    rows = [
        [name, f"{settings.workloads[name].seconds:g}", *row]
        for name, result in results.items()
        for row in _rows(result, settings.workloads[name])
    ]
    text = markdown_table(header, rows)
    if len(settings.usual) == 1 and len(results) > 1:
        text += "\n\n" + ratio_table(results, *settings.usual)
    (folder / "summary.md").write_text(text + "\n", "utf-8")
    return f"{text}\n\nThe plot and every run's figures are in {folder}."


def ratio_table(results: Mapping[str, Results], usual: str) -> str:
    """Each family's least error over the usual peer's on the same seed, at their best settings."""
    rows, columns = [], {}
    for name, result in results.items():
        first_seeds = {peer: [result.finalists[peer]] for peer in ranking(result.finalists)}
        best: dict[str, list[Trace]] = {}
        for setting, traces in (*result.ours.items(), *result.finals.items(), *first_seeds.items()):
            best.setdefault(family_of(setting), traces)
        theirs = [trace.least for trace in best.pop(usual)]
        for family, traces in best.items():
            ratio = median(own.least / other for own, other in zip(traces, theirs, strict=False))
            columns.setdefault(family, {})[name] = ratio
        rows.append([name, figure(median(theirs))])
    rows.append(["Geometric mean", ""])
    for ratios in columns.values():
        ratios[rows[-1][0]] = geometric_mean(ratios.values())
        for row in rows:
            row.append(figure(ratios[row[0]]) if row[0] in ratios else "")
    return markdown_table(["Workload", usual, *columns], rows)


def speed_up(ours: Sequence[Trace], theirs: Sequence[Trace]) -> str:
    ratios = [mine.speed_up_over(other) for mine, other in zip(ours, theirs, strict=True)]
    return _spread(ratios, lambda ratio: f"{ratio:.1f}" if ratio else "<1")


def figure(value: float) -> str:
    return f"{value:.3g}" if 0.01 <= value < 1000 else f"{value:.1e}"


def _spread(values: list[float], show: Callable[[float], str] = figure) -> str:
    ends = f" ({show(min(values))} to {show(max(values))})"
    return show(median(values)) + ends * (len(values) > 1)


def _rows(result: Results, workload: Workload) -> Iterator[list[str]]:
    """The speed-up is our first optimizer's over a peer, or our second's over the first."""
    first = next(iter(result.ours.values()))
    others = {
        peer: [trace] for peer, trace in result.finalists.items() if peer not in result.finals
    }
    for setting, traces in (result.ours | result.finals | others).items():
        errors = _spread([t.least for t in traces]), figure(median(t.errors[-1] for t in traces))
        sides = (traces, first) if setting in result.ours else (first[: len(traces)], traces)
        ratio = "" if traces is first else speed_up(*sides)
        yield [setting, *errors, ratio, "; ".join(_notes(traces, workload.target))]


def _notes(traces: Sequence[Trace], target: float) -> Iterator[str]:
    if target:
        times = [trace.time_to_reach(target) for trace in traces if trace.least <= target]
        took = f", in {median(times):.1f} s" if times else ""
        yield f"{len(times)} of {len(traces)} reach {target:g}{took}"
    if suspects := sum(trace.is_suspect for trace in traces):
        yield f"{suspects} end SUSPECT"
    if peak := max(trace.peak for trace in traces):
        yield f"{peak / 1e9:.1f} GB"
