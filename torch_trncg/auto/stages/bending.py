"""Bend a dense step along the valley, by cancelling what the linear model of the residuals missed.

This is an iterated form of the geodesic acceleration of Transtrum and Sethna (2012). The first
correction's length over the step's, the *sharpness*, foretells whether the iteration will converge.
"""

import math
from dataclasses import dataclass, replace
from operator import truediv

import torch
from torch import Tensor

from ...gauss_newton.model import DenseSystem
from ...linalg.anderson import Anderson
from ...linalg.vectors import inner, norms, widen
from ...methods.region import ratio
from ...objectives.base import Point

GOOD, POOR = 0.75, 0.25
MOST_CORRECTIONS = 10
_MOST_FAILURES, _MEMORY = 2, 5
# Past the second a step is shortened before it is bent, and past the third it is given up.
AIMED_SHARPNESS, _TOO_SHARP, _HOPELESS = 0.5, 0.8, 1.7
# Corrections end once one closes less than this share of what is left to a good ratio.
_SLOW = 0.3


@dataclass(frozen=True)
class Aim:
    """A step s in the system's coordinates, with gᵀs and sᵀGs."""

    step: Tensor
    slope: float
    curvature: float
    # Of the system's whole solution.
    share: float = 1.0

    @property
    def predicted(self) -> float:
        return -(self.slope + self.curvature / 2)

    def scaled(self, factor: float) -> "Aim":
        return Aim(
            factor * self.step,
            factor * self.slope,
            factor * factor * self.curvature,
            factor * self.share,
        )


@dataclass(frozen=True)
class Landing:
    """The best trial. The sharpness is 0 where the residuals at a trial cannot be read."""

    trial: Point
    rho: float
    sharpness: float = 0.0
    corrections: int = 0


def land(point: Point, system: DenseSystem, aim: Aim, longest: float) -> Landing:
    """Add corrections while each gains enough to be worth an evaluation.

    Each trial holds a graph, so only the best one is kept while the next is evaluated.
    """
    trial = point.moved_by(system.expand(aim.step, aim.share))
    rho = ratio(point, trial, aim.predicted)
    bend = system.correction(trial, aim.step, aim.share) if trial.value < math.inf else None
    if bend is None:
        return Landing(trial, rho)
    sharpness = truediv(*norms(bend, aim.step))
    best = Landing(trial, rho, sharpness if sharpness < math.inf else math.inf)
    if rho >= GOOD or not sharpness < _HOPELESS:
        return best
    if rho < POOR and sharpness > _TOO_SHARP:
        # The bend grows as the square of the step, so a shorter one needs no new evaluation.
        cut = AIMED_SHARPNESS / sharpness
        aim, bend = aim.scaled(cut), cut * cut * bend
        best = replace(best, rho=ratio(point, trial, aim.predicted))
    bent, mixer, failures = aim.step, Anderson(_MEMORY), 0
    for count in range(1, MOST_CORRECTIONS + 1):
        if point.objective.calls_left < 1:
            break
        del trial
        bent = mixer.next(widen(bent), widen(bend)).to(bend.dtype)
        step = system.expand(bent, aim.share)
        trial = point.moved_by(torch.where(inner(step, step).sqrt() <= longest, step, 0))
        rho, before = ratio(point, trial, aim.predicted), best.rho
        best = replace(best, corrections=count)
        if trial.value < best.trial.value:
            best = replace(best, trial=trial, rho=rho)
            if rho >= GOOD or (count > 1 and rho - before < _SLOW * (GOOD - rho)):
                break
        elif (failures := failures + 1) == _MOST_FAILURES or not trial.value < math.inf:
            break
        if (following := system.correction(trial, bent, aim.share)) is None:
            break
        bend = following
    return best
