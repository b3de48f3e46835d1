"""About a minute: TRNCG beside L-BFGS on three problems, and an escape from a saddle."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn

from torch_trncg import TRNCG

from .bench.race import LBFGS, OURS, timed_run
from .bench.stopping import SPLIT, stopped_run
from .bench.workloads import WORKLOADS
from .config import from_command_line, require_known, require_positive
from .plots import draw_races
from .store import markdown_table


@dataclass(frozen=True)
class Settings:
    plot: str
    workloads: list[str]
    # These can overfit, so each optimizer stops once a validation loss has stopped falling.
    validated: list[str]
    # For each optimizer on each workload.
    seconds: float

    def __post_init__(self) -> None:
        require_known("workload", self.workloads, WORKLOADS)
        require_known("validated workload", self.validated, SPLIT)
        require_positive(self, "seconds")


def race(settings: Settings) -> str:
    races, rows = {}, []
    for name in settings.workloads:
        print(f"{name}: {settings.seconds:g} s for each optimizer, on one thread", flush=True)
        theirs, ours = (timed_run(name, who, 0, settings.seconds) for who in (LBFGS, OURS))
        races[name] = {OURS: [ours], LBFGS: [theirs]}
        for who, trace, speed_up in (
            ("L-BFGS", theirs, 1.0),
            ("TRNCG", ours, ours.speed_up_over(theirs)),
        ):
            held_out = f"{trace.held_out_name} {trace.held_out[-1]:.3g}"
            sooner = f"{speed_up:.1f}x" if speed_up else "never"
            rows.append([name, who, f"{trace.final_loss:.2e}", held_out, sooner, trace.note])
    Path(settings.plot).parent.mkdir(parents=True, exist_ok=True)
    draw_races(races, Path(settings.plot), held_out=False)
    header = ["Problem", "Optimizer", "Loss", "Held out", "Speed to L-BFGS's loss", "Curvature"]
    return markdown_table(header, rows)


def stop_in_time(settings: Settings) -> str:
    rows = []
    for name in settings.validated:
        print(f"{name}: each optimizer stops where the validation loss is least", flush=True)
        for label, who in (("L-BFGS", LBFGS), ("TRNCG", OURS)):
            ending = stopped_run(name, who, 0, 2 * settings.seconds)
            rows.append([name, label, f"{ending.held_out:.3g}", f"{ending.seconds:.1f}"])
    return markdown_table(["Problem", "Optimizer", "On the test data", "Seconds to stop"], rows)


def saddle() -> str:
    """With every weight at zero the gradient is zero too, so a first-order method cannot move."""
    x = torch.linspace(-1, 1, 65, dtype=torch.float64)[:, None]
    model = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1)).double()
    for parameter in model.parameters():
        nn.init.zeros_(parameter)

    def closure() -> torch.Tensor:
        model.zero_grad()
        loss = ((model(x) - torch.sin(2 * x)) ** 2).mean()
        loss.backward()
        return loss

    lbfgs, start = torch.optim.LBFGS(model.parameters()), closure().item()
    for _ in range(100):
        lbfgs.step(closure)
    stuck = closure().item()
    report = TRNCG(model.parameters(), grad_tol=1e-7).run(closure)
    return (
        f"A saddle: a 1-16-1 network with all weights zero has a loss of {start:.4f} on sin 2x.\n"
        f"After 100 steps of L-BFGS it is {stuck:.4f}. "
        f"TRNCG, with grad_tol=1e-7, reports:\n\n{report}"
    )


def main() -> None:
    settings = from_command_line(Settings, "configs/demo.toml", __doc__)
    table = f"{race(settings)}\n\n{stop_in_time(settings)}"
    print(f"\n{saddle()}\n\n{table}\n\nThe plot is in {settings.plot}.")


if __name__ == "__main__":
    main()
