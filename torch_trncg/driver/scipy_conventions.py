"""What `scipy.optimize.minimize` passes to a custom method, and what it expects back."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from scipy.optimize import HessianUpdateStrategy, OptimizeResult, OptimizeWarning

from ..options import IGNORED_LBFGS_KEYWORDS, OPTION_NAMES, suggestion
from ..report import Report, Status
from .running import Callback
from .solver import Solver

# 0 is success, 1 a limit, 2 no progress, and 99 a stop by the callback or by `validate`.
STATUS_CODES = {
    Status.CONVERGED: 0,
    Status.MAX_ITER: 1,
    Status.MAX_TIME: 1,
    Status.MAX_HVPS: 1,
    Status.STALLED: 2,
    Status.FIRST_ORDER: 3,
    Status.UNBOUNDED: 4,
    Status.STOPPED: 99,
    Status.EARLY_STOP: 99,
}
_OUR_NAMES = {
    "initial_trust_radius": "initial_radius",
    "initial_tr_radius": "initial_radius",
    "max_trust_radius": "max_radius",
    "eta": "accept_ratio",
}
_KNOWN = (*OPTION_NAMES, *IGNORED_LBFGS_KEYWORDS, "tolerance_grad", "lr", "process_group")


def usable(options: Mapping[str, Any], hess: Any) -> tuple[dict[str, Any], Any]:
    """The options in our words, and the Hessian. One warning names all that is left out."""
    given = {name: value for name, value in options.items() if value is not None}
    kept = {_OUR_NAMES.get(name, name): value for name, value in given.items()}
    unused = [name for name in kept if name not in _KNOWN]
    notes = [f"{name!r}.{suggestion(name, OPTION_NAMES, cutoff=0.8)}" for name in unused]
    if isinstance(hess, HessianUpdateStrategy):
        notes, hess = [*notes, f"hess={type(hess).__name__}(), having updates of its own."], None
    if notes:
        warnings.warn(f"torch-trncg cannot use, and ignores: {' '.join(notes)}", OptimizeWarning, 4)
    return {name: value for name, value in kept.items() if name not in unused}, hess


def notifier(
    callback: Callable[..., object] | None, solver: Solver, path: list[Any] | None
) -> Callback:
    """Call back once for each move, in either of SciPy's forms. `StopIteration` stops the run."""
    try:
        wants_result = callback is not None and set(inspect.signature(callback).parameters) == {
            "intermediate_result"
        }
    except ValueError:  # Some built-in functions have no signature.
        wants_result = False
    notified = 0

    def notify(report: Report) -> bool:
        nonlocal notified
        if report.iterations == notified or solver.state.current is None:
            return False
        notified, x = report.iterations, solver.state.current.x.numpy().copy()
        if path is not None:
            path.append(x.copy())
        try:
            if callback is not None and wants_result:
                callback(intermediate_result=OptimizeResult(x=x, fun=report.loss))
            elif callback is not None:
                callback(x)
        except StopIteration:
            return True
        return False

    return notify
