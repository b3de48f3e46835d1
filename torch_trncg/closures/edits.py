"""What a closure has done to `.grad` after its backward pass."""

from torch import Tensor

from ..linalg.vectors import agree
from .gradient import Gradient
from .parameters import Parameters


def without_clipping(computed: Gradient, left: Gradient, parameters: Parameters) -> Gradient | None:
    """The computed gradient with the zeros of the one that was left. None after any other edit.

    Clipping moves no minimum, and a search that tests its steps has no need of it.
    """
    kept = computed.vector.masked_fill(left.vector == 0, 0)
    pieces = zip(kept.split(parameters.sizes), left.vector.split(parameters.sizes), strict=True)
    if all(_is_clipped(a, b, parameters.eps) for a, b in pieces if len(a)):
        return Gradient(kept, left.unused)
    return None


def _is_clipped(computed: Tensor, left: Tensor, eps: float) -> bool:
    """Whether one tensor's gradient was clipped, by norm or by value."""
    most = left.abs().max()
    by_norm = computed * (most / computed.abs().max()).clamp(max=1)
    return any(agree(c, left, 16 * eps) for c in (by_norm, computed.clamp(-most, most)))
