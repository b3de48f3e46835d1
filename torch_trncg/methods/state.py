"""All that the methods carry from one iteration to the next.

A field is rebound and never changed in place, so a shallow copy is a snapshot. Every field is
saved, under the name that driver/saved_names.py gives it.
"""

from dataclasses import dataclass, field

from ..ledger import Ledger


@dataclass
class RegionState:
    radius: float | None = None
    # TRACE's σ and Δ.
    sigma: float | None = None
    cap: float | None = None


@dataclass
class Findings:
    """The tolerances last worked out, and what is known of the Hessian."""

    grad_tol: float | None = None
    curvature_tol: float | None = None
    min_eigenvalue: float | None = None
    hessian_norm: float = 0.0


@dataclass
class MethodState:
    start_norm: float | None = None
    draws: int = 0
    region: RegionState = field(default_factory=RegionState)
    findings: Findings = field(default_factory=Findings)
    curvature: str = ""
    curvature_note: str = ""
    ledger: Ledger = field(default_factory=Ledger)
