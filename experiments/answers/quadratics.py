"""Draw a convex quadratic that is singular, or a sequence of them, and run it.

Each function takes a seed, and gives the report and whether the last loss is at its minimum.
"""

import random
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_trncg import TRNCG, LeastSquares, Report, Term, minimize
from torch_trncg.compat import LBFGS

MAX_ITER = 200
_randn = partial(torch.randn, dtype=torch.float64)


def singular(seed: int) -> tuple[Report, bool]:
    """‖Rx - y‖²/2 for an R of low rank, multiplied out so that its rounding grows with x."""
    choices = _seeded(seed)
    size = choices.choice([2, 3, 6, 12, 40])
    rank, dtype = choices.randint(1, size - 1), choices.choice([torch.float64, torch.float32])
    root = torch.linalg.qr(_randn(size, rank)).Q.T * (
        1 + 9 * torch.rand(rank, 1, dtype=torch.float64)
    )
    units = 10 ** (choices.choice([0, 2]) * _randn(size))
    start, y = choices.choice([0, 1]) * _randn(size) * units, normalize(_randn(rank), dim=0)
    scaled, matrix, pull = (t.to(dtype) for t in (root, root.T @ root, y @ root))
    is_factored, level = choices.random() < 0.3, choices.choice([0, 0.5])

    def loss(x: Tensor) -> Tensor:
        z = x / units.to(dtype)
        return (
            ((scaled @ z).square().sum() if is_factored else z @ matrix @ z) / 2 - pull @ z + level
        )

    if choices.random() < 0.3:
        x = start.to(dtype).requires_grad_()
        report = _solver(x, "lbfgs")(partial(loss, x))
    else:
        report = minimize(loss, start.to(dtype), max_iter=MAX_ITER)
        x = report.x
    error = (root @ (x.detach() / units) - y).norm()
    # A run that follows the rounding keeps Rx right for a while, but not the loss.
    miss = abs(report.loss - level + 0.5)
    tolerance = 3e-2 if dtype == torch.float32 else 1e-5
    return report, bool(error < tolerance and miss < tolerance**2)


def equal_values(seed: int) -> tuple[Report, bool]:
    """Each loss adds to the one before a slope that is exactly zero where that one ended."""
    choices = _seeded(seed)
    size = choices.choice([1, 3, 40])
    root = torch.eye(size) + _randn(size, size) / (4 * size**0.5)
    x = torch.zeros(size, dtype=torch.float64, requires_grad=True)
    solve = _solver(x, choices.choice(["run", "steps", "lbfgs"]))
    tilts = [(choices.choice([0, 1]) * _randn(size), torch.zeros_like(x))]

    def loss() -> Tensor:
        return sum((slope @ (x - pivot) for slope, pivot in tilts), (root @ x).square().sum() / 2)

    report = solve(loss)
    for _ in range(choices.randint(1, 3)):
        # The slope may be along one axis only.
        axes = choices.choice([1, torch.arange(size) == choices.randrange(size)])
        tilts.append((axes * _randn(size), x.detach().clone()))
        report = solve(loss)
    answer = torch.linalg.solve(root.T @ root, -sum(slope for slope, _ in tilts))
    return report, bool((x - answer).norm() < 1e-4 * answer.norm())


def closures_and_terms(seed: int) -> tuple[Report, bool]:
    """One optimizer goes from fit to fit, in either form. Some runs are cut short."""
    choices = _seeded(seed)
    # From rows that the first sample takes whole, to several times as many.
    size, rows = choices.choice([2, 5]), round(10 ** choices.uniform(3.5, 4.5))
    x = torch.zeros(size, dtype=torch.float64, requires_grad=True)
    optimizer, design = TRNCG([x]), _randn(rows, size)
    readings = [design @ _randn(size) + 0.1 * _randn(rows) for _ in range(2)]
    has_terms = choices.random() < 0.5
    for max_iter in [1, *choices.choices([1, MAX_ITER, MAX_ITER], k=3), MAX_ITER]:
        has_terms = not has_terms
        # Each form mostly comes back to the readings that it had before.
        y = readings[has_terms ^ (choices.random() < 0.2)]
        terms = LeastSquares({"data": Term(lambda a, y: a @ x - y, design, y)})
        report = optimizer.run(terms if has_terms else _plain(terms), max_iter=max_iter)
        answer = torch.linalg.lstsq(design, y[:, None]).solution[:, 0]
        if optimizer.done and not (x - answer).norm() < 1e-4 * answer.norm():
            return report, False
    return report, optimizer.done


FAMILIES = {
    "singular quadratics": singular,
    "losses of equal value": equal_values,
    "closures and terms in turn": closures_and_terms,
}


def _seeded(seed: int) -> random.Random:
    torch.manual_seed(seed)
    return random.Random(seed)


def _plain(loss: LeastSquares) -> Callable[[], Tensor]:
    term = loss.terms["data"]
    return lambda: term.fn(*term.tensors).square().mean()


def _solver(x: Tensor, entry: str) -> Callable[[Callable[[], Tensor]], Report]:
    """A function that minimises each loss that it is given, with one optimizer for them all."""
    tight = {"tolerance_grad": 0, "tolerance_change": 0, "max_iter": 5 * MAX_ITER}
    optimizer = LBFGS([x], **tight) if entry == "lbfgs" else TRNCG([x])

    def solve(loss: Callable[[], Tensor]) -> Report:
        def closure() -> Tensor:
            optimizer.zero_grad()
            (value := loss()).backward()
            return value

        if entry == "run":
            return optimizer.run(loss, max_iter=MAX_ITER)
        # No step reports convergence on a loss that is new to it, so LBFGS needs a second.
        for _ in range(MAX_ITER if entry == "steps" else 2):
            optimizer.step(closure)
            if optimizer.done:
                break
        return optimizer.report

    return solve
