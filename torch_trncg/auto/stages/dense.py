"""Stage two: a Levenberg-Marquardt step from a Cholesky factor, bent along the valley."""

import torch

from ...gauss_newton.model import Curvature, DenseSystem
from ...kronecker.coordinates import Coordinates
from ...linalg.vectors import inner, read, root_of
from ...objectives.base import Point
from .bending import AIMED_SHARPNESS, GOOD, MOST_CORRECTIONS, POOR, Aim, Landing, land
from .state import AutoContext
from .trials import MOST_TRIALS, acceptable, longest_step

NAME = "gauss-newton (dense)"
# A sketch of J has this many rows for each eigenvalue of G above λ, and never few.
_ROWS_PER_RANK, _LEAST_ROWS = 6, 192
# Kronecker factors put up to about this many times too many eigenvalues above λ.
_OVERCOUNT = 12
# The most that λ falls or rises after an accepted step, and that sharpness alone raises it.
_FALL, _RISE, _LEAP = 1 / 20, 3, 30
_PLUNGE = 1e-4


def sketch_height(context: AutoContext) -> int:
    return max(round(_ROWS_PER_RANK * context.state.gauss_newton.rank), _LEAST_ROWS)


def guess_rank(context: AutoContext, coordinates: Coordinates) -> None:
    """A low guess at how many eigenvalues exceed λ, to price a sketch by before one is made."""
    state, diagonal = context.state.gauss_newton, coordinates.diagonal
    if state.damping and not state.dense:
        count = float((diagonal / (diagonal + state.damping)).nan_to_num_(0.0).sum())
        state.rank = max(state.rank, count / _OVERCOUNT)


def dense_system(
    point: Point, model: Curvature, coordinates: Coordinates, height: int, *, narrow: bool
) -> DenseSystem | None:
    if coordinates.weights is None:
        # A rotation alone would gain nothing here, and would mix up the weight decay's diagonal.
        coordinates = coordinates.unrotated(model.layout)
    dtype = torch.float32 if narrow else torch.float64
    return model.dense(point.gradient, coordinates.to(dtype), height)


def dense_step(
    point: Point, context: AutoContext, system: DenseSystem, fraction: float, visible: float
) -> Point | None:
    context.state.curvature = NAME
    state, coordinates = context.state.gauss_newton, system.coordinates
    g, longest = coordinates.reduce(point.gradient), longest_step(point, context)
    state.scale = system.scale
    floor = torch.finfo(torch.float64).eps * system.scale
    if not 0 < floor < torch.inf:
        return None
    damping = max(state.damping or 1e-3 * system.scale, floor)
    raised = context.streaming
    for attempt in range(MOST_TRIALS):
        point.objective.meter.check_time()
        if not system.factor(damping):
            damping, raised = damping * 10, True
            continue
        step = system.step()
        whole = system.expand(step, 1.0)
        reach, slope, squared, curvature = read(
            inner(whole, whole), inner(g, step), inner(step, step), system.curvature(step, g)
        )
        if (excess := root_of(reach, whole) / longest) > 1:
            damping, raised = damping * 2 * excess, True
            continue
        aim = Aim(step, slope, curvature - damping * squared).scaled(fraction)
        if not aim.predicted > visible:
            if raised or damping == floor:
                break
            # The damping itself may be what hides the decrease.
            damping = max(damping * _PLUNGE, floor)
            continue
        raised = True
        landing = land(point, system, aim, longest)
        if acceptable(point, landing.trial, landing.rho, context):
            state.damping = damping * _change_after(landing)
            state.rank = system.rank() or state.rank
            return landing.trial
        damping *= max(_RISE * 2**attempt, min(landing.sharpness / AIMED_SHARPNESS, _LEAP))
    state.damping = min(damping, state.damping or damping) / 3
    return None


def _change_after(landing: Landing) -> float:
    """Sharpness falls about as 1/λ, so this factor on λ brings it to the one aimed at."""
    change = min(landing.sharpness / AIMED_SHARPNESS, _RISE)
    if landing.rho < GOOD:
        return _RISE if landing.rho < POOR else max(change, 1)
    if not landing.corrections:
        return min(max(change, _FALL), 1)
    # Near a solution a step bends little, but must be bent very exactly.
    return max(change, (landing.corrections / MOST_CORRECTIONS) ** 2, _FALL)
