"""Iterations and products against ε, beside the paper's bounds ε^-3/2 and ε^-7/4."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from torch_trncg import minimize

from .config import ConfigError, from_command_line, require_known, require_positive
from .store import markdown_table

BOUNDS = {"iterations": 1.5, "hvps": 1.75}


@dataclass(frozen=True)
class Settings:
    plot: str
    methods: list[str]
    # Each is an ε_g. ε_H is its square root.
    tolerances: list[float]
    size: int
    seeds: int

    def __post_init__(self) -> None:
        require_known("method", self.methods, ("auto", "newton-cg"))
        require_positive(self, "size", "seeds")
        if len(self.tolerances) < 2 or min(self.tolerances) <= 0:
            raise ConfigError("tolerances must be two or more positive numbers.")


class Wells:
    """A chain of double wells whose depths spread over six decades, so every ε meets saddles.

    f = Σ wᵢ(xᵢ² - 1)²/4 + Σ cᵢ(xᵢ₊₁ - xᵢ)²/2, from a start near the maximum at the origin.
    """

    def __init__(self, size: int, seed: int) -> None:
        random = np.random.default_rng(seed)
        self.depths = np.geomspace(1, 1e-6, size)
        self.links = self.depths[1:] * random.uniform(0, 2, size - 1)
        self.start = 1e-3 * random.standard_normal(size)

    def value(self, x: np.ndarray) -> float:
        return self.depths @ (x * x - 1) ** 2 / 4 + self.links @ np.diff(x) ** 2 / 2

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.depths * x * (x * x - 1) + self._springs(x)

    def product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        return self.depths * (3 * x * x - 1) * v + self._springs(v)

    def _springs(self, v: np.ndarray) -> np.ndarray:
        return -np.diff(self.links * np.diff(v), prepend=0, append=0)


def measure(settings: Settings, method: str, tolerance: float) -> list[float]:
    """The median of each count over the seeds."""
    counts = []
    for seed in range(settings.seeds):
        f = Wells(settings.size, seed)
        options = {"method": method, "grad_tol": tolerance, "max_iter": 10**5, "progress": False}
        result = minimize(f.value, f.start, jac=f.gradient, hessp=f.product, **options)
        if not result.converged:
            raise RuntimeError(f"{method} did not converge at {tolerance:g}: {result}")
        counts.append([max(getattr(result, name), 1) for name in BOUNDS])
    return np.median(counts, axis=0).tolist()


def main() -> None:
    settings = from_command_line(Settings, "configs/theory.toml", __doc__)
    tolerances = np.array(sorted(settings.tolerances, reverse=True))
    figure, rows = Figure(figsize=(8, 3.2), layout="constrained"), []
    panels = figure.subplots(1, len(BOUNDS))
    for method in settings.methods:
        counts = np.array([measure(settings, method, e) for e in tqdm(tolerances, desc=method)])
        for axes, (name, power), column in zip(panels, BOUNDS.items(), counts.T, strict=True):
            axes.loglog(1 / tolerances, column, "o-", label=method)
            fitted = np.polyfit(-np.log(tolerances), np.log(column), 1)[0]
            ends = f"{column[0]:.0f} to {column[-1]:.0f}"
            rows.append([method, name, ends, f"{fitted:.2f}", f"{power}"])
    for axes, (name, power) in zip(panels, BOUNDS.items(), strict=True):
        first, top = axes.lines[0].get_ydata()[0], axes.get_ylim()[1]
        bound = first * (tolerances[0] / tolerances) ** power
        axes.loglog(1 / tolerances, bound, "k--", label=f"slope of the bound, {power}")
        axes.set(xlabel="1/ε", ylabel=name, ylim=(None, 10 ** math.ceil(math.log10(top) + 1)))
        axes.legend(fontsize=8)
    Path(settings.plot).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(settings.plot, dpi=100)
    print(markdown_table(["Method", "Count", "Range", "Fitted power of 1/ε", "Bound"], rows))


if __name__ == "__main__":
    main()
