"""`covariance`: the standard errors of fitted parameters."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node

from ..budget import Memory
from ..closures.capture import Closure
from ..driver.groups import listed
from ..driver.session import Session
from ..driver.solver import Solver
from ..graph.layout import Flattener
from ..least_squares.evaluator import Evaluator
from ..least_squares.terms import LeastSquares
from ..objectives.point import Point
from ..options import Options
from .likelihood import from_hessian
from .result import Covariance, correlation_of
from .squares import from_jacobian, require_room
from .terms import TermsClosure


def covariance(
    closure: Closure,
    params: Iterable[Any],
    *,
    of: Iterable[Any] | None = None,
    noisy: Iterable[str] | None = None,
    likelihood: bool = False,
    bounds: Any = None,
    memory_limit: int = Options.memory_limit,
) -> Covariance:
    """The standard errors of a fit at the present parameters. It changes nothing.

    It assumes independent noise, a correct model, and one that is nearly linear within the errors.
    See docs/fitting.md.

    Args:
        closure: A sum or a mean of squares, or a `LeastSquares`.
        params: All the parameters that were fitted, as an optimizer takes them.
        of: Those whose errors are wanted; by default all. The others are marginalised over.
        noisy: For a `LeastSquares`, the names of the terms that hold measurements. Each has its own
            variance. By default they are all that have fixed rows.
        likelihood: Whether the closure is a negative log-likelihood, summed over the data.
        bounds: Those of the fit. The errors are conditional on the parameters that are on one.
        memory_limit: In bytes, as for `TRNCG`.

    Returns:
        A result with `std`, `matrix` and `correlation`, which prints as a table.

    Example:
        >>> readings = torch.tensor([9.0, 10, 12, 13])
        >>> level = readings.mean().requires_grad_()
        >>> print(covariance(lambda: (level - readings).square().sum(), [("level", level)]))
        level  11.00 ± 0.91
    """
    if not isinstance(likelihood, bool):
        raise TypeError(f"likelihood must be True or False; got {likelihood!r}.")
    if noisy is not None and (likelihood or not isinstance(closure, LeastSquares)):
        raise ValueError("noisy names terms, so it needs a LeastSquares, and not likelihood=True.")
    solver = Solver(Options(memory_limit=memory_limit))
    session = Session.of(params, bounds, solver.options)
    memory = Memory(solver.options.memory_limit)
    flat = session.parameters
    given = flat.parameters if of is None else listed(of)
    wanted = [entry[1] if isinstance(entry, tuple) else entry for entry in given]
    index, nodes = _places(wanted, flat), None
    require_room(len(index), flat.size, memory)
    if session.is_outside:
        raise ValueError("Some parameters lie outside their bounds, so this is not that fit's end.")
    if isinstance(closure, LeastSquares) and not likelihood:
        closure = TermsClosure(closure, noisy, Evaluator(flat, None), memory)
        nodes = closure.nodes
    # As a plain function, a `chunked` closure gives one graph of all its batches.
    whole = (lambda: closure()) if callable(closure) and not likelihood else closure
    with session.unchanged(solver, whole) as point:
        return covariance_at(point, index, Flattener(wanted).split, likelihood, nodes)


def covariance_at(
    point: Point,
    index: Tensor,
    split: Callable[[Tensor], list[Any]],
    likelihood: bool,
    noisy: Mapping[Node, str] | None = None,
) -> Covariance:
    """For these entries of the point. `split` gives their errors the form that the user knows."""
    estimate = from_hessian(point, index) if likelihood else from_jacobian(point, index, noisy)
    free = torch.ones_like(point.x, dtype=torch.bool) if point.interior is None else point.interior
    on_bound, names = ~free.cpu()[index], list(map(point.objective.name_of, index.tolist()))
    estimate.warn(names.__getitem__, on_bound)
    matrix = estimate.completed(on_bound)
    errors = matrix.diagonal().sqrt()
    rows = tuple(zip(names, point.x.cpu()[index].tolist(), errors.tolist(), strict=True))
    return Covariance(split(errors), matrix.to(point.x), correlation_of(matrix).to(point.x), rows)


def _places(wanted: Sequence[Tensor], flat: Flattener) -> Tensor:
    """Of their entries in the flat vector."""
    numbers = {id(parameter): number for number, parameter in enumerate(flat.parameters)}
    if not wanted or any(id(tensor) not in numbers for tensor in wanted):
        raise ValueError(
            "`of` must list some of the tensors in params that require a gradient: the tensors "
            "themselves, and not slices or copies."
        )
    places = torch.arange(flat.size, device="cpu")
    return torch.cat([places[flat.span(numbers[id(tensor)])] for tensor in wanted])
