"""What a step and a product cost in time and memory."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from tqdm import tqdm

from ..config import from_command_line, require_known
from ..store import Store, in_new_process, markdown_table
from . import scaling

# Each gives one row of a table, for one of its cases.
PROBES: dict[str, Callable[[str], dict[str, str]]] = {
    "product": scaling.product_against_bare,
    "scaling": scaling.cg_step,
    "chunked": scaling.chunked_step,
    "peak": scaling.full_size_peak,
    "threads": scaling.second_thread,
}


@dataclass(frozen=True)
class Settings:
    output: str
    cases: dict[str, list[str]]

    def __post_init__(self) -> None:
        require_known("probe", self.cases, PROBES)


def measure(probe: str, case: str) -> dict[str, str]:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    return PROBES[probe](case)


def main() -> None:
    settings = from_command_line(Settings, "configs/costs.toml", __doc__)
    store = Store(settings.output)
    wanted = [(probe, case) for probe, cases in settings.cases.items() for case in cases]
    for key in tqdm([key for key in wanted if store.get(*key) is None], unit="case"):
        store.put(in_new_process(measure, *key), *key)
    for probe, cases in settings.cases.items():
        if rows := [{probe: case, **store.get(probe, case)} for case in cases]:
            print(markdown_table([*rows[0]], [[*row.values()] for row in rows]), end="\n\n")


if __name__ == "__main__":
    main()
