"""How much of the time goes to anything but autograd, the closure and BLAS."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from time import perf_counter
from unittest.mock import patch

import torch
from scipy.linalg import blas, lapack

from torch_trncg import TRNCG

from .meters import best_seconds, current_point
from .workloads import build

_SECONDS = 10
_TIMED = (
    ("autograd", torch.autograd, ["grad"]),
    ("BLAS", torch, ["addmm", "bmm", "dot"]),
    ("BLAS", torch.Tensor, ["__matmul__", "addmm_"]),
    ("BLAS", torch.linalg, ["cholesky_ex", "eigh", "solve_ex", "solve_triangular"]),
    ("BLAS", blas, ["dsyrk", "ssyrk"]),
    ("BLAS", lapack, ["dpotrf", "spotrf", "dtpqrt"]),
)


def share_of_a_step(workload: str) -> dict[str, str]:
    """Only these calls are timed: a profiler would itself add most of the Python time."""
    problem, spent, inside = build(workload, 0), Counter(), []
    optimizer = TRNCG(problem.model.parameters())
    optimizer.step(problem.loss)

    def timed(place: str, function: Callable) -> Callable:
        def call(*args: object, **kwargs: object) -> object:
            inside.append(perf_counter())
            result = function(*args, **kwargs)
            began = inside.pop()
            spent[place] += 0 if inside else perf_counter() - began
            return result

        return call

    with ExitStack() as patches:
        for place, owner, names in _TIMED:
            for name in names:
                patches.enter_context(patch.object(owner, name, timed(place, getattr(owner, name))))
        began = perf_counter()
        optimizer.run(timed("closure", problem.loss), max_time=_SECONDS, progress=False)
        total = perf_counter() - began
    shares = {place: spent[place] for place in ("closure", "autograd", "BLAS")}
    return {place: f"{s / total:.0%}" for place, s in {**shares, "all": spent.total()}.items()}


def product_against_bare(workload: str) -> dict[str, str]:
    problem = build(workload, 0)
    parameters = list(problem.model.parameters())
    gradients = torch.autograd.grad(problem.loss(), parameters, create_graph=True)
    pieces = [torch.randn_like(p) for p in parameters]
    vector = torch.cat([piece.flatten() for piece in pieces]).double()
    with current_point(problem.loss, parameters) as point:
        bare, ours = best_seconds(
            lambda: torch.autograd.grad(gradients, parameters, pieces, retain_graph=True),
            lambda: point.product(vector),
            repeats=100,
        )
    return {
        "bare, ms": f"{1e3 * bare:.2f}",
        "ours, ms": f"{1e3 * ours:.2f}",
        "ratio": f"{ours / bare:.2f}",
    }
