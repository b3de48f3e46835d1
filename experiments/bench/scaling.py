"""How time and memory grow with the model and with the data."""

import copy
import time
from functools import partial

import torch
from torch.nn.functional import cross_entropy, mse_loss

from torch_trncg import TRNCG, chunked
from torch_trncg.auto.steps.factors import KroneckerFactors
from torch_trncg.methods.base import Context
from torch_trncg.methods.state import MethodState
from torch_trncg.options import Options

from ..problems import build, standard
from ..problems.physics import SQUARE
from ..problems.problem import mlp, uniform
from ..problems.regression import surface
from .meters import best_seconds, current_point, peak_megabytes


def cg_step(case: str) -> dict[str, str]:
    """One product beside one gradient. A case is "width x samples"."""
    width, samples = map(int, case.split("x"))
    model = mlp(20, width, width, 10, dtype=torch.float32)
    x, y = torch.randn(samples, 20), torch.randint(10, (samples,))

    def gradient() -> object:
        with torch.enable_grad():
            return torch.autograd.grad(cross_entropy(model(x), y), list(model.parameters()))

    with current_point(lambda: cross_entropy(model(x), y), model.parameters()) as point:
        curvature, g = point.curvature(), point.gradient
        inverse = KroneckerFactors().rotated(
            point, Context(Options(), MethodState()), curvature, g.dtype
        )

        product, solve = partial(curvature.product, g), partial(inverse.solve, g, 1e-3)
        times = best_seconds(gradient, product, solve, repeats=5)
        peaks = peak_megabytes(gradient), peak_megabytes(product)
    return {
        "parameters": f"{len(g):,}",
        "gradient, ms": f"{1e3 * times[0]:.1f}",
        "product, ms": f"{1e3 * times[1]:.1f}",
        "preconditioner, ms": f"{1e3 * times[2]:.1f}",
        "gradient, MB": f"{peaks[0]:.0f}",
        "product, MB": f"{peaks[1]:.0f}",
    }


def chunked_step(case: str) -> dict[str, str]:
    """A case is a number of batches, each of 5,000 points."""
    x = uniform(int(case) * 5000, *SQUARE)
    batches = list(zip(x.split(5000), surface(x).split(5000), strict=True))

    def train(steps: int) -> float:
        torch.manual_seed(0)
        model = mlp(2, 32, 32, 1)
        closure = chunked(lambda batch: mse_loss(model(batch[0]), batch[1]), batches)
        began = time.perf_counter()
        report = TRNCG(model.parameters()).run(closure, max_iter=steps, progress=False)
        return (time.perf_counter() - began) / report.iterations

    train(1)
    seconds = train(5)
    return {"s a step": f"{seconds:.2f}", "peak, MB": f"{peak_megabytes(lambda: train(5)):.0f}"}


def full_size_peak(case: str) -> dict[str, str]:
    """`helmholtz` beside its gradient. A case is "points x steps"."""
    count, steps = map(int, case.split("x"))
    problem = standard.helmholtz(count=count)
    optimizer = TRNCG(problem.model.parameters())
    gradient = peak_megabytes(lambda: problem.loss().backward())
    ours = peak_megabytes(lambda: optimizer.run(problem.loss, max_iter=steps, progress=False))
    return {"gradient, MB": f"{gradient:.0f}", "ours, MB": f"{ours:.0f}"}


def second_thread(case: str) -> dict[str, str]:
    """What it gains a gradient, and the same three steps. A case is "workload x steps before"."""
    name, before = case.rsplit("x", 1)
    problem = build(name, 0)
    optimizer = TRNCG(problem.model.parameters())
    optimizer.run(problem.loss, max_iter=int(before), progress=False)
    saved = copy.deepcopy((problem.model.state_dict(), optimizer.state_dict()))

    def steps(threads: int) -> None:
        torch.set_num_threads(threads)
        problem.model.load_state_dict(saved[0])
        optimizer.load_state_dict(saved[1])
        optimizer.run(problem.loss, max_iter=3, progress=False)

    def gradient(threads: int) -> None:
        torch.set_num_threads(threads)
        problem.loss().backward()

    gains = {}
    for call, repeats in ((gradient, 8), (steps, 2)):
        one, two = best_seconds(partial(call, 1), partial(call, 2), repeats=repeats)
        gains[call.__name__] = f"{one / two:.2f}"
    return gains


def product_against_bare(workload: str) -> dict[str, str]:
    """What the package adds to the time of a Hessian product."""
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
