"""The three jobs in about a minute: the swap, mini-batches, and a hard equation."""

from dataclasses import dataclass
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .bench.optimizers import lbfgs, terms
from .bench.plots import draw_race
from .bench.race import timed_run
from .clock import Clock
from .config import from_command_line, require_positive
from .problems import build

_SWAP = {"torch_trncg.compat.LBFGS": "compat", "torch.optim.LBFGS": "lbfgs"}
_BATCHES = {"TRNCG": "loop", "Adam, with a tuned rate": "adam:3e-2"}


@dataclass(frozen=True)
class Settings:
    plot: str
    # For each of the six runs.
    seconds: float

    def __post_init__(self) -> None:
        require_positive(self, "seconds")


def race(axes: Axes, title: str, workload: str, sides: dict[str, str], seconds: float) -> str:
    runs = {label: [timed_run(workload, own, 0, seconds)] for label, own in sides.items()}
    draw_race(axes, title, runs)
    errors = (f"{label} {traces[0].errors[-1]:.1e}" for label, traces in runs.items())
    return f"{title}. Errors on unseen data: {'; '.join(errors)}"


def hard_equation(axes: Axes, seconds: float) -> str:
    """Logistic growth from 0.001. A network that stays near zero has almost no residual."""
    t, errors = torch.linspace(0, 12, 200, dtype=torch.float64), []
    for label, train, colour in (("TRNCG", terms, "#d1342f"), ("L-BFGS", lbfgs, "#1f5fa8")):
        problem = build("logistic", 0, device=torch.device("cpu"))
        train(problem, Clock(problem, seconds, 1e-5), "plain")
        axes.plot(t, problem.model(t[:, None] / 6 - 1).detach(), colour, label=label)
        errors.append(f"{label} {problem.error():.1e}")
    axes.plot(t, 1 / (1 + 999 * (-t).exp()), "k:", label="the true solution")
    axes.set(title="Find the right solution", xlabel="t", ylabel="u, where u′ = u(1 − u)")
    axes.legend(fontsize=9)
    return f"Find the right solution. Errors on unseen data: {'; '.join(errors)}"


def show(settings: Settings) -> None:
    figure = Figure(figsize=(11.5, 3.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    print(race(left, "Replace LBFGS", "poisson", _SWAP, settings.seconds), flush=True)
    print(race(middle, "Train in mini-batches", "fno", _BATCHES, settings.seconds), flush=True)
    print(hard_equation(right, settings.seconds))
    Path(settings.plot).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(settings.plot, dpi=100)
    print(f"The picture is in {settings.plot}.")


if __name__ == "__main__":
    show(from_command_line(Settings, "configs/demo.toml", __doc__))
