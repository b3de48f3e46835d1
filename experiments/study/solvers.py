"""Run one solver on one function, and judge its last point without taking its word."""

import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

import torch_trncg

from .cutest import Function

_CG = {"method": "newton-cg", "oracle": "lanczos-early"}
PAPER = {
    "TR-Newton": {"method": "newton"},
    "TR-Newton (no reg.)": {"method": "newton", "regularize": False},
    "TR-Newton-CG-explicit": _CG,
    "TR-Newton-CG-explicit (no reg.)": {**_CG, "regularize": False},
    "TR-Newton-CG": {**_CG, "cap_cg": False},
    "TR-Newton-CG (no reg.)": {**_CG, "cap_cg": False, "regularize": False},
    "TRACE": {"method": "trace"},
}
OURS = {**PAPER, "auto": {}, "auto (no tolerances)": {"grad_tol": None, "curvature_tol": None}}
SCIPY = ("trust-ncg", "trust-krylov", "trust-exact")
SOLVERS = (*OURS, *SCIPY)
NEED_HESSIAN = ("TR-Newton", "TR-Newton (no reg.)", "TRACE", "trust-exact")


class _Limit(Exception):
    pass


class _Referee:
    """Counts every call and enforces the limits, in the same way for every solver."""

    def __init__(self, x0: np.ndarray, seconds: float, iterations: int, products: int) -> None:
        self.x, self.calls = x0, Counter()
        self._deadline = time.perf_counter() + seconds
        # As in the paper, a rejected step is an iteration too: each costs one value.
        self._most = {"fun": iterations + 1, "hessp": products}

    def counted(self, name: str, function: Callable) -> Callable:
        def call(*arguments: np.ndarray) -> Any:
            if time.perf_counter() > self._deadline:
                raise _Limit("time limit")
            if self.calls[name] == self._most.get(name):
                raise _Limit("iteration limit" if name == "fun" else "product limit")
            self.calls[name] += 1
            return function(*arguments)

        return call

    def note(self, x: np.ndarray) -> None:
        self.x = x.copy()


def run(
    solver: str,
    f: Function,
    tolerances: list[float],
    seconds: float,
    iterations: int,
    products: int,
) -> dict[str, Any]:
    grad_tol, curvature_tol = tolerances
    referee, began = _Referee(f.x0, seconds, iterations, products), time.perf_counter()
    second = "hess" if solver in NEED_HESSIAN else "hessp"
    arguments = {name: referee.counted(name, getattr(f, name)) for name in ("fun", "jac", second)}
    if solver in SCIPY:
        method, options = solver, {"gtol": grad_tol}
    else:
        method = torch_trncg.scipy_method
        options = {"grad_tol": grad_tol, "curvature_tol": curvature_tol, **OURS[solver]}
    report = None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = scipy.optimize.minimize(
                x0=f.x0,
                method=method,
                callback=referee.note,
                options={**options, "maxiter": iterations},
                **arguments,
            )
        referee.note(result.x)
        report = result.get("report")
        ending = str(report.status) if report else "success" if result.success else result.message
    except _Limit as limit:
        ending = str(limit)
    except (ValueError, np.linalg.LinAlgError) as error:
        ending = f"error: {error}"
    elapsed = time.perf_counter() - began
    grad_norm, smallest = judge(f, referee.x)
    converged = bool(report and report.converged)
    return {
        "n": len(f.x0),
        "ending": ending,
        "solved": grad_norm <= grad_tol and smallest >= -curvature_tol,
        "false_certificate": converged
        and not (grad_norm <= report.grad_tol * (1 + 1e-9) and smallest >= -report.curvature_tol),
        "value": f.fun(referee.x),
        "grad_norm": grad_norm,
        "min_eigenvalue": smallest,
        "seconds": elapsed,
        "iterations": referee.calls["fun"] - 1,
        "gradients": referee.calls["jac"],
        "products": referee.calls["hessp"],
        "oracle_calls": report.oracle_calls if report else None,
    }


def judge(f: Function, x: np.ndarray) -> tuple[float, float]:
    hessian = f.hess(x)
    finite = np.isfinite(hessian).all()
    smallest = float(np.linalg.eigvalsh((hessian + hessian.T) / 2)[0]) if finite else -np.inf
    return float(np.linalg.norm(f.jac(x))), smallest
