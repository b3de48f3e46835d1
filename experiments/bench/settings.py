"""The benchmark's configuration file."""

from dataclasses import dataclass, field

from ..config import ConfigError, require_known, require_positive
from ..problems import WORKLOADS
from .optimizers import OPTIMIZERS


@dataclass(frozen=True)
class Workload:
    seconds: float
    # A run also ends once its error is this low.
    target: float = 0.0
    # In place of the common ones, and beside the common peers.
    ours: list[str] = field(default_factory=list)
    usual: list[str] = field(default_factory=list)
    peers: list[str] = field(default_factory=list)
    more_peers: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        require_positive(self, "seconds")
        require_known("peer", self.usual, OPTIMIZERS)


@dataclass(frozen=True)
class Settings:
    output: str
    seeds: list[int]
    peers: list[str]
    workloads: dict[str, Workload]
    # "compat" is `compat.LBFGS`, "trncg" is `TRNCG` with a closure, "loop" is it with none, and
    # "terms" gives it a `LeastSquares`.
    ours: list[str] = field(default_factory=lambda: ["compat"])
    # The peers that users would have now. They always run on every seed.
    usual: list[str] = field(default_factory=lambda: ["lbfgs", "adam-lbfgs"])
    threads: int = 1
    # Whether each run has a process of its own, whose peak memory is given.
    memory: bool = False
    # Every setting of every peer runs a heat of this share of the time, on the first seed.
    heat_share: float = 0.25
    # So many of each usual peer's settings, and of the others', then run for the whole time.
    finalists: int = 2
    # Peers that a short heat undersells. The best settings of each get to the final too.
    slow_starters: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        require_known("workload", self.workloads, WORKLOADS)
        require_known("peer", [*self.usual, *self.slow_starters], OPTIMIZERS)
        require_positive(self, "threads", "heat_share", "finalists")
        if not (self.seeds and self.ours and self.workloads):
            raise ConfigError("seeds, ours and workloads must each hold at least one entry.")
        for name in self.workloads:
            require_known("peer", map(family_of, self.peers_of(name)), OPTIMIZERS)
            require_known("optimizer", map(family_of, self.ours_of(name)), OPTIMIZERS)

    def ours_of(self, name: str) -> list[str]:
        return self.workloads[name].ours or self.ours

    def peers_of(self, name: str) -> list[str]:
        workload = self.workloads[name]
        return [*(workload.peers or self.peers), *workload.more_peers]


def family_of(setting: str) -> str:
    """The name in a setting such as "adam:3e-3@256": Adam at that rate, in batches of 256."""
    return setting.partition("@")[0].partition(":")[0]
