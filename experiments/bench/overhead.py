"""How much of the time goes to anything but autograd, the closure and BLAS."""

import signal
import traceback
from collections import Counter
from linecache import getline
from time import perf_counter
from types import FrameType

import torch

from torch_trncg import TRNCG

from .meters import best_seconds, current_point
from .workloads import build

_SECONDS, _INTERVAL = 10, 1e-3
_BLAS_CALLS = (" @ ", "addmm", "bmm(", "syrk(", "potrf(", "torch.linalg.", "torch.dot(")


def share_of_a_step(workload: str) -> dict[str, str]:
    """By sampling the stack. A tracing profiler would itself add most of the Python time."""
    problem, spent = build(workload, 0), Counter()
    optimizer = TRNCG(problem.model.parameters())
    optimizer.step(problem.loss)

    def sample(_: int, frame: FrameType | None) -> None:
        nonlocal last
        codes = [f.f_code for f, _ in traceback.walk_stack(frame)]
        if problem.loss.__code__ in codes:
            place = "closure"
        elif torch.autograd.grad.__code__ in codes:
            place = "autograd"
        else:
            line = getline(frame.f_code.co_filename, frame.f_lineno or 0)
            place = "BLAS" if any(call in line for call in _BLAS_CALLS) else "other"
        # A signal waits for a kernel to return, so a sample stands for all the time since the last.
        spent[place] += perf_counter() - last
        last = perf_counter()

    signal.signal(signal.SIGALRM, sample)
    last = perf_counter()
    signal.setitimer(signal.ITIMER_REAL, _INTERVAL, _INTERVAL)
    optimizer.run(problem.loss, max_time=_SECONDS, progress=False)
    signal.setitimer(signal.ITIMER_REAL, 0)
    places = ("closure", "autograd", "BLAS", "other")
    return {place: f"{spent[place] / spent.total():.0%}" for place in places}


def product_against_bare(workload: str) -> dict[str, str]:
    problem = build(workload, 0)
    parameters = list(problem.model.parameters())
    gradients = torch.autograd.grad(problem.loss(), parameters, create_graph=True)
    pieces = [torch.randn_like(p) for p in parameters]
    vector = torch.cat([piece.flatten() for piece in pieces]).double()
    with current_point(problem.model, problem.loss) as point:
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
