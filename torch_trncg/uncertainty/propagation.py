"""From the scatter of the parameters to the errors of what was asked for, with their warnings."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .quantities import Quantities
from .result import Covariance

# A change counts if it is more than this share of a quantity's error. Newton's step would make one
# at a point that is no minimum, and so could the misfit of a term that is wrongly taken as exact.
LARGEST_SHIFT = 0.25
_MOST_NAMES = 8

_NOT_A_MINIMUM = (
    "finds that this point is not a minimum, so these errors may mean little. Train further, or "
    "use certify to test the point."
)
_UNDETERMINED = (
    "gives an infinite error to {}, which the data do not determine. Fix such a parameter, combine "
    "it with another, or add data that it affects."
)
_NOT_EXACT = (
    "takes the term {!r} to be exact, and the errors of {} rest on that, so they are too small. If "
    "it holds measurements or a prior, name it in `noisy` or `sigma`. If it is an equation, train "
    "further, or check that the data can tell these quantities apart."
)


@dataclass(frozen=True)
class Scatter:
    """The parameters' covariance is W·root·rootᵀ·Wᵀ. All tensors are in float64 on the CPU."""

    # W's columns as rows, some at a time. More rows follow, along which the data have no effect:
    # a quantity that changes more along those than along W is undetermined.
    directions: Callable[[], Iterator[Tensor]]
    root: Tensor
    is_minimum: bool
    # Newton's step in W's coordinates, unless it is only rounding.
    step: Tensor | None = None
    # For each term that is taken to be exact, a bound on what its misfit adds to root·rootᵀ.
    misfits: Mapping[str, Tensor] = field(default_factory=dict)
    # Why no error can be given, if so.
    reason: str = ""

    def of(self, quantities: Quantities, like: Tensor, stacklevel: int) -> Covariance:
        """The quantities' covariance, whose matrices have the dtype and device of `like`."""
        changes = torch.cat([quantities.changes(block) for block in self.directions()], 1)
        changes, unseen = changes.tensor_split([len(self.root)], 1)
        undetermined = (unseen.norm(dim=1) > changes.norm(dim=1)) | bool(self.reason)
        undetermined &= ~quantities.on_bound
        root = (changes @ self.root).masked_fill_(undetermined[:, None], 0)
        errors, names = root.norm(dim=1), quantities.names
        for text in self._warnings(changes, quantities.scales(errors), undetermined, names):
            warnings.warn(f"torch-trncg {text}", stacklevel=stacklevel + 1)
        errors.masked_fill_(undetermined, math.inf).masked_fill_(quantities.on_bound, math.nan)
        rows = zip(names, quantities.values.tolist(), errors.tolist(), strict=True)
        return Covariance(quantities.split(errors), tuple(rows), root, like)

    def _warnings(
        self, changes: Tensor, scales: Tensor, undetermined: Tensor, names: list[str]
    ) -> Iterator[str]:
        scales = scales.masked_fill(undetermined, math.inf)
        understated = {
            name: (changes @ misfit).mul_(changes).sum(1) > (LARGEST_SHIFT * scales) ** 2
            for name, misfit in self.misfits.items()
        }
        moves = (
            scales < 0
            if self.step is None
            else (changes @ self.step).abs() > LARGEST_SHIFT * scales
        )
        for name, mask in understated.items():
            moves &= ~mask
            if mask.any():
                yield _NOT_EXACT.format(name, _listed(names, mask))
        if moves.any() or not self.is_minimum:
            yield _NOT_A_MINIMUM
        if undetermined.any():
            yield self.reason or _UNDETERMINED.format(_listed(names, undetermined))


def _listed(names: list[str], mask: Tensor) -> str:
    places = mask.nonzero()[:, 0].tolist()
    more = f" and {len(places) - _MOST_NAMES} more" if len(places) > _MOST_NAMES else ""
    return ", ".join(names[place] for place in places[:_MOST_NAMES]) + more
