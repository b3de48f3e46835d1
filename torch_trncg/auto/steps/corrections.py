"""Second-order corrections, which cancel what the linear model of the residuals missed.

This is an iterated form of the geodesic acceleration of Transtrum and Sethna (2012). The first
correction's length over the step's, the *nonlinearity*, predicts whether the iteration converges.
"""

import math
from dataclasses import dataclass, replace
from operator import truediv

import torch

from ...gauss_newton.solvers.base import Direction, System
from ...linalg.anderson import Anderson
from ...linalg.vectors import inner, norms, widen
from ...methods.region import ratio
from ...objectives.point import Point

# The usual thresholds on ρ.
GOOD, POOR = 0.75, 0.25
MOST_CORRECTIONS = 10
# The nonlinearity that λ is adjusted to reach, that above which a step is shortened before it is
# corrected, and that above which it is not corrected.
TARGET_NONLINEARITY, _SHORTEN_ABOVE, _GIVE_UP_ABOVE = 0.5, 0.8, 1.7
# Corrections end once one closes less than this share of what is left to a good ratio.
_SLOW = 0.3


@dataclass(frozen=True)
class Result:
    """The best trial. The nonlinearity is None where no correction can be computed."""

    trial: Point
    rho: float
    nonlinearity: float | None = None
    corrections: int = 0


def corrected(point: Point, system: System, direction: Direction, longest: float) -> Result:
    """Try the step, and add corrections while each gains enough to be worth an evaluation.

    Each trial holds a graph, so only the best one is kept while the next is evaluated.
    """
    trial, z = point.moved_by(direction.step), direction.z
    rho = ratio(point, trial, direction.predicted)
    correction = system.correction(trial, z, direction.fraction) if trial.value < math.inf else None
    if correction is None:
        return Result(trial, rho)
    nonlinearity = truediv(*norms(correction, z))
    best = Result(trial, rho, nonlinearity if nonlinearity < math.inf else math.inf)
    if rho >= GOOD or not nonlinearity < _GIVE_UP_ABOVE:
        return best
    if rho < POOR and nonlinearity > _SHORTEN_ABOVE:
        # The correction grows as the square of the step, so a shorter one needs no new evaluation.
        t = TARGET_NONLINEARITY / nonlinearity
        direction, correction = direction.scaled(t), t * t * correction
        best, z = replace(best, rho=ratio(point, trial, direction.predicted)), direction.z
    mixer, failed = Anderson(MOST_CORRECTIONS // 2), False
    for count in range(1, int(min(MOST_CORRECTIONS, point.objective.budget.calls_left)) + 1):
        del trial
        z = mixer.next(widen(z), widen(correction)).to(correction.dtype)
        step = system.expand(z, direction.fraction)
        trial = point.moved_by(torch.where(inner(step, step).sqrt() <= longest, step, 0))
        rho, before = ratio(point, trial, direction.predicted), best.rho
        best = replace(best, corrections=count)
        if trial.value < best.trial.value:
            best = replace(best, trial=trial, rho=rho)
            if rho >= GOOD or (count > 1 and rho - before < _SLOW * (GOOD - rho)):
                break
        elif failed or not trial.value < math.inf:
            break
        else:
            failed = True
        if (correction := system.correction(trial, z, direction.fraction)) is None:
            break
    return best
