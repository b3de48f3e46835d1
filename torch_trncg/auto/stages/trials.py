"""What every proposal asks of its trial steps."""

from ...objectives.base import Point
from .state import AutoContext

# A proposal that has not succeeded in this many trials hands over to Algorithm 4.
MOST_TRIALS = 12


def longest_step(point: Point, context: AutoContext) -> float:
    options = context.options
    first = point.objective.meter.counts.iterations == 0
    return (options.initial_radius if first else None) or options.max_radius


def acceptable(point: Point, trial: Point, rho: float, context: AutoContext) -> bool:
    return rho >= context.options.accept_ratio and trial.value < point.value and trial.is_valid
