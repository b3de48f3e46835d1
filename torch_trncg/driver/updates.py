"""A stochastic update within a run: the ranks' mean, the warning, and the report."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from ..closures.parameters import check_parameter
from ..objectives.ranks import Ranks
from ..stochastic.arrays import real
from ..stochastic.groups import Group
from .solver import Solver


def update(solver: Solver, groups: Sequence[Group]) -> Tensor | None:
    """Update from `.grad`. Returns the gradient's norm, or None if there is no gradient."""
    norm = solver.stochastic.update(groups, solver.memory.kronecker_factors)
    if norm is not None:
        solver.state.counts.grad_evals += 1
        if solver.stochastic.has_skipped():
            warn_of_nan(solver)
    return norm


def step_from_gradients(
    solver: Solver, groups: Sequence[Group], group: ProcessGroup | None
) -> None:
    """A step with no closure. The model is left with the iterate."""
    if (method := solver.options.method) != "auto":
        raise TypeError(f"method={method!r} evaluates the loss itself, so step needs a closure.")
    state, stochastic = solver.state, solver.stochastic
    parameters = [p for own in groups for p in own.parameters]
    if not stochastic.progress.calls:
        for parameter in (p for p in parameters if p.grad is not None):
            check_parameter(parameter)
    if group is not None:
        share_gradients(Ranks.without_limits(group, parameters[0].device), parameters, lambda: None)
    stochastic.follow_edits(groups)
    if update(solver, groups) is None:
        return
    stochastic.load(average=False)
    solver.end_terms()
    state.batches.is_on = state.batches.has_changed = True
    state.batches.is_testing, state.batches.trial, state.batches.loss = False, None, math.nan
    solver.count_stochastic_iteration()


def warn_of_nan(solver: Solver) -> None:
    solver.state.checks.warn(
        "batch",
        "skips each batch whose loss or gradient is NaN or infinite, and has met one. Look for "
        "NaN in the data, or a log, sqrt or division at zero.",
        stacklevel=7,
    )


def share_gradients(ranks: Ranks, parameters: Sequence[Tensor], fill: Callable[[], object]) -> None:
    """Fill `.grad`, and replace it with the ranks' mean. If that raises on one, it does on all."""
    trained = [p for p in parameters if p.requires_grad]
    sizes = [real(p).numel() for p in trained]
    dtype = torch.float64 if any(real(p).itemsize == 8 for p in trained) else torch.float32
    like = trained[0].new_zeros(sum(sizes) + len(sizes), dtype=dtype)

    def joined() -> Tensor:
        fill()
        grads = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in trained]
        used = like.new_tensor([p.grad is not None for p in trained])
        return torch.cat([*(real(grad).flatten().to(like) for grad in grads), used])

    *pieces, used = ranks.mean(joined, like).split([*sizes, len(sizes)])
    for parameter, piece, is_used in zip(trained, pieces, used.tolist(), strict=True):
        if is_used:
            parameter.grad = torch.empty_like(parameter, requires_grad=False)
            real(parameter.grad).copy_(piece.view_as(real(parameter)))
