"""A curve fit whose points are shared among processes. It prints the time of a step.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 -m experiments.data_parallel
"""

import os
import time
from collections import defaultdict
from dataclasses import dataclass
from statistics import median

import torch
from torch import distributed
from torch.nn.functional import mse_loss
from torch.nn.parallel import DistributedDataParallel

from torch_trncg import TRNCG

from .config import from_command_line, require_known, require_positive
from .problems.physics import SQUARE
from .problems.problem import mlp, uniform
from .problems.regression import surface


@dataclass(frozen=True)
class Settings:
    method: str
    width: int
    points: int
    steps: int
    # For each process.
    threads: int

    def __post_init__(self) -> None:
        require_known("method", [self.method], ("auto", "newton-cg"))
        require_positive(self, "width", "points", "steps", "threads")


def main() -> None:
    settings = from_command_line(Settings, "configs/data-parallel.toml", __doc__)
    torch.set_num_threads(settings.threads)
    device = torch.device("cpu")
    if torch.cuda.is_available():
        torch.cuda.set_device(device := torch.device("cuda", int(os.environ["LOCAL_RANK"])))
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    rank, size = distributed.get_rank(), distributed.get_world_size()

    torch.manual_seed(0)
    model = DistributedDataParallel(mlp(2, settings.width, settings.width, 1).to(device))
    x = uniform(settings.points, *SQUARE)[rank::size].contiguous().to(device)
    y = surface(x)
    optimizer, seconds = TRNCG(model.parameters(), method=settings.method), defaultdict(list)
    for _ in range(settings.steps):
        began = time.perf_counter()
        optimizer.step(lambda: mse_loss(model(x), y))
        seconds[optimizer.report.curvature].append(time.perf_counter() - began)
    if rank == 0:
        print(optimizer.report)
        # The solvers cost very different amounts, and rounding can move the step where they change.
        for curvature, times in seconds.items():
            print(
                f"{size} processes, {curvature}: {median(times):.3f} s, the median of {len(times)}"
            )
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
