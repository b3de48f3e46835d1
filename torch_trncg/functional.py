"""`minimize`, `scipy_method` and `certify`: the same methods without an optimizer object."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from scipy.optimize import OptimizeResult
from torch import Tensor

from .bounds.reading import box_of, limits_of, pair_for_vector
from .budget import Limits
from .closures.capture import Closure
from .driver import scipy_conventions
from .driver.running import Callback, FunctionRun
from .driver.session import Session
from .driver.solver import Solver
from .driver.state import Iterate
from .driver.term_steps import TermSteps
from .least_squares.terms import LeastSquares
from .linalg.devices import has_float64
from .objectives.function import Callables, FunctionObjective
from .objectives.point import Point
from .options import Options
from .report import NOT_FINITE, Report, Status
from .uncertainty.covariance import covariance_at
from .uncertainty.inverse_hessian import InverseHessian
from .uncertainty.likelihood import from_hessian
from .uncertainty.means import require_sum
from .uncertainty.noise import Noise
from .uncertainty.result import Covariance
from .uncertainty.squares import NOT_SQUARES, from_jacobian, read_squares, require_room

_NO_CONSTRAINTS = (
    "torch-trncg takes no constraints other than bounds. Use SciPy's "
    'method="trust-constr", or change variables so that bounds are enough.'
)


@dataclass(frozen=True)
class Result(Report):
    """A report, and the point that it describes: a tensor or an array, as `x0` was."""

    x: Any
    covariance: Covariance | None = None


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    max_iter: int = 10_000,
    max_time: float | None = None,
    max_hvps: int | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    validate: Callable[[Any], object] | None = None,
    covariance: bool | Literal["likelihood"] = False,
    **options: Any,
) -> Result:
    """Minimise a smooth function from `x0`, which is left as it is.

    Args:
        fun: With a tensor `x0`, a torch function of a tensor of that shape. Otherwise it has
            SciPy's signature, as do `jac`, `hess` and `hessp`.
        x0: A tensor, or anything that NumPy reads as a vector.
        jac, hess, hessp: For a NumPy function. Differences stand in for any that are missing.
        bounds: SciPy's `Bounds`, a pair for each entry, or `(lower, upper)`.
        max_iter, max_time, max_hvps, progress, callback: As for `TRNCG.run`.
        validate: The same, but it is given x, as `fun` is.
        covariance: `True` for the standard errors of a sum of squares, or `"likelihood"` for those
            of a negative log-likelihood. See `torch_trncg.covariance`.
        **options: Those of `TRNCG`.

    Returns:
        A `Report` that also has `x` and `covariance`.

    Example:
        >>> result = minimize(lambda x: (x - 2).square().sum(), torch.zeros(2))
        >>> result.converged, result.x.tolist()
        (True, [2.0, 2.0])
    """
    solver = _solver(options)
    run = FunctionRun(solver, max_iter, max_time, max_hvps, progress, validate)
    if not (isinstance(covariance, bool) or covariance == "likelihood"):
        raise ValueError(f'covariance must be True, False or "likelihood"; got {covariance!r}.')
    if not isinstance(x0, Tensor):
        if covariance is True:
            raise ValueError(NOT_SQUARES)
        solver.enter(start := _evaluated(solver, Callables(fun, jac, hess, hessp), x0, bounds))
        errors = _estimator(start, covariance, lambda vector: [_as_array(vector)])
        end = run.to_the_end(start, callback, _as_array)
        report, found = solver.report(), errors(end.x)
        found = found and replace(found, _like=None)
        return Result(**vars(report), x=_as_array(end.x), covariance=found)
    if not (jac is None and hess is None and hessp is None):
        raise TypeError(
            "With a tensor x0, autograd gives the derivatives. To use jac, hess or hessp, pass x0 "
            "as a NumPy array."
        )
    wide = torch.float64 if has_float64(x0.device) else torch.float32
    x = x0.detach().clone() if x0.is_floating_point() or x0.is_complex() else x0.to(wide)
    session = Session([x.requires_grad_()], solver.options.memory_limit, ["x"])
    solver.options.check_size(session.parameters.size)
    session.bound([pair_for_vector(bounds, x.shape)], solver.options)
    with session.entered(solver, lambda: fun(x), None) as (start, model_state):
        errors = _estimator(start, covariance, session.parameters.split)
        end = run.to_the_end(start, callback, lambda v: session.parameters.split(v.clone())[0])
        model_state.keep(end.x, end.gradient)
        report, found = solver.report(), errors(end.x)
    return Result(**vars(report), x=x.detach(), covariance=found)


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., object] | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    return_all: bool = False,
    **options: Any,
) -> OptimizeResult:
    """Pass this as `scipy.optimize.minimize(..., method=scipy_method)`.

    Args:
        fun, x0, args, jac, hess, hessp, bounds, callback: As SciPy passes them.
        constraints: Must be empty.
        tol, gtol: Either sets `grad_tol`.
        maxiter, disp, return_all: As for SciPy's `trust-ncg`.
        **options: Any keyword of `minimize` but `covariance`. Others draw one warning.

    Returns:
        SciPy's result, with `hess_inv` and the full `report`. `success` means `CONVERGED`.

    Example:
        >>> from scipy import optimize
        >>> result = optimize.minimize(optimize.rosen, [0, 0], method=scipy_method)
        >>> result.success, result.x.round(4).tolist()
        (True, [1.0, 1.0])
    """
    max_iter = options.pop("max_iter", 10_000)
    given = [options.pop(name, None) for name in ("max_time", "max_hvps")]
    given += [options.pop("progress", False), options.pop("validate", None)]
    options, hess = scipy_conventions.usable(options, hess)
    tolerance = (tol if gtol is None else gtol) or None
    solver = _solver({"grad_tol": tolerance, "constraints": constraints, **options})
    run = FunctionRun(solver, max_iter if maxiter is None else min(maxiter, 2**62), *given)
    start = _evaluated(solver, callables := Callables(fun, jac, hess, hessp, args), x0, bounds)
    path, end = [_as_array(start.x)] if return_all else None, Iterate.of(start)
    if start.is_valid:
        solver.enter(start)
        end = run.to_the_end(start, scipy_conventions.notifier(callback, solver, path), _as_array)
    else:
        # SciPy's own methods do not raise here, and its global searches rely on that.
        solver.stop(Status.STALLED, NOT_FINITE)
    report = solver.report()
    assert isinstance(start.objective, FunctionObjective)
    compute = partial(_inverse_hessian, callables, _as_array(end.x), bounds, solver.options)
    if disp:
        print(report)
        if not report.converged:
            warnings.warn(report.message, RuntimeWarning, stacklevel=3)
    return OptimizeResult(
        x=_as_array(end.x),
        fun=solver.options.sign * end.value,
        jac=solver.options.sign * end.gradient.vector.numpy(),
        success=report.converged,
        status=scipy_conventions.STATUS_CODES[report.status],
        message=f"{report.status}: {report.message}",
        nit=report.iterations,
        nfev=report.closure_evals,
        njev=report.grad_evals,
        nhev=start.objective.hessian_evals or report.hvps,
        hess_inv=InverseHessian(len(end.x), compute),
        report=report,
        **({"allvecs": path} if return_all else {}),
    )


def certify(
    closure: Closure,
    params: Iterable[Any],
    *,
    bounds: Any = None,
    grad_tol: float | None = None,
    curvature_tol: float | None = None,
) -> Report:
    """Test whether a model, trained by any optimizer, is at a minimum. It changes nothing.

    Args:
        closure: As for `TRNCG.step`.
        params: The parameters, or groups of them, each with its own `bounds`.
        bounds, grad_tol, curvature_tol: As for `TRNCG`.

    Returns:
        A `Report`, whose status is `CONVERGED`, `FIRST_ORDER`, or `RUNNING` if a test fails.

    Example:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> [certify(lambda: f(x).sum(), [x]).converged for f in (torch.square, torch.cos)]
        [True, False]
    """
    solver = Solver(Options(grad_tol=grad_tol, curvature_tol=curvature_tol))
    session = Session.of(params, bounds, solver.options)
    if isinstance(closure, LeastSquares):
        TermSteps(session, solver).certify(closure)
    else:
        session.certify(solver, closure)
    return solver.report()


def _estimator(
    start: Point, covariance: bool | str, split: Callable[[Tensor], list[Any]]
) -> Callable[[Tensor], Covariance | None]:
    """The function that gives the covariance. It refuses before the run, so no fit is lost."""
    objective, size = start.objective, len(start.x)
    if covariance:
        require_room(size, size, objective.budget.memory)
    if covariance is True:
        read_squares(start)
    elif covariance:
        require_sum(start)

    def at(x: Tensor) -> Covariance | None:
        if not covariance:
            return None
        objective.budget.limits = Limits()
        end = objective.evaluate(x)
        scatter = from_jacobian(end, Noise({"": None})) if covariance is True else from_hessian(end)
        return covariance_at(end, scatter, split)

    return at


def _inverse_hessian(callables: Callables, x: Any, bounds: Any, options: Options) -> Any:
    """The inverse Hessian of the user's function. With `maximize` it is negative definite."""
    point = _evaluated(Solver(options), callables, x, bounds)
    if not point.is_valid:
        return np.full((len(x), len(x)), np.nan)
    # Unlike a covariance, this matrix has its meaning at any point.
    scatter = replace(from_hessian(point), is_minimum=True)
    return options.sign * covariance_at(point, scatter, list).matrix.numpy()


