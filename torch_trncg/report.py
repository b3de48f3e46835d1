"""What the optimizer says about the current point."""

from dataclasses import dataclass, field, fields
from enum import Enum, auto


class Status(Enum):
    """Where a run stands. The report's `message` says what to do next.

    Attributes:
        RUNNING: The run has not finished.
        CONVERGED: The gradient is small and there is no negative curvature. Only this is a proof.
        FIRST_ORDER: The gradient is small, and the curvature could not be certified.
        STALLED: No step lowers the loss by more than its rounding.
        UNBOUNDED: The loss falls without bound.
        MAX_ITER, MAX_TIME, MAX_HVPS: The run has reached that limit.
        STOPPED: The callback returned `True`.
        SETTLED: `compat.LBFGS` has met LBFGS's tolerances.
        EARLY_STOP: A network has begun to fit noise, or `validate` has stopped falling.
        SUSPECT: The point may be a false solution of the equations, or of a false gradient.

    Example:
        >>> minimize(lambda x: x.sum(), torch.zeros(1)).status is Status.UNBOUNDED
        True
    """

    RUNNING = auto()
    CONVERGED = auto()
    FIRST_ORDER = auto()
    STALLED = auto()
    UNBOUNDED = auto()
    MAX_ITER = auto()
    MAX_TIME = auto()
    MAX_HVPS = auto()
    STOPPED = auto()
    SETTLED = auto()
    EARLY_STOP = auto()
    SUSPECT = auto()

    def __str__(self) -> str:
        return self.name


FINAL = frozenset(
    {
        Status.CONVERGED,
        Status.FIRST_ORDER,
        Status.STALLED,
        Status.UNBOUNDED,
        Status.SETTLED,
        Status.SUSPECT,
    }
)

MESSAGES = {
    Status.RUNNING: "The run has not finished. Call step or run to go on.",
    Status.CONVERGED: (
        "The gradient is within grad_tol and no curvature lies below -curvature_tol. "
        "There is nothing more to do."
    ),
    Status.FIRST_ORDER: "The gradient is small, but the curvature is not certified.",
    Status.STALLED: (
        "No step lowers the loss by an amount that its dtype can show. Keep this point, or train "
        "in float64, loosen grad_tol, or smooth any kinks in the loss (ReLU, abs, max)."
    ),
    Status.UNBOUNDED: (
        "The loss falls without bound. Check its sign, or add a term that bounds it below."
    ),
    Status.MAX_ITER: "The run reached max_iter. Call run again, or raise max_iter, to go on.",
    Status.MAX_TIME: "The run reached max_time. Call run again, or raise max_time, to go on.",
    Status.MAX_HVPS: "The run reached max_hvps. Call run again, or raise max_hvps, to go on.",
    Status.STOPPED: "The callback stopped the run. Call run again to go on.",
    Status.EARLY_STOP: (
        "Further steps would fit noise. Keep this point, or add data or weight decay."
    ),
    Status.SUSPECT: "This may be a false solution, so do not rely on it.",
    Status.SETTLED: (
        "The steps have met LBFGS's tolerance_grad or tolerance_change, which prove no minimum. "
        "Set both to 0 to go further, or give grad_tol for a certificate."
    ),
}
OUTSIDE = "Some parameters lie outside their bounds. The figures are for the nearest point inside."
FALSE_GRADIENT = (
    "The gradient is not that of the loss, so no step along it helps. If weights or targets that "
    "depend on the parameters are detached in the closure, compute them between steps."
)

MANY_ROWS = (
    "Every step evaluates all of the rows, and a sample would do: written as "
    "torch_trncg.LeastSquares, this loss would train several times faster."
)

CHANGING = (
    "The loss is not the one of the last step, and a batch proves nothing about the whole. "
    "To judge the full loss, use certify with chunked."
)
PSEUDO_TIME = "It is in pseudo-time stepping, during which the loss may rise."
ESTIMATE = (
    "There was no time to evaluate all rows, so the loss is an estimate. For the exact one, call "
    "loss.values()."
)

# These stand in place of their status's own message.
NOT_FINITE = "The function or its gradient is NaN or infinite at x0. Start inside its domain."
NEW_ROWS = (
    "The loss on new rows has stopped falling. Samplers prove no minimum. Keep this point, or for "
    "a lower loss train in float64, use a larger model, or raise memory_limit."
)
PLATEAU = (
    "This is a plateau: {name} = {position:.6g} has ceased to matter, so no minimum is proved. "
    "Start it nearer its true value, bound it, or take it out of the model."
)


def message_of(status: Status, detail: str) -> str:
    plateau = detail.startswith(PLATEAU.partition("{")[0])
    stands_alone = plateau or detail.startswith((NOT_FINITE, NEW_ROWS))
    return detail if stands_alone else f"{MESSAGES[status]} {detail}".strip()


@dataclass(frozen=True)
class Report:
    """A record of the current point. Printing it gives a table.

    Attributes:
        status, converged, message: The `Status`, whether it is `CONVERGED`, and what to do next.
        loss, grad_norm: At the current parameters. They are NaN before the first step.
        min_eigenvalue: An upper estimate of the Hessian's least eigenvalue, if it was computed.
        grad_tol, curvature_tol: The tolerances in force, once they are known.
        radius: Of the trust region.
        iterations, closure_evals, grad_evals: Accepted iterations, and evaluations so far.
        hvps, oracle_calls: Curvature products, and searches for negative curvature.
        curvature, curvature_note: The curvature model in use, and why it is not a faster one.
        terms, rows, factors: For a `LeastSquares`, by name: each term's mean square without its
            weight, the number of its rows that the steps see, and with `balance` its factor.
        step_length: After a stochastic step, the median tensor's move over its size.
        inertias: While pseudo-time stepping lasts, the weight w of each term that has a field.

    Example:
        >>> report = minimize(lambda x: (x - 2).square().sum() + 1, torch.zeros(1))
        >>> report.converged, report.loss
        (True, 1.0)
    """

    status: Status
    converged: bool
    message: str
    loss: float
    grad_norm: float
    min_eigenvalue: float | None
    grad_tol: float | None
    curvature_tol: float | None
    radius: float | None
    iterations: int
    closure_evals: int
    grad_evals: int
    hvps: int
    oracle_calls: int
    curvature: str
    curvature_note: str
    terms: dict[str, float] | None = field(default=None, kw_only=True, hash=False)
    rows: dict[str, int] | None = field(default=None, kw_only=True, hash=False)
    factors: dict[str, float] | None = field(default=None, kw_only=True, hash=False)
    inertias: dict[str, float] | None = field(default=None, kw_only=True, hash=False)
    step_length: float | None = field(default=None, kw_only=True)

    def __str__(self) -> str:
        lines = [f"{self.status}: {self.message}"]
        # The terms come first, since a small factor can hide one in the loss.
        for name in sorted((entry.name for entry in fields(Report)), key="terms".__ne__):
            value = getattr(self, name)
            if name not in ("status", "converged", "message") and value not in (None, ""):
                lines.append(f"  {name:<16}{_text_of(value)}")
        return "\n".join(lines)


def _text_of(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_text_of(entry)}" for name, entry in value.items())
    return f"{value:.6g}" if isinstance(value, float) else str(value)
