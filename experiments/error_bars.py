"""How often the 95% interval of a constant, or the band on a curve, covers the truth."""

import warnings
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist

import torch
from tqdm import tqdm

from torch_trncg import covariance

from .bench.meters import best_seconds, peak_megabytes
from .config import from_command_line, require_known, require_positive
from .problems.inverse import PROBLEMS, Inverse, heat
from .problems.problem import uniform
from .store import Store, markdown_table

_WIDTH = NormalDist().inv_cdf(0.975)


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
    """For each constant its miss, its error and the exact solution's; and the band's coverage."""
    for parameter, value in zip(problem.parameters, start, strict=True):
        parameter.data.copy_(value)
    torch.manual_seed(seed)
    problem.measure()
    problem.train(iterations)
    columns = problem.constants - problem.truth, problem.errors().std[0], problem.reference()[1]
    points = torch.lerp(problem.sensors[1:], problem.sensors[:-1], 0.5)
    truth, constants = problem.exact(points, problem.truth), problem.reference()[0].requires_grad_()
    curve = partial(problem.exact, constants=constants)

    def squares() -> torch.Tensor:
        return (curve(problem.sensors) - problem.readings).square().sum()

    bands = problem.band(points), covariance(squares, [constants], of=partial(curve, points)).std[0]
    pairs = zip((problem.model(points)[:, 0], curve(points)), bands, strict=True)
    covered = [
        ((found - truth).abs() < _WIDTH * band).double().mean().item() for found, band in pairs
    ]
    return [torch.stack(columns, 1).tolist(), covered]


def cost_at_full_size() -> str:
    """Beside 10,000 weights and 10,000 residuals."""
    torch.manual_seed(0)
    (problem := heat(width=98, count=9810)).train()
    band, found = partial(problem.band, uniform(10_000, (0, 1), (0, 0.5))), []
    times = best_seconds(lambda: found.append(problem.errors().std[0]), band, repeats=1)
    ratios = ", ".join(f"{ratio:.3f}" for ratio in found[0] / problem.reference()[1])
    return (
        f"At full size two errors take {times[0]:.0f} s, and are {ratios} of the exact solution's. "
        f"A band on 10,000 points takes {times[1]:.0f} s and {peak_megabytes(band):.0f} MB."
    )


def main() -> None:
    settings = from_command_line(Settings, "configs/error-bars.toml", __doc__)
    store, rows = Store(settings.output), []
    torch.set_num_threads(1)
    warnings.simplefilter("always")
    for name in settings.problems:
        torch.manual_seed(0)
        (problem := PROBLEMS[name]()).train()
        start = [parameter.detach().clone() for parameter in problem.parameters]
        keys = [(name, seed, settings.iterations) for seed in range(1, settings.draws + 1)]
        for key in tqdm([key for key in keys if store.get(*key) is None], unit="draw"):
            store.put(refitted(problem, start, *key[1:]), *key)
        results, bands = map(torch.tensor, zip(*(store.get(*key) for key in keys), strict=True))
        for number, (misses, errors, exact) in enumerate(results.permute(1, 2, 0)):
            covered, ratios = (misses.abs() < _WIDTH * errors).double().mean(), errors / exact
            spread = f"{ratios.median():.3f} ({ratios.min():.3f} to {ratios.max():.3f})"
            rows.append([name, f"constant {number}", f"{covered:.1%}", spread])
        for kind, covered in zip(("network", "curve fit"), bands.mean(0), strict=True):
            rows.append([name, f"band of the {kind}", f"{covered:.1%}", ""])
    print(markdown_table(["Problem", "Quantity", "Covered", "Error, over the exact fit's"], rows))
    print(cost_at_full_size())


if __name__ == "__main__":
    main()
