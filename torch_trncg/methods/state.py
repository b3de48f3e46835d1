"""All that the methods carry from one iteration to the next.

A field is rebound and never changed in place, so a shallow copy is a snapshot. Every field is
saved under its own name: see driver/saving.py.
"""

from dataclasses import dataclass, field

from torch import Tensor

from ..objectives.point import Point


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
    # The first point, its norm and the size of its loss, as a first guess at the scales.
    start: Tensor | None = None
    start_norm: float | None = None
    start_value: float = 0.0
    # How many random streams have been used.
    draws: int = 0
    region: RegionState = field(default_factory=RegionState)
    findings: Findings = field(default_factory=Findings)
    curvature: str = ""
    curvature_note: str = ""

    def restart_at(self, point: Point) -> None:
        self.start, self.start_norm, self.start_value = point.x, point.x_norm, abs(point.value)
