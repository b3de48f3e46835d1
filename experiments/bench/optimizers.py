"""Each optimizer as a function that trains a problem until the clock says stop.

A setting is written "name" or "name:argument", as in "adam:3e-3". Peers are imported when used,
so that the demo needs none of them.
"""

import contextlib
import itertools
import math
import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_trncg import TRNCG, Status, compat

from ..clock import Clock
from ..problems.problem import Problem
from .broyden import Broyden

_MOST_STEPS = 10**8
# A peer's rate rises for so many steps, and follows a cosine in time down to this fraction.
_WARM_UP, _FINAL_RATE = 20, 1e-3
# The share of the time that Adam gets before L-BFGS.
_ADAM_SHARE = 0.3
# For PyTorch's class and for ours. With tolerances of 0, only the clock ends a run.
_LBFGS_OPTIONS = {"line_search_fn": "strong_wolfe", "tolerance_grad": 0, "tolerance_change": 0}


def _train(problem: Problem, clock: Clock, step: Callable[[], object]) -> None:
    """`step` returns True to end the run early."""
    clock.start()
    for _ in range(_MOST_STEPS):
        if problem.next_batch:
            problem.next_batch()
        finished = step() is True
        if not clock.tick() or finished:
            break


def _with_backward(problem: Problem) -> Callable[..., Tensor]:
    parameters = list(problem.model.parameters())

    def closure(backward: bool = True) -> Tensor:
        with torch.enable_grad():
            loss = problem.loss()
            if backward:
                problem.model.zero_grad()
                loss.backward(inputs=parameters)
        return loss

    return closure


def trncg(problem: Problem, clock: Clock, method: str) -> None:
    optimizer = TRNCG(problem.model.parameters(), method=method or "auto")

    def step() -> bool:
        optimizer.step(problem.loss)
        return optimizer.done

    _train(problem, clock, step)


def loop(problem: Problem, clock: Clock, _: str) -> None:
    """With no closure, and no call of `eval`."""
    optimizer, closure = TRNCG(problem.model.parameters()), _with_backward(problem)

    def step() -> None:
        closure()
        optimizer.step()

    _train(problem, clock, step)


def terms(problem: Problem, clock: Clock, variant: str) -> None:
    """As a `LeastSquares`. The variant "plain" leaves out every `field`."""
    if problem.terms is None:
        raise ValueError("This workload is not written as terms.")
    for term in problem.terms.terms.values():
        term.field = None if variant == "plain" else term.field
    given = {"max_iter": _MOST_STEPS, "callback": lambda _: not clock.tick(), "progress": False}
    clock.start()
    report = TRNCG(problem.model.parameters()).run(problem.terms, **given)
    clock.trace.is_suspect = report.status is Status.SUSPECT


def _lbfgs(problem: Problem) -> Callable[[], object]:
    optimizer = torch.optim.LBFGS(problem.model.parameters(), **_LBFGS_OPTIONS)
    return partial(optimizer.step, _with_backward(problem))


def lbfgs(problem: Problem, clock: Clock, _: str) -> None:
    _train(problem, clock, _lbfgs(problem))


def compat_lbfgs(problem: Problem, clock: Clock, adams_rate: str) -> None:
    """With a rate, Adam runs first."""
    optimizer = compat.LBFGS(problem.model.parameters(), **_LBFGS_OPTIONS)
    closure = _with_backward(problem)

    def step() -> bool:
        optimizer.step(closure)
        return optimizer.done

    _train(problem, clock, _after_adam(problem, clock, adams_rate, step) if adams_rate else step)


def adam_then_lbfgs(problem: Problem, clock: Clock, rate: str) -> None:
    _train(problem, clock, _after_adam(problem, clock, rate, _lbfgs(problem)))


def _after_adam(
    problem: Problem, clock: Clock, rate: str, step: Callable[[], object]
) -> Callable[[], object]:
    adam = torch.optim.Adam(problem.model.parameters(), float(rate), fused=True)
    closure = _with_backward(problem)
    return lambda: adam.step(closure) if clock.fraction < _ADAM_SHARE else step()


def broyden(problem: Problem, clock: Clock, _: str) -> None:
    _train(problem, clock, Broyden(list(problem.model.parameters()), problem.loss).step)


def nys_newton_cg(problem: Problem, clock: Clock, damping: str) -> None:
    """Rathore et al. (2024) run it after L-BFGS, so that gets the first half of the time.

    With their 1,000 CG iterations, one step would outlast a race.
    """
    os.environ["DDE_BACKEND"] = "pytorch"
    from deepxde.optimizers.pytorch.nncg import NNCG

    options = {"mu": float(damping), "rank": 20, "cg_max_iters": 30, "line_search_fn": "armijo"}
    first = _lbfgs(problem)
    second = partial(NNCG(problem.model.parameters(), **options).step, problem.loss)

    def step() -> None:
        nonlocal second
        try:
            first() if clock.fraction < 0.5 else second()
        except torch.linalg.LinAlgError:
            second = first  # Its sketch fails on a Hessian that is far from definite.

    # It draws its sketch in the default dtype.
    usual = torch.get_default_dtype()
    torch.set_default_dtype(next(problem.model.parameters()).dtype)
    try:
        with contextlib.redirect_stdout(None), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It complains of every CG solve that is cut off.
            _train(problem, clock, step)
    finally:
        torch.set_default_dtype(usual)


