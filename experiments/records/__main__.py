"""Train each record's example until its error is below the target, or the time is up."""

from dataclasses import asdict, dataclass
from statistics import median

import torch
from tqdm import tqdm

from ..bench.clock import Clock, Trace
from ..bench.optimizers import trncg
from ..bench.problem import Problem
from ..config import ConfigError, from_command_line, require_known, require_positive
from ..store import Store, markdown_table
from . import allen_cahn, burgers, helmholtz, poisson, wave

RECORDS = {
    "burgers-record": burgers.problem,
    "helmholtz-record": helmholtz.problem,
    "allen-cahn": allen_cahn.problem,
    "wave-5": wave.problem,
    "poisson-5d": poisson.problem,
}


@dataclass(frozen=True)
class Settings:
    output: str
    seeds: list[int]
    # The most for one run.
    seconds: float
    # For each record, the error at which its run ends.
    targets: dict[str, float]
    threads: int = 1

    def __post_init__(self) -> None:
        require_known("record", self.targets, RECORDS)
        require_positive(self, "seconds", "threads")
        if not self.seeds:
            raise ConfigError("seeds must hold at least one seed.")


class _ClockWithTarget(Clock):
    def __init__(self, problem: Problem, seconds: float, target: float) -> None:
        super().__init__(problem, seconds)
        self._target = target

    def tick(self) -> bool:
        return super().tick() and not self.trace.held_out[-1] < self._target


def chase(name: str, seed: int, seconds: float, target: float, threads: int) -> Trace:
    torch.set_num_threads(threads)
    torch.manual_seed(seed)
    problem = RECORDS[name]()
    trncg(problem, clock := _ClockWithTarget(problem, seconds, target), "")
    return clock.finish()


def main() -> None:
    settings = from_command_line(Settings, "configs/records.toml", __doc__)
    store, rows = Store(settings.output), []
    keys = [
        (name, seed, settings.seconds, target, settings.threads)
        for seed in settings.seeds
        for name, target in settings.targets.items()
    ]
    for key in tqdm([key for key in keys if store.get(*key) is None], unit="run"):
        store.put(asdict(chase(*key)), *key)
    for name, target in settings.targets.items():
        traces = [Trace(**store.get(*key)) for key in keys if key[0] == name]
        ends = [(t.held_out[-1], t.final_loss, t.times[-1]) for t in traces]
        error, loss, seconds = map(median, zip(*ends, strict=True))
        rows.append([name, f"{target:g}", f"{error:.1e}", f"{loss:.1e}", f"{seconds:.0f}"])
    print(markdown_table(["Record", "Target", "Error", "Loss", "Seconds"], rows))


if __name__ == "__main__":
    main()
