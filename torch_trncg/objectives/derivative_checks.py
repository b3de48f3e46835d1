"""Check autograd's gradients and Hessian products against differences."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import torch
from torch import Tensor

from ..budget import Counts
from ..linalg.vectors import is_finite, norm, probe_like
from ..units.sizes import magnitudes, singles
from .axes import lengths_at
from .base import CheckResults
from .differences import (
    difference_product,
    difference_step,
    finite_difference_product,
    inside,
    is_further_from_bound,
)
from .point import Point

# Operations with a kink. A difference that steps over one says nothing about the Hessian.
KINKS = frozenset(
    {"Abs", "AdaptiveMaxPool2D", "Amax", "Amin", "Clamp", "ClampMax", "ClampMin", "Hardswish"}
    | {"Hardtanh", "LeakyRelu", "Max", "MaxPool2DWithIndices", "MaxPool3DWithIndices", "Maximum"}
    | {"Min", "Minimum", "PreluKernel", "Relu", "Sort", "Threshold", "Topk", "Where"}
    | {"MaxPool2D"}
)
_STEP_FACTORS = (1, 1 / 8, 1 / 64)


class Agreement(Enum):
    RIGHT = auto()
    WRONG = auto()
    UNKNOWN = auto()


@dataclass(frozen=True)
class Traits:
    """What a graph says about how far differences can be trusted on it."""

    eps: float
    # Whether it has a custom Function or a hook, and whether it has kinks.
    suspect: bool
    kinked: bool
    # An embedding's padding row changes the loss, but autograd holds it fixed by design.
    fixed: Tensor


class ProductChecker:
    """Decides whether products come from autograd or from differences, for one rank or for all."""

    def __init__(self, checks: CheckResults, counts: Counts) -> None:
        self._results, self._counts = checks, counts
        self._checked_at: Tensor | None = None
        # Whether the last product failed, and whether it did so by not being finite.
        self._missing = self._singular = False

    @property
    def due(self) -> bool:
        checks = self._results
        return checks.due or (checks.differences and self._counts.iterations >= checks.retry_at)

    def product(self, point: Point, vector: Tensor) -> Tensor:
        if not point.objective.uses_differences:
            if (image := self._exact(point, vector)) is not None:
                return image
            self._use_differences()
        return finite_difference_product(point, vector)

    def check_products(self, point: Point, find_traits: Callable[[], Traits]) -> None:
        checks, objective = self._results, point.objective
        if checks.differences:
            lengths_at(point, afresh=True)
        if (checks.differences or point.x is self._checked_at) and not self.due:
            return
        traits = find_traits()
        self._counts.hvps += 1
        # Which points have been checked is not saved, so a resumed run may check one again.
        with objective.budget.uncharged():
            outcome = self._agreement(point, traits)
        self._checked_at, checks.due = point.x, False
        # Among very many kinks, differences settle on a smoothed Hessian that is not the true one.
        smoothed = traits.eps > 1e-10 and traits.kinked and not traits.suspect
        doubtful = outcome is Agreement.UNKNOWN and traits.suspect
        if (
            self._missing
            or (outcome is Agreement.WRONG and not smoothed)
            or (checks.differences and doubtful)
        ):
            self._use_differences()
            return
        checks.differences, checks.unverified = False, doubtful
        if doubtful:
            checks.warn(
                "unverified",
                "could not check the second derivatives of a custom Function or gradient hook, so "
                "it will not report CONVERGED. Training in float64 usually allows the check.",
            )

    def _use_differences(self) -> None:
        """Switch to differences. One singular point, such as a norm's at 0, draws no warning."""
        checks = self._results
        if checks.differences or not self._singular:
            checks.warn(
                "differences",
                "found the model's second derivatives missing or wrong, and goes on with finite "
                "differences of gradients, which are slower. The usual causes are a custom "
                "Function, a gradient hook, a detached part of the loss, or a norm at zero.",
            )
        checks.differences, checks.unverified = True, False
        checks.retry_at = 2 * self._counts.iterations + 1

    def _exact(self, point: Point, vector: Tensor) -> Tensor | None:
        image = point.exact_product(vector)
        image = None if image is None else point.on_face(image)
        self._singular = image is not None and not is_finite(image)
        self._missing = image is None or self._singular
        return None if self._missing else image

    def _agreement(self, point: Point, traits: Traits) -> Agreement:
        """Check the products. A failure is repeated with measured lengths in place of guesses."""
        guess = magnitudes(point.x, singles(point.objective.sizes))
        outcome = self._check(point, guess, traits)
        if outcome is not Agreement.RIGHT and not self._missing:
            lengths = lengths_at(point, afresh=True)
            if float((lengths / guess).log().abs().max()) > 2:
                second = self._check(point, lengths, traits)
                # Lengths measured across kinks can confirm the products, but not refute them.
                return outcome if traits.kinked and second is Agreement.WRONG else second
        return outcome

    def _check(self, point: Point, lengths: Tensor, traits: Traits) -> Agreement:
        """Compare one product with differences. It is wrong only if those agree with each other.

        Kinks and rounding make differences erratic; a wrong double backward leaves them steady.
        """

        def size(gradient: Tensor) -> float:
            return norm(gradient * lengths)

        probe = (probe_like(point.x, seed=1) * lengths).to(point.x).masked_fill(traits.fixed, 0)
        if point.step_bounds:
            probe = point.on_face(torch.where(is_further_from_bound(point, probe), probe, -probe))
        probe = point.unmasked(probe)
        if (image := self._exact(point, probe)) is None:
            return Agreement.WRONG
        differences, tolerance = [], traits.eps ** (1 / 3)
        for factor in _STEP_FACTORS:
            if not (step := difference_step(probe, lengths, 4 * tolerance * factor)):
                return Agreement.UNKNOWN
            differences.append(difference_product(point, probe, step))
            error = size(differences[-1] - image)
            if error <= tolerance * size(image) + 4 * traits.eps * size(point.gradient) / step:
                return Agreement.RIGHT
        if not size(differences[-1] - differences[-2]) <= 0.1 * error:
            return Agreement.UNKNOWN
        # Where only the Hessian jumps, central differences settle on the mean of its two sides.
        ahead = point.on_face(
            point.objective.evaluate(inside(point, step * probe)).derivative.vector
        )
        steady = size((ahead - point.gradient) / step - differences[-1]) <= 0.3 * error
        return Agreement.WRONG if steady else Agreement.UNKNOWN


def is_true_gradient(point: Point, first_value: float) -> bool:
    """False if the slopes ahead and behind agree with each other and not g."""
    objective = point.objective
    length = math.sqrt(objective.eps) * point.x_norm
    # A sum of squares keeps the rounding of its terms, which can be far above its own.
    size = math.sqrt(abs(point.value) * max(abs(point.value), first_value))
    is_visible = (expected := length * point.grad_norm) > 1e3 * objective.eps * size
    # Below eps times its first value a loss may be all rounding, as a log-probability near 0 is.
    is_visible &= abs(point.value) > objective.eps * first_value
    is_edited = objective.has_hooks or objective.gradient_only
    # A step that has kept to `max_eval` must not exceed it now.
    lacks_calls = 0 <= objective.budget.calls_left < 3
    if is_edited or lacks_calls or point.step_bounds or not is_visible:
        return True
    step = length / point.grad_norm * point.gradient
    with objective.budget.uncharged():
        ahead, behind = (
            sign * (objective.evaluate(point.x + sign * step, first_order=True).value - point.value)
            for sign in (1, -1)
        )
    return not abs(ahead - expected) > max(expected / 4, 10 * abs(ahead - behind))
