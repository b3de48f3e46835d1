"""The benchmark's tables and plots."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median

from ..plots import draw_races
from ..store import markdown_table
from .clock import Trace
from .race import OURS, Results
from .settings import Settings, family_of

_COLUMNS_A_PLOT = 4


def summarise(settings: Settings, results: Mapping[str, Results]) -> str:
    folder, names = Path(settings.output), list(results)
    for start in range(0, len(names), _COLUMNS_A_PLOT):
        chosen = {name: results[name].finals for name in names[start : start + _COLUMNS_A_PLOT]}
        draw_races(chosen, folder / f"races-{start // _COLUMNS_A_PLOT + 1}.png")
    first = {name: results[name].finals for name in names[:3]}
    draw_races(first, folder / "headline.png", held_out=False)

    best = {name: result.best_peer for name, result in results.items()}
    usual = {name: r.usual_peer for name, r in results.items() if r.usual_peer != r.best_peer}
    sections = {"Against the best peer": _against(settings, results, best)}
    if usual:
        sections["Against the usual peer, where that is another"] = _against(
            settings, results, usual
        )
    lags = [[name, _worst_lag(r)] for name, r in results.items()]
    sections["The start: our time to each of the usual peer's losses, over its own"] = (
        markdown_table(["Workload", "At the worst"], lags)
    )
    if any(result.heats for result in results.values()):
        sections["Heats: the loss of each peer's best setting"] = _heats(results)
    text = "\n\n".join(f"## {title}\n\n{table}" for title, table in sections.items())
    (folder / "summary.md").write_text(text + "\n", encoding="utf-8")
    return f"{text}\n\nThe plots and every run's figures are in {folder}."


def _against(settings: Settings, results: Mapping[str, Results], peers: Mapping[str, str]) -> str:
    header = ["Workload", "s", "Peer", "Its loss", "Ours", "Held out", "Its", "Ours", "Speed-up"]
    rows = []
    for name, peer in peers.items():
        theirs, ours = results[name].finals[peer], results[name].finals[OURS]
        rows.append(
            [
                *(name, f"{settings.workloads[name].seconds:g}", peer),
                *(_figure(median(t.final_loss for t in traces)) for traces in (theirs, ours)),
                *(ours[0].held_out_name, _held_out(theirs), _held_out(ours)),
                _speed_up(ours, theirs),
            ]
        )
    return markdown_table(header, rows)


def _heats(results: Mapping[str, Results]) -> str:
    families = list(dict.fromkeys(family_of(p) for r in results.values() for p in r.heats))
    rows = []
    for name, result in results.items():
        losses: dict[str, str] = {}
        for peer in result.ranking:
            losses.setdefault(family_of(peer), _figure(result.heats[peer].final_loss))
        rows.append([name, *(losses.get(family, "") for family in families)])
    names = ["newton-cg" if family == OURS else family for family in families]
    return markdown_table(["Workload", *names], rows)


def _speed_up(ours: Sequence[Trace], theirs: Sequence[Trace]) -> str:
    ratios = [mine.speed_up_over(other) for mine, other in zip(ours, theirs, strict=True)]
    middle, least, most = (
        f"{ratio:.1f}" if ratio else "<1" for ratio in (median(ratios), min(ratios), max(ratios))
    )
    return f"{middle} ({least} to {most})" if len(ratios) > 1 else middle


def _worst_lag(result: Results) -> str:
    pairs = zip(result.finals[OURS], result.finals[result.usual_peer], strict=True)
    return f"{median(ours.worst_lag_behind(theirs) for ours, theirs in pairs):.1f}"


def _held_out(traces: Sequence[Trace]) -> str:
    value = median(trace.held_out[-1] for trace in traces)
    return f"{value:.1%}" if traces[0].held_out_name == "accuracy" else _figure(value)


def _figure(value: float) -> str:
    return f"{value:.3g}" if 0.01 <= value < 1000 else f"{value:.1e}"