def _solver(options: dict[str, Any]) -> Solver:
    given = options.pop("constraints", None)
    if given is not None and not (isinstance(given, list | tuple) and not given):
        raise ValueError(_NO_CONSTRAINTS)
    options.pop("lr", None)
    if options.pop("process_group", None) is not None:
        raise ValueError("minimize runs in one process. For process_group, use TRNCG.")
    return Solver(Options.from_keywords(options))


def _evaluated(solver: Solver, callables: Callables, x0: Any, bounds: Any) -> Point:
    start = np.atleast_1d(np.asarray(x0))
    if start.ndim != 1 or not start.size or start.dtype.kind not in "fiub":
        raise ValueError(
            f"x0 must be a real vector, or a tensor; got {start.dtype}, shape {start.shape}."
        )
    solver.options.check_size(len(start))
    x = torch.from_numpy(start.astype(np.float64))
    if box := box_of([limits_of(pair_for_vector(bounds, x.shape), x, "x")], x):
        solver.options.check_bounds()
    objective = FunctionObjective(
        callables, solver.budget(), solver.state.checks, len(x), solver.options.sign, box
    )
    point = objective.evaluate(box.project(x) if box else x)
    objective.start = point.x
    return point


def _as_array(x: Tensor) -> Any:
    return x.numpy().copy()
