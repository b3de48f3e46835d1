"""Check autograd's Hessian products against differences of gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from torch import Tensor

from ..linalg.vectors import norm, probe_like
from ..units.sizes import magnitudes, singles
from .base import Point
from .differences import difference_product, difference_step

# Operations with a kink. A difference that steps over one says nothing about the Hessian.
KINKS = frozenset(
    {"Abs", "AdaptiveMaxPool2D", "Amax", "Amin", "Clamp", "ClampMax", "ClampMin", "Hardswish"}
    | {"Hardtanh", "LeakyRelu", "Max", "MaxPool2DWithIndices", "MaxPool3DWithIndices", "Maximum"}
    | {"Min", "Minimum", "PreluKernel", "Relu", "Sort", "Threshold", "Topk", "Where"}
)
_STEP_FACTORS = (1, 1 / 8, 1 / 64)


@dataclass
class Audit:
    """What the checks have found out about the user's closure."""

    # The kinds of operation in the graphs checked so far. A new kind calls for a new check.
    kinds: tuple[str, ...] = ()
    # Whether that check is still to be made. It waits until it is cheap, or products are needed.
    due: bool = False
    differences: bool = False
    # The iteration at which the products get another chance: the fault may have been the point's.
    retry_at: int = 0
    unverified: bool = False
    # Whether the loss is what the closure returns, since its backward's seeds are not constant.
    returned_value: bool = False
    warned: tuple[str, ...] = ()


class Verdict(Enum):
    RIGHT = auto()
    WRONG = auto()
    UNKNOWN = auto()
    MISSING = auto()


def check_products(
    point: Point, product: Callable[[Tensor], Tensor | None], eps: float, *, padded: bool
) -> Verdict:
    """Parameters' magnitudes can mislead, so a doubt is settled with their measured lengths."""
    guess = magnitudes(point.x, singles(point.objective.sizes))
    verdict = _check(point, product, guess, eps, padded=padded)
    if verdict is Verdict.MISSING:
        return Verdict.WRONG
    if verdict is not Verdict.RIGHT:
        lengths = point.lengths(afresh=True)
        if float((lengths / guess).log().abs().max()) > 2:
            verdict = _check(point, product, lengths, eps, padded=padded)
    return Verdict.WRONG if verdict is Verdict.MISSING else verdict


def _check(
    point: Point,
    product: Callable[[Tensor], Tensor | None],
    lengths: Tensor,
    eps: float,
    *,
    padded: bool,
) -> Verdict:
    """Wrong only if differences of two sizes agree with each other and not with the product.

    Kinks and rounding make differences erratic; a wrong double backward leaves them steady.
    """

    def size(gradient: Tensor) -> float:
        return norm(gradient * lengths)

    probe = (probe_like(point.x, seed=1) * lengths).to(point.x.dtype)
    image = product(probe)
    if image is None:
        return Verdict.MISSING
    if padded:
        # An embedding's padding row changes the loss, but autograd holds it fixed by design.
        probe = probe * ((image != 0) | (point.gradient != 0))
        if not probe.any():
            return Verdict.UNKNOWN
    differences, tolerance = [], eps ** (1 / 3)
    for factor in _STEP_FACTORS:
        step = difference_step(probe, lengths, 4 * tolerance * factor)
        differences.append(difference_product(point, probe, step))
        error = size(differences[-1] - image)
        if error <= tolerance * size(image) + 4 * eps * size(point.gradient) / step:
            return Verdict.RIGHT
    if not size(differences[-1] - differences[-2]) <= 0.1 * error:
        return Verdict.UNKNOWN
    # Where only the Hessian jumps, central differences settle on the mean of its two sides.
    one_sided = (point.objective.evaluate(point.x + step * probe).gradient - point.gradient) / step
    return Verdict.WRONG if size(one_sided - differences[-1]) <= 0.3 * error else Verdict.UNKNOWN
