"""Run the benchmark, or take it up where it stopped, and write its tables and plots."""

from tqdm import tqdm

from ..config import from_command_line
from .race import Race
from .settings import Settings
from .summary import summarise


def main() -> None:
    settings = from_command_line(Settings, "configs/bench.toml", __doc__)
    with tqdm(settings.workloads, unit="workload") as bar:
        results = {name: Race(settings, name, bar.set_description).results() for name in bar}
    print(summarise(settings, results))


if __name__ == "__main__":
    main()