def schedule_free(problem: Problem, clock: Clock, rate: str) -> None:
    from schedulefree import AdamWScheduleFree

    optimizer = AdamWScheduleFree(problem.model.parameters(), float(rate), warmup_steps=100)

    @contextlib.contextmanager
    def at_the_average() -> Iterator[None]:
        optimizer.eval()
        yield
        optimizer.train()

    def step() -> None:
        closure()
        optimizer.step()

    optimizer.train()
    clock.view, closure = at_the_average, _with_backward(problem)
    _train(problem, clock, step)


def _with_decay(problem: Problem, clock: Clock, optimizer: Any) -> None:
    closure, counts = _with_backward(problem), itertools.count(1)
    rates = [group["lr"] for group in optimizer.param_groups]

    def step() -> None:
        cosine = (1 + math.cos(math.pi * clock.fraction)) / 2
        share = min(next(counts) / _WARM_UP, _FINAL_RATE + (1 - _FINAL_RATE) * cosine)
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = share * rate
        closure()
        optimizer.step()

    _train(problem, clock, step)


def adam(problem: Problem, clock: Clock, rate: str) -> None:
    _with_decay(
        problem, clock, torch.optim.Adam(problem.model.parameters(), float(rate), fused=True)
    )


def soap(problem: Problem, clock: Clock, rate: str) -> None:
    from pytorch_optimizer import SOAP

    _with_decay(problem, clock, SOAP(problem.model.parameters(), float(rate), weight_decay=0.0))


def muon(problem: Problem, clock: Clock, rate: str) -> None:
    """Vectors get Adam's step, at a third of the rate."""
    from pytorch_optimizer import Muon

    groups = [
        {"params": [p for p in problem.model.parameters() if (p.dim() > 1) == own], "use_muon": own}
        for own in (True, False)
    ]
    _with_decay(problem, clock, Muon(groups, float(rate), adamw_lr=float(rate) / 3))


class _LossModule(nn.Module):
    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.model, self.forward = problem.model, problem.loss


def trust_ncg(problem: Problem, clock: Clock, _: str) -> None:
    """Through its functional interface: its optimizer class fails after a rejected step."""
    import torchmin

    module = _LossModule(problem)
    named = dict(module.named_parameters())

    def loss(x: Tensor) -> Tensor:
        pieces = x.split([p.numel() for p in named.values()])
        values = {name: v.view_as(named[name]) for name, v in zip(named, pieces, strict=True)}
        return torch.func.functional_call(module, values, ())

    def callback(x: Tensor) -> None:
        vector_to_parameters(x.detach().clone(), named.values())
        with torch.enable_grad():
            if not clock.tick():
                raise TimeoutError

    start = parameters_to_vector(named.values()).detach()
    clock.start()
    with contextlib.suppress(TimeoutError):
        options = {"gtol": 0.0, "max_iter": _MOST_STEPS}
        torchmin.minimize(loss, start, "trust-ncg", options=options, callback=callback)


def torchzero(problem: Problem, clock: Clock, recipe: str) -> None:
    import torchzero as tz

    recipes = {
        "bfgs": lambda: (tz.m.RestartOnStuck(tz.m.BFGS()), tz.m.StrongWolfe()),
        "ssvm": lambda: (tz.m.RestartOnStuck(tz.m.SSVM()), tz.m.StrongWolfe()),
        "lbfgs": lambda: (tz.m.LBFGS(history_size=100), tz.m.StrongWolfe()),
        "newton-cg": lambda: (tz.m.NewtonCGSteihaug(),),
    }
    optimizer = tz.Optimizer(problem.model.parameters(), *recipes[recipe]())
    closure = _with_backward(problem)
    _train(problem, clock, lambda: optimizer.step(closure))


def levenberg_marquardt(problem: Problem, clock: Clock, rows: str) -> None:
    """On all rows, or on so many that are drawn for each step."""
    from torch_levenberg_marquardt.training import LevenbergMarquardtModule

    if problem.least_squares is None:
        raise ValueError("This workload has not been rewritten as torch-levenberg-marquardt needs.")
    module, inputs, targets = problem.least_squares
    trainer = LevenbergMarquardtModule(module, solve_method="cholesky")

    def step() -> None:
        batch = torch.randperm(len(inputs))[: int(rows)] if rows else slice(None)
        trainer.training_step(inputs[batch], targets[batch])

    _train(problem, clock, step)


OPTIMIZERS: dict[str, Callable[[Problem, Clock, str], None]] = {
    "trncg": trncg,
    "loop": loop,
    "terms": terms,
    "compat": compat_lbfgs,
    "adam-compat": compat_lbfgs,
    "lbfgs": lbfgs,
    "adam-lbfgs": adam_then_lbfgs,
    "broyden": broyden,
    "nys-newton-cg": nys_newton_cg,
    "adam": adam,
    "schedule-free": schedule_free,
    "soap": soap,
    "muon": muon,
    "trust-ncg": trust_ncg,
    "torchzero": torchzero,
    "levenberg-marquardt": levenberg_marquardt,
}
