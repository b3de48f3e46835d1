"""All that a run carries from one step to the next, as a tree of dataclasses."""

import copy
from dataclasses import dataclass, field
from typing import TypeVar

from torch import Tensor

from ..auto.accelerated import Accelerated
from ..auto.contest import Contest
from ..auto.overfitting import Overfitting
from ..budget import Counts, Work
from ..closures.gradient import Gradient
from ..least_squares.sample import Sample
from ..methods.state import MethodState
from ..objectives.base import CheckResults
from ..objectives.point import Point
from ..report import Report, Status
from .batches import Batches
from .termination import LBFGSState

T = TypeVar("T")


@dataclass(frozen=True)
class Iterate:
    """The current point, without its graph."""

    x: Tensor
    value: float
    gradient: Gradient
    grad_norm: float
    fused: bool = False
    # The digest of the bounds, by which the gradient's norm was projected.
    bounds: int = 0

    @classmethod
    def of(cls, point: Point) -> "Iterate":
        digest = bounds_digest(point)
        return cls(point.x, point.own_value, point.derivative, point.grad_norm, point.fused, digest)


@dataclass(frozen=True)
class Shown:
    """The point that the model holds between steps, if they go on from another one.

    It is the best point so far. Its value comes from rows that it has not seen.
    """

    x: Tensor
    value: float
    grad_norm: float


@dataclass(frozen=True)
class TermValue:
    name: str
    value: float
    rows: int
    factor: float | None


@dataclass
class State:
    status: Status = Status.RUNNING
    detail: str = ""
    current: Iterate | None = None
    # How many steps in a row have found the loss changed.
    changes: int = 0
    counts: Counts = field(default_factory=Counts)
    work: Work = field(default_factory=Work)
    checks: CheckResults = field(default_factory=CheckResults)
    method: MethodState = field(default_factory=MethodState)
    auto: Accelerated = field(default_factory=Accelerated)
    overfitting: Overfitting = field(default_factory=Overfitting)
    lbfgs: LBFGSState = field(default_factory=LBFGSState)
    batches: Batches = field(default_factory=Batches)
    # The largest `lr` so far, to which each group's is taken as a ratio.
    largest_lr: float = 0.0
    # For terms: which kind of step runs, and the best point.
    contest: Contest = field(default_factory=Contest)
    shown: Shown | None = None
    # For a `LeastSquares`: the rows that the steps see, whether they are new since the last step,
    # and the terms' values for the report.
    sample: Sample = field(default_factory=Sample)
    is_resampled: bool = False
    terms: tuple[TermValue, ...] = ()
    # The report of a state of format 3 that had nothing else, until the next step.
    loaded_report: Report | None = None


def snapshot(state: T) -> T:
    """Copy the mutable dataclasses of a tree. Tensors and tuples are never changed in place."""
    result = copy.copy(state)
    for name, value in vars(state).items():
        parameters = getattr(type(value), "__dataclass_params__", None)
        if parameters and not parameters.frozen:
            setattr(result, name, snapshot(value))
    return result


def bounds_digest(point: Point) -> int:
    return point.objective.box.digest if point.objective.box else 0
