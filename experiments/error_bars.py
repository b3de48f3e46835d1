"""How often the 95% interval of a constant beside a network covers the truth, over many noises."""

import time
import warnings
from dataclasses import dataclass
from statistics import NormalDist

import torch
from tqdm import tqdm

from torch_trncg import TRNCG

from .config import from_command_line, require_known, require_positive
from .problems.inverse import PROBLEMS, Inverse, heat
from .store import Store, markdown_table


@dataclass(frozen=True)
class Settings:
    output: str
    problems: list[str]
    draws: int
    # For each draw, from one network that was trained on other noise.
    iterations: int

    def __post_init__(self) -> None:
        require_known("problem", self.problems, PROBLEMS)
        require_positive(self, "draws", "iterations")


def refitted(problem: Inverse, start: list[torch.Tensor], seed: int, iterations: int) -> list:
    """For each constant: its miss, its error, and the error from a fit of the exact solution."""
    for parameter, value in zip(problem.parameters, start, strict=True):
        parameter.data.copy_(value)
    torch.manual_seed(seed)
    problem.measure()
    problem.train(iterations)
    columns = problem.constants - problem.truth, problem.errors().std[0], problem.reference()[1]
    return torch.stack(columns, 1).tolist()


def cost_at_full_size() -> str:
    """Two constants beside 10,000 weights and 10,000 residuals."""
    torch.manual_seed(0)
    problem = heat(width=98, count=9810)
    problem.train()
    optimizer, began = TRNCG(problem.parameters), time.perf_counter()
    optimizer.run(lambda: problem.loss(), max_iter=10, progress=False)
    trained = time.perf_counter()
    ratios = ", ".join(f"{r:.3f}" for r in problem.errors().std[0] / problem.reference()[1])
    return (
        f"At full size the errors take {time.perf_counter() - trained:.1f} s, and ten steps on all "
        f"rows {trained - began:.1f} s. Over the exact solution's, they are {ratios}."
    )


def main() -> None:
    settings = from_command_line(Settings, "configs/error-bars.toml", __doc__)
    store, rows, width = Store(settings.output), [], NormalDist().inv_cdf(0.975)
    torch.set_num_threads(1)
    warnings.simplefilter("always")
    for name in settings.problems:
        torch.manual_seed(0)
        (problem := PROBLEMS[name]()).train()
        start = [parameter.detach().clone() for parameter in problem.parameters]
        keys = [(name, seed, settings.iterations) for seed in range(1, settings.draws + 1)]
        for key in tqdm([key for key in keys if store.get(*key) is None], unit="draw"):
            store.put(refitted(problem, start, *key[1:]), *key)
        results = torch.tensor([store.get(*key) for key in keys])
        for number, (misses, errors, exact) in enumerate(results.permute(1, 2, 0)):
            covered, ratios = (misses.abs() < width * errors).double().mean(), errors / exact
            spread = f"{ratios.median():.3f} ({ratios.min():.3f} to {ratios.max():.3f})"
            rows.append([name, str(number), f"{covered:.1%}", spread])
    print(markdown_table(["Problem", "Constant", "Covered", "Error, over the exact fit's"], rows))
    print(cost_at_full_size())


if __name__ == "__main__":
    main()
