"""Fine-tune pretrained models in the ordinary loop, against AdamW at each of several rates."""

import time
from dataclasses import dataclass
from statistics import median

import torch
from tqdm import tqdm

from torch_trncg import TRNCG

from .config import from_command_line, require_known, require_positive
from .problems.pretrained import PRETRAINED
from .store import Store, markdown_table

# Stands for our optimizer among AdamW's rates.
_OURS = 0.0


@dataclass(frozen=True)
class Workload:
    steps: int
    rates: list[float]

    def __post_init__(self) -> None:
        require_positive(self, "steps")


@dataclass(frozen=True)
class Settings:
    output: str
    seeds: list[int]
    workloads: dict[str, Workload]

    def __post_init__(self) -> None:
        require_known("workload", self.workloads, PRETRAINED)


def fine_tuned(name: str, rate: float, seed: int, steps: int) -> tuple[float, float]:
    """The error of the model that the loop leaves, and the loop's CPU seconds."""
    torch.manual_seed(seed)
    problem = PRETRAINED[name]()
    assert problem.next_batch is not None
    trained = [p for p in problem.model.parameters() if p.requires_grad]
    optimizer = TRNCG(trained) if rate == _OURS else torch.optim.AdamW(trained, rate, fused=True)
    start = time.process_time()
    for _ in range(steps):
        problem.next_batch()
        problem.loss().backward()
        optimizer.step()
        optimizer.zero_grad()
    seconds = time.process_time() - start
    return problem.error(), seconds


def main() -> None:
    settings = from_command_line(Settings, "configs/fine-tuning.toml", __doc__)
    store, rows = Store(settings.output), []
    torch.set_num_threads(1)
    for name, workload in settings.workloads.items():
        errors, seconds = {}, {}
        for rate in tqdm([*workload.rates, _OURS], desc=name, unit="optimizer"):
            keys = [(name, rate, seed, workload.steps) for seed in settings.seeds]
            for key in (key for key in keys if store.get(*key) is None):
                store.put(fine_tuned(*key), *key)
            results = zip(*(store.get(*key) for key in keys), strict=True)
            errors[rate], seconds[rate] = map(median, results)
        theirs = ", ".join(f"{errors[rate]:.3f} at {rate:g}" for rate in workload.rates)
        ratio = seconds[_OURS] / median(seconds[rate] for rate in workload.rates)
        rows.append([name, str(workload.steps), f"{errors[_OURS]:.3f}", theirs, f"{ratio:.2f}"])
    print(markdown_table(["Workload", "Steps", "Ours", "AdamW", "Our time over AdamW's"], rows))


if __name__ == "__main__":
    main()
