"""The loop that Algorithm 1, Algorithm 4 and TRACE share, and the paper's termination test."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

from ..linalg.eigen_oracle import Finding
from ..objectives.point import Point
from ..report import Status
from .base import Context, Outcome
from .drift import is_drift
from .oracle import Oracle
from .region import Region, TrialStep
from .state import Findings
from .tolerances import Tolerances

UNCERTIFIED = {
    Finding.OUT_OF_BUDGET: (
        "The oracle ran out of products first. Raise oracle_budget, or set a larger curvature_tol."
    ),
    Finding.STOPPED_EARLY: (
        'oracle="lanczos-early" proves nothing. Use oracle="lanczos" for a certificate.'
    ),
    Finding.TOO_IMPRECISE: (
        "Rounding in the Hessian products exceeds curvature_tol. Train in float64, rescale the "
        "problem, or set a larger curvature_tol."
    ),
}
UNVERIFIED = "The model's second derivatives could not be checked. Train in float64 to allow that."
STILL_CURVED = "There is negative curvature here, but no step along it lowers the loss."


class Subproblem(Protocol):
    """A method's view of one point."""

    oracle: Oracle

    def step(self, radius: float) -> TrialStep | None:
        """The trial step for this radius, or None where the method would stop."""


class TrustRegionMethod(ABC):
    def __init__(self, context: Context, region: Region | None = None) -> None:
        self.context = context
        self.region = region or Region(context.options, context.state.region)

    @abstractmethod
    def subproblem(self, point: Point, tolerances: Tolerances) -> Subproblem: ...

    def iterate(self, point: Point) -> Outcome:
        tolerances = Tolerances.at(point, self.context, self.region.radius)
        self.context.state.findings = Findings(
            tolerances.grad, tolerances.curvature, None, tolerances.hessian_norm
        )
        self.region.widen_past_noise(point, tolerances.noise)
        subproblem = self.subproblem(point, tolerances)
        if trial := self._search(point, subproblem.step, tolerances):
            return Outcome(trial)
        if trial := self._escape(point, subproblem.oracle, tolerances):
            return Outcome(trial)
        self.region.reopen()
        return status_of(point, self.context, subproblem.oracle, tolerances)

    def advance(self, point: Point) -> Point | None:
        """The method's own step alone, with no termination test, for use as a proposal."""
        tolerances = Tolerances.at(point, self.context, self.region.radius)
        return self._search(point, self.subproblem(point, tolerances).step, tolerances)

    def _search(
        self, point: Point, step: Callable[[float], TrialStep | None], tolerances: Tolerances
    ) -> Point | None:
        """The accepted trial. With no ε_g to stop at, a gain that is only rounding is none."""
        trial = self.region.search(point, step, tolerances.noise)
        if trial and tolerances.automatic and is_drift(point, trial, self.context):
            return None
        return trial

    def _escape(self, point: Point, oracle: Oracle, tolerances: Tolerances) -> Point | None:
        """Before giving up, try any negative curvature, from a radius that rounding has not cut."""

        def significant_step(radius: float) -> TrialStep | None:
            step = oracle.step(radius)
            return step if step and step.decrease > tolerances.noise else None

        self.region.reopen()
        return self._search(point, significant_step, tolerances)


def status_of(point: Point, context: Context, oracle: Oracle, tolerances: Tolerances) -> Outcome:
    """The status of a point from which no step is to be taken."""
    small = point.grad_norm <= tolerances.grad
    answer = oracle.ask()
    slight = (answer.eigenvalue or 0.0) > -tolerances.lenient_curvature / 2
    doubtful = answer.finding in (Finding.NEGATIVE_CURVATURE, Finding.TOO_IMPRECISE)
    if small and doubtful and slight and tolerances.lenient_curvature > oracle.epsilon:
        oracle = oracle.relaxed(tolerances.lenient_curvature)
        answer = oracle.ask()
    epsilon = answer.proved or oracle.epsilon
    context.state.findings = Findings(
        tolerances.grad, epsilon, answer.eigenvalue, tolerances.hessian_norm
    )
    if point.original.lacks_curvature:
        detail = (
            "The curvature is NaN or infinite here. Look for a sqrt, log or division at the edge "
            "of its domain, or for a parameter so small that it needs float64."
        )
        return Outcome(point, Status.STALLED, detail)
    if answer.finding is Finding.NEGATIVE_CURVATURE:
        return Outcome(point, Status.STALLED, STILL_CURVED)
    if not small:
        return Outcome(point, Status.STALLED)
    if answer.proved and answer.proved > tolerances.lenient_curvature:
        proof = f"It proved only that no curvature lies below {-answer.proved:.2g}."
        return Outcome(point, Status.FIRST_ORDER, f"{UNCERTIFIED[answer.finding]} {proof}")
    if answer.finding is not Finding.CERTIFIED and not answer.proved:
        return Outcome(point, Status.FIRST_ORDER, UNCERTIFIED[answer.finding])
    if not point.objective.may_certify:
        return Outcome(point, Status.FIRST_ORDER, UNVERIFIED)
    return Outcome(point, Status.CONVERGED)
