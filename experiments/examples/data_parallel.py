"""A curve fit whose points are shared among processes. It prints the time of a step.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 -m experiments.examples.data_parallel
"""

import os
import time
from dataclasses import dataclass

import torch
from torch import distributed
from torch.nn.functional import mse_loss
from torch.nn.parallel import DistributedDataParallel

from torch_trncg import TRNCG

from ..bench.physics import SQUARE
from ..bench.problem import mlp, uniform
from ..bench.regression import surface
from ..config import from_command_line, require_positive


@dataclass(frozen=True)
class Settings:
    points: int
    steps: int
    # For each process.
    threads: int

    def __post_init__(self) -> None:
        require_positive(self, "points", "steps", "threads")


def main() -> None:
    settings = from_command_line(Settings, "configs/data-parallel.toml", __doc__)
    torch.set_num_threads(settings.threads)
    device = torch.device("cpu")
    if torch.cuda.is_available():
        torch.cuda.set_device(device := torch.device("cuda", int(os.environ["LOCAL_RANK"])))
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    rank, size = distributed.get_rank(), distributed.get_world_size()

    torch.manual_seed(0)
    model = DistributedDataParallel(mlp(2, 32, 32, 1).to(device))
    x = uniform(settings.points, *SQUARE)[rank::size].contiguous().to(device)
    y = surface(x)
    optimizer, began = TRNCG(model.parameters()), time.perf_counter()
    report = optimizer.run(lambda: mse_loss(model(x), y), max_iter=settings.steps, progress=False)
    if rank == 0:
        seconds = (time.perf_counter() - began) / report.iterations
        print(f"{report}\n{size} processes: {seconds:.3f} s a step")
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
