"""The study's tables, and the performance profiles of Dolan and Moré (2002)."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..store import Store, markdown_table
from .settings import Settings
from .solvers import NEED_HESSIAN
from .worker import run_key

Run = dict[str, Any]
# By solver, then by problem.
Runs = dict[str, dict[str, Run]]

_MEASURES = ("iterations", "gradients", "products")
_LARGEST_RATIO = 10
_PAIRS = (
    ("TR-Newton-CG-explicit", "TR-Newton-CG"),
    ("TR-Newton-CG-explicit (no reg.)", "TR-Newton-CG (no reg.)"),
    ("TR-Newton-CG-explicit (no reg.)", "TR-Newton-CG-explicit"),
    ("TR-Newton-CG (no reg.)", "TR-Newton-CG"),
    ("TR-Newton (no reg.)", "TR-Newton"),
    ("TR-Newton-CG-explicit", "TR-Newton"),
    ("TRACE", "TR-Newton"),
)


def summarise(settings: Settings, problems: dict[str, dict[str, int]]) -> str:
    store, sections, panels = Store(settings.output), [], []
    for pair in settings.tolerances:
        runs = {
            solver: {
                name: store.get(*run_key(settings, name, fields, solver, pair))
                for name, fields in problems.items()
            }
            for solver in settings.solvers
        }
        panels.append((title := f"ε_g = {pair[0]:.3g}, ε_H = {pair[1]:.3g}", runs))
        heading = f"## {title}, on {len(problems)} problems"
        sections += [heading, _outcomes(runs), _comparisons(runs), _unsolved(runs)]
    _draw_profiles(panels, Path(settings.output) / "profiles.png")
    text = "\n\n".join(filter(None, sections))
    (Path(settings.output) / "summary.md").write_text(text + "\n", encoding="utf-8")
    return f"{text}\n\nThe profiles and every run's figures are in {settings.output}."


def profile(costs: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """From solvers × problems, the share that each solves within each ratio of the best cost."""
    solved = np.isfinite(costs)[..., None]
    return (solved & (costs[..., None] <= costs.min(0)[:, None] * ratios)).mean(1)


def _outcomes(runs: Runs) -> str:
    header = ["Solver", "Solved", "Out of time", "Failed", "False claims", "Oracle only at the end"]
    rows = []
    for solver, by_name in runs.items():
        solved = [run for run in by_name.values() if run["solved"]]
        late = sum(not r["solved"] and r["ending"] == "time limit" for r in by_name.values())
        false = sum(
            run["false_certificate"] or (run["ending"] == "success" and not run["solved"])
            for run in by_name.values()
        )
        calls = [run["oracle_calls"] for run in solved if run["oracle_calls"] is not None]
        once = f"{sum(count == 1 for count in calls)} of {len(calls)}"
        rows.append(
            [
                *(solver, f"{len(solved)} ({len(solved) / len(by_name):.0%})"),
                *map(str, (late, len(by_name) - len(solved) - late, false)),
                once if calls and solver not in NEED_HESSIAN else "",
            ]
        )
    return markdown_table(header, rows)


def _comparisons(runs: Runs) -> str:
    """Geometric means of one solver's counts over another's, on the problems that both solve."""
    rows = []
    for first, second in (pair for pair in _PAIRS if set(pair) <= runs.keys()):
        both = [
            (run, runs[second][name])
            for name, run in runs[first].items()
            if run["solved"] and runs[second][name]["solved"]
        ]
        means = []
        for measure in _MEASURES:
            logs = [math.log(a[measure] / b[measure]) for a, b in both if a[measure] * b[measure]]
            means.append(f"{math.exp(np.mean(logs)):.2f}" if logs else "")
        rows.append([first, second, *means])
    return markdown_table(["Counts of", "over those of", *_MEASURES], rows) if rows else ""


def _unsolved(runs: Runs) -> str:
    endings: dict[tuple[str, str], list[str]] = defaultdict(list)
    for solver, by_name in runs.items():
        for name, run in by_name.items():
            if not run["solved"]:
                endings[name, run["ending"]].append(solver)
    rows = [[*key, ", ".join(solvers)] for key, solvers in sorted(endings.items())]
    return markdown_table(["Unsolved", "Ending", "Solvers"], rows)


def _draw_profiles(panels: list[tuple[str, Runs]], path: Path) -> None:
    figure = Figure(figsize=(12, 3.3 * len(panels) + 0.9), layout="constrained")
    grid = figure.subplots(len(panels), len(_MEASURES), squeeze=False, sharey=True)
    ratios = np.geomspace(1, _LARGEST_RATIO, 200)
    for row, (title, runs) in zip(grid, panels, strict=True):
        for axes, measure in zip(row, _MEASURES, strict=True):
            solvers = [s for s in runs if measure != "products" or s not in NEED_HESSIAN]
            costs = [
                [max(run[measure], 1) if run["solved"] else math.inf for run in runs[s].values()]
                for s in solvers
            ]
            for solver, shares in zip(solvers, profile(np.array(costs), ratios), strict=True):
                style = ":" if solver.startswith("trust") else "--" if "reg" in solver else "-"
                colour = "k" if solver == "auto" else f"C{list(runs).index(solver)}"
                axes.plot(ratios, shares, style, color=colour, label=solver)
            axes.set(title=f"{measure}; {title}", xlabel="ratio to the best", ylim=(0, 1))
            axes.grid(alpha=0.25)
        row[0].set_ylabel("share of problems solved")
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, fontsize=9)
    figure.savefig(path, dpi=90)
