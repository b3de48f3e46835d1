"""Stage two: a Levenberg-Marquardt step from a Cholesky factor, bent along the valley."""

import torch
from torch import Tensor

from ...gauss_newton.model import Costs, Curvature, Demand, DenseSystem
from ...gauss_newton.sketched_system import FAINT
from ...kronecker.coordinates import Coordinates
from ...linalg.vectors import inner, read, root_of
from ...objectives.base import Point
from .bending import AIMED_SHARPNESS, GOOD, MOST_CORRECTIONS, POOR, Aim, Landing, land
from .precision import float32_holds
from .state import AutoContext
from .trials import MOST_TRIALS, acceptable, longest_step

NAME = "gauss-newton (dense)"
# A direction of a layer's factor that adds less than this share of λ to G's trace is left out.
# On a plateau the residuals dwarf J, so even a far weaker direction than λ carries gradient.
_NEGLIGIBLE = 1e-4
# Kronecker factors put up to about this many times too many eigenvalues above λ.
_OVERCOUNT = 12
# The most that λ falls or rises after an accepted step, and that sharpness alone raises it.
_FALL, _RISE, _LEAP = 1 / 20, 3, 30
_PLUNGE = 1e-4
# A Gram matrix no longer serves once λ is this share of the rounding of its trace.
_SWAMPED = 0.1


def dense_coordinates(
    context: AutoContext, model: Curvature, coordinates: Coordinates
) -> Coordinates:
    if coordinates.weights is None:
        # A rotation alone would gain nothing here, and would mix up the weight decay's diagonal.
        return coordinates.unrotated(model.layout)
    damping = context.state.gauss_newton.damping
    # A term with no head has a gradient where G has nothing, and a device would wait for counts.
    if damping and model.complete and coordinates.diagonal.is_cpu:
        return coordinates.truncated(_NEGLIGIBLE * damping)
    return coordinates


def demand_of(
    point: Point, context: AutoContext, coordinates: Coordinates, costs: Costs, spectrum: Tensor
) -> Demand:
    """`spectrum` is the factors' estimate of G's. It gives a low first guess at the rank."""
    state, columns = context.state.gauss_newton, float(coordinates.layout.size)
    if damping := state.damping or 0.0:
        shares = (spectrum / (spectrum + damping)).nan_to_num_(0.0)
        count, visible = read(shares.sum(), (coordinates.diagonal > FAINT * damping).sum())
        state.rank = state.rank if state.dense else max(state.rank, count / _OVERCOUNT)
        columns = columns if coordinates.weights is None or not spectrum.is_cpu else visible
    single = float32_holds(point, context, costs)
    rounding = _SWAMPED * DenseSystem.resolution * (state.scale or 0.0) * len(spectrum)
    fine = spectrum.is_cpu and spectrum.dtype == torch.float64 and 0 < damping < rounding
    return Demand(coordinates.layout, state.rank, columns, damping, single, state.corrections, fine)


def dense_step(
    point: Point, context: AutoContext, system: DenseSystem, fraction: float, visible: float
) -> Point | None:
    context.state.curvature = NAME
    state, coordinates = context.state.gauss_newton, system.coordinates
    g, longest = coordinates.reduce(point.gradient), longest_step(point, context)
    state.scale = system.scale
    floor = system.resolution * system.scale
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
        state.corrections = _faded(state.corrections, landing.corrections)
        if acceptable(point, landing.trial, landing.rho, context):
            state.damping = damping * _change_after(landing)
            state.rank = system.rank() or state.rank
            return landing.trial
        damping *= max(_RISE * 2**attempt, min(landing.sharpness / AIMED_SHARPNESS, _LEAP))
        del landing
    state.damping = min(damping, state.damping or damping) / 3
    return None


def _faded(mean: float, corrections: int) -> float:
    """A step that fails, or is kept short, takes few. So the mean falls slower than it rises."""
    return max((mean + corrections) / 2, 0.85 * mean)


def _change_after(landing: Landing) -> float:
    """Sharpness falls about as 1/λ, so this factor on λ brings it to the one aimed at."""
    change = min(landing.sharpness / AIMED_SHARPNESS, _RISE)
    if landing.rho < GOOD:
        return _RISE if landing.rho < POOR else max(change, 1)
    if not landing.corrections:
        return min(max(change, _FALL), 1)
    # Near a solution a step bends little, but must be bent very exactly.
    return max(change, (landing.corrections / MOST_CORRECTIONS) ** 2, _FALL)
