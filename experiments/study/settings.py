"""The study's configuration file."""

from dataclasses import dataclass, field

from ..config import ConfigError, require_known, require_positive
from .solvers import SOLVERS


@dataclass(frozen=True)
class Settings:
    output: str
    solvers: list[str]
    # Pairs of ε_g and ε_H.
    tolerances: list[list[float]]
    smallest: int
    largest: int
    # Seconds for one run.
    time_limit: float
    max_iterations: int = 10_000
    max_products_per_variable: int = 10_000
    workers: int = 2
    # For a problem whose default size is above `largest`: the n to give it, if it takes one.
    resized_n: int = 0
    # For one that is sized by other fields: those, by the problem's name.
    resized: dict[str, dict[str, int]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_known("solver", self.solvers, SOLVERS)
        require_positive(self, "time_limit", "max_iterations", "workers", "largest")
        if not self.tolerances or any(len(pair) != 2 or min(pair) <= 0 for pair in self.tolerances):
            raise ConfigError("tolerances must be pairs of positive numbers, as in [[1e-5, 1e-3]].")
