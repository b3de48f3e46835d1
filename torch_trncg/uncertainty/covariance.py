"""`covariance`: the standard errors of fitted parameters."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from ..closures.capture import Closure
from ..closures.chunked import Chunked
from ..driver.groups import listed
from ..driver.session import Session
from ..driver.solver import Solver
from ..graph.layout import Flattener
from ..least_squares.evaluator import Evaluator
from ..least_squares.terms import LeastSquares
from ..objectives.point import Point
from ..options import Options
from .likelihood import from_hessian
from .means import IS_MEAN, require_sum
from .noise import Noise
from .propagation import Scatter
from .quantities import Entries, Results
from .result import Covariance
from .squares import from_jacobian, require_room
from .terms import TermsClosure, checked_sigma


def covariance(
    closure: Closure,
    params: Iterable[Any],
    *,
    of: Iterable[Any] | Callable[[], Any] | None = None,
    noisy: Iterable[str] | None = None,
    sigma: float | Mapping[str, float] | None = None,
    likelihood: bool = False,
    bounds: Any = None,
    memory_limit: int = Options.memory_limit,
    process_group: ProcessGroup | None = None,
) -> Covariance:
    """The standard errors of a fit at the present parameters. It changes nothing.

    It assumes independent noise, a correct model, and one that is nearly linear within the errors.
    See docs/fitting.md.

    Args:
        closure: A sum or a mean of squares, or a `LeastSquares`.
        params: All the parameters that were fitted, as an optimizer takes them. A group's
            `weight_decay` counts as a Gaussian prior.
        of: Those whose errors are wanted; by default all. The others are marginalised over. Or a
            function that computes a tensor, or a list of them, from the parameters.
        noisy: For a `LeastSquares`, the names of the terms that hold measurements. Each has its own
            variance. By default they are all that have fixed rows.
        sigma: The known standard deviation of the residuals, in place of an estimate. For a
            `LeastSquares` it may be a dict by name, and the terms that it names are noisy.
        likelihood: Whether the closure is a negative log-likelihood, summed over the data.
        bounds: Those of the fit. The errors are conditional on the parameters that are on one.
        memory_limit, process_group: As for `TRNCG`. Every rank must make the call.

    Returns:
        A result with `std`, `matrix` and `correlation`, which prints as a table.

    Raises:
        ValueError: The point is not a minimum, or the loss is not of the form that is named.

    Example:
        >>> readings = torch.tensor([9.0, 10, 12, 13])
        >>> level = readings.mean().requires_grad_()
        >>> print(covariance(lambda: (level - readings).square().sum(), [("level", level)]))
        level  11.00 ± 0.91
    """
    _check(closure, noisy, sigma, likelihood)
    solver = Solver(Options(memory_limit=memory_limit))
    session = Session.of(params, bounds, solver.options)
    flat, evaluator = session.parameters, Evaluator(session.parameters, process_group)
    # A `ParameterList` can be called too.
    function = of if callable(of) and not isinstance(of, Iterable) else None
    given = flat.parameters if of is None else [] if function else listed(of)
    wanted = [entry[1] if isinstance(entry, tuple) else entry for entry in given]
    if function:
        evaluator.run(lambda: Results(function, flat), seed=0)  # It fails now, if at all.
    else:
        require_room(len(index := _places(wanted, flat)), flat.size, solver.memory)
    if session.is_outside:
        raise ValueError("Some parameters lie outside their bounds, so this is not that fit's end.")
    if isinstance(closure, LeastSquares) and not likelihood:
        closure = TermsClosure(closure, noisy, sigma, evaluator, solver.memory)
        noise = closure.noise
    else:
        noise = Noise({"": None if sigma is None else checked_sigma(sigma)})
    # As a plain function, a `chunked` closure gives one graph of all its batches.
    whole = (lambda: closure()) if callable(closure) else closure
    with session.unchanged(solver, whole, process_group) as point:
        if likelihood:
            require_sum(point)
        scatter = from_hessian(point) if likelihood else from_jacobian(point, noise)
        like = point.x.new_empty(0).to(flat.home, flat.dtype)
        errors_of = partial(scatter.of, like=like, limit=memory_limit, raises=True)
        if not function:
            return errors_of(Entries(point, index, Flattener(wanted).split), stacklevel=2)
    del point  # It holds a graph.
    return evaluator.run(lambda: errors_of(Results(function, flat), stacklevel=5), seed=0)


def covariance_at(
    point: Point, scatter: Scatter, split: Callable[[Tensor], list[Any]]
) -> Covariance:
    """The covariance of all entries of x. An error here would lose the fit that has just ended."""
    entries = Entries(point, torch.arange(len(point.x), device="cpu"), split)
    limit = point.objective.budget.memory.limit
    return scatter.of(entries, point.x.new_empty(0), limit, stacklevel=4, raises=False)


def _check(closure: Closure, noisy: object, sigma: object, likelihood: object) -> None:
    if not isinstance(likelihood, bool):
        raise TypeError(f"likelihood must be True or False; got {likelihood!r}.")
    if likelihood and sigma is not None:
        raise ValueError("A likelihood holds its own noise. Leave out sigma, or likelihood=True.")
    if likelihood and isinstance(closure, Chunked):
        raise ValueError(IS_MEAN)
    names_terms = noisy is not None or isinstance(sigma, Mapping)
    if names_terms and (likelihood or not isinstance(closure, LeastSquares)):
        raise ValueError(
            f"{'sigma' if noisy is None else 'noisy'} names terms, so it needs a LeastSquares, and "
            "not likelihood=True."
        )


def _places(wanted: Sequence[Tensor], flat: Flattener) -> Tensor:
    """The positions of these tensors' entries in the flat vector."""
    numbers = {id(parameter): number for number, parameter in enumerate(flat.parameters)}
    if not wanted or any(id(tensor) not in numbers for tensor in wanted):
        raise ValueError(
            "`of` must list some of the tensors in params that require a gradient: the tensors "
            "themselves, and not slices or copies. For anything else, give a function."
        )
    places = torch.arange(flat.size, device="cpu")
    return torch.cat([places[flat.span(numbers[id(tensor)])] for tensor in wanted])
