"""The protocol of a step, what a step is given, and the tests that steps share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ...methods.base import Context
from ...methods.drift import is_drift
from ...objectives.point import Point
from ...options import Options
from ..model_reader import ModelReader

# A step that has no acceptable point after this many trials gives up.
MOST_TRIALS = 12
# A second-order step starts slowly, while it finds its damping or its radius. That costs about this
# many gradients, which count as part of its set-up.
WARM_UP = 40.0


@dataclass(frozen=True, kw_only=True)
class StepContext(Context):
    reader: ModelReader
    # The stopping rule. A step that makes several moves asks it after each.
    goes_on: Callable[[Point, Point], bool] = lambda before, after: True
    # Whether the loss differs from the last iteration's, and whether it is one sample of many.
    is_new_loss: bool = False
    is_sample: bool = False
    # Whether to take the step with the least set-up, as a call with no work left must.
    avoids_setup: bool = False
    # The share of a step to take. It is below 1 where steps must average out the samples' noise.
    fraction: float = 1.0


class Step(Protocol):
    """One way to propose the next point. It is a dataclass, and saves its fields as its state."""

    def setup_cost(self, point: Point, context: StepContext) -> float:
        """The gradients that it costs before its first proposal, or infinity if it cannot run."""

    def propose(self, point: Point, context: StepContext) -> Point | None:
        """A point with a lower loss, if it finds one."""

    def curvature(self, point: Point) -> str:
        """The model that it last used, as the report names it."""


def longest_step(point: Point, context: Context) -> float:
    options = context.options
    first = point.objective.budget.counts.iterations == 0
    # At its default, max_radius is Algorithm 4's alone: a parameter may be larger than that.
    most = math.inf if options.max_radius == Options.max_radius else options.max_radius
    return (options.initial_radius if first else None) or most


def acceptable(point: Point, trial: Point, rho: float, context: Context) -> bool:
    is_lower = rho >= context.options.accept_ratio and trial.value < point.value
    return is_lower and trial.is_valid and not is_drift(point, trial, context)


def shortened(point: Point, trial: Point | None, fraction: float) -> Point | None:
    """The point at this fraction of the way to the trial, if its loss is lower."""
    if trial is None or fraction == 1:
        return trial
    shorter = point.moved_by(fraction * (trial.x - point.x))
    return shorter if shorter.value < point.value and shorter.is_valid else None
