"""Run one generated problem through its entry point, and say how it ended."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch_trncg import TRNCG, Report, Status, minimize, scipy_method
from torch_trncg.compat import LBFGS

from ..store import Store
from .problems import Problem, draw
from .quadratics import FAMILIES, MAX_ITER

SOLVED, UNSOLVED, REFUSED = "solved", "unsolved", "not finite at the start"
FAULTS = ("claims a wrong point", "raises", "leaves its bounds", "moves a masked entry")


def outcome(problem: Problem) -> tuple[str, str]:
    """One of the names above, and a description."""
    calls: list[np.ndarray] = []
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            in_torch = problem.entry in ("run", "lbfgs", "minimize")
            start, x, report = (_in_torch if in_torch else _in_numpy)(problem, calls.append)
    except Exception as error:
        refused = "NaN or infinite at the current" in str(error) and len(calls) <= 2
        return REFUSED if refused else FAULTS[1], repr(error)
    text = f"{report.status} at z = {x / problem.scale} after {report.iterations}: {report.message}"
    if "NaN or infinite at x0" in report.message:
        return REFUSED, text
    if any((call < problem.lower).any() or (call > problem.upper).any() for call in calls):
        return FAULTS[2], text
    if (x != start)[problem.mask].any():
        return FAULTS[3], text
    return _verdict(report, problem.is_solved_at(x)), text


def quadratic_outcome(family: str, seed: int) -> tuple[str, str]:
    """The same for a draw from one of `FAMILIES`."""
    try:
        report, is_solved = FAMILIES[family](seed)
    except Exception as error:
        return FAULTS[1], repr(error)
    text = f"{report.status} at loss {report.loss} after {report.iterations}: {report.message}"
    return _verdict(report, is_solved), text


def run_block(output: str, seeds: range) -> list[list]:
    """Each run's group, seed, outcome and description. Every tenth seed also draws quadratics."""
    torch.set_num_threads(1)
    store, key = Store(output), ("groups", seeds.start, seeds.stop)
    if store.get(*key) is None:
        runs = [[_group_of(draw(seed)), seed, *outcome(draw(seed))] for seed in seeds]
        runs += [[f, seed, *quadratic_outcome(f, seed)] for f in FAMILIES for seed in seeds[9::10]]
        store.put(runs, *key)
    return store.get(*key)


def _group_of(problem: Problem) -> str:
    if problem.entry == "scipy, no jac":
        return "float64, differences"
    return f"{str(problem.dtype).removeprefix('torch.')}, exact gradients"


def _verdict(report: Report, is_solved: bool) -> str:
    claims = report.status in (Status.CONVERGED, Status.FIRST_ORDER)
    if report.status is Status.UNBOUNDED or (claims and not is_solved):
        return FAULTS[0]
    ends = report.status not in (Status.MAX_ITER, Status.RUNNING)
    return SOLVED if ends and is_solved else UNSOLVED


def _in_numpy(problem: Problem, note: Callable[[np.ndarray], None]) -> tuple:
    def fun(x: np.ndarray) -> float:
        note(x.copy())
        return problem.loss(x)

    given = {
        "jac": None if problem.entry == "scipy, no jac" else problem.gradient,
        "bounds": scipy.optimize.Bounds(problem.lower, problem.upper),
    }
    if problem.entry == "numpy":
        result = minimize(fun, problem.start, max_iter=MAX_ITER, **given)
        return problem.start, result.x, result
    options = {"maxiter": MAX_ITER}
    result = scipy.optimize.minimize(
        fun, problem.start, method=scipy_method, options=options, **given
    )
    return problem.start, result.x, result.report


def _in_torch(problem: Problem, note: Callable[[np.ndarray], None]) -> tuple:
    """The entry points take turns at the three ways to mask a gradient."""
    x, mask = torch.tensor(problem.start, dtype=problem.dtype), torch.tensor(problem.mask)
    start, masks = x.double().numpy().copy(), bool(problem.mask.any())
    bounds = scipy.optimize.Bounds(problem.lower, problem.upper)

    def loss(v: Tensor) -> Tensor:
        note(v.detach().double().numpy().copy())
        return problem.loss(v, torch)

    def closure() -> Tensor:
        optimizer.zero_grad()
        (value := loss(x)).backward()
        if masks:
            x.grad[mask] = 0
        return value

    report: Report
    if problem.entry == "minimize":
        detached = (lambda v: loss(torch.where(mask, v.detach(), v))) if masks else loss
        report = result = minimize(detached, x, bounds=bounds, max_iter=MAX_ITER)
        x = result.x
    elif problem.entry == "run":
        x.requires_grad_()
        if masks:
            x.register_hook(lambda gradient: gradient.masked_fill(mask, 0))
        report = TRNCG([x], bounds=bounds).run(lambda: loss(x), max_iter=MAX_ITER)
    else:
        tight = {"tolerance_grad": 0, "tolerance_change": 0, "max_iter": 5 * MAX_ITER}
        optimizer = LBFGS([x.requires_grad_()], bounds=bounds, **tight)
        optimizer.step(closure)
        report = optimizer.report
    return start, x.detach().double().numpy(), report
