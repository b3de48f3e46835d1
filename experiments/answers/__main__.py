"""Run many generated problems, or take the run up where it stopped, and count how they end."""

import multiprocessing
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

from tqdm import tqdm

from ..config import from_command_line, require_positive
from ..store import markdown_table
from .runs import FAULTS, REFUSED, SOLVED, UNSOLVED, run_block

BLOCK = 100


@dataclass(frozen=True)
class Settings:
    output: str
    draws: int
    workers: int = 2

    def __post_init__(self) -> None:
        require_positive(self, "draws", "workers")


def main() -> None:
    settings = from_command_line(Settings, "configs/answers.toml", __doc__)
    blocks = [range(settings.draws)[low : low + BLOCK] for low in range(0, settings.draws, BLOCK)]
    with ProcessPoolExecutor(settings.workers, multiprocessing.get_context("spawn")) as pool:
        done = pool.map(partial(run_block, settings.output), blocks)
        runs = [run for block in tqdm(done, total=len(blocks), disable=None) for run in block]
    counts, rows = Counter((group, name) for group, _, name, _ in runs), []
    for group in sorted({group for group, _ in counts}):
        faults = sum(counts[group, name] for name in FAULTS)
        valid = counts[group, SOLVED] + counts[group, UNSOLVED] + faults
        share = f"{counts[group, SOLVED] / max(valid, 1):.1%}"
        rows.append([group, str(valid), share, str(faults), str(counts[group, REFUSED])])
    print(markdown_table(["Problems", "Runs", "Solved", "Faults", "Not finite at the start"], rows))
    for group, seed, name, text in runs:
        if name in FAULTS:
            print(f"Seed {seed} ({group}) {name}: {text}")


if __name__ == "__main__":
    main()
