"""From the scatter of the parameters to the errors of what was asked for."""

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
    "this point is not a minimum, and only there do standard errors hold. Train further, and give "
    "the bounds and the weight_decay of the fit."
)
_UNDETERMINED = (
    "gives an infinite error to {}, which the data do not determine. Fix such a parameter, combine "
    "it with another, or add data that it affects."
)
_NOT_EXACT = (
    "gives an infinite error to {1}, since the term {0!r} determines that, and its noise is not "
    "known. If it holds measurements or a prior, name it in `noisy` or `sigma`. If it is an "
    "equation, train further, or check that the data can tell these quantities apart."
)
# The arrays, with a row for each quantity and a column for each direction, that are held at once.
_ARRAYS = 4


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

    def of(
        self, quantities: Quantities, like: Tensor, limit: int, stacklevel: int, *, raises: bool
    ) -> Covariance:
        """The quantities' covariance, whose matrices have the dtype and device of `like`.

        Away from a minimum it `raises`, or else gives infinite errors.
        """
        changes, unseen = self._changes(quantities, limit).tensor_split([len(self.root)], 1)
        root, is_free = changes @ self.root, ~quantities.on_bound
        undetermined = ((unseen.norm(dim=1) > changes.norm(dim=1)) | bool(self.reason)) & is_free
        errors = root.norm(dim=1).masked_fill_(undetermined, 0)
        allowed = LARGEST_SHIFT * quantities.scales(errors).masked_fill(undetermined, math.inf)
        # The quantities that an exact term determines, and all that get no finite error by reason.
        names, is_assumed = quantities.names, torch.zeros_like(is_free)
        lacking = {self.reason or _UNDETERMINED.format(_listed(names, undetermined)): undetermined}
        for name, misfit in self.misfits.items():
            rests = (changes @ misfit).mul_(changes).sum(1) > allowed**2
            lacking[_NOT_EXACT.format(name, _listed(names, rests))] = rests
            is_assumed |= rests
        undetermined = undetermined | is_assumed
        moves = allowed < 0 if self.step is None else (changes @ self.step).abs() > allowed
        if ((moves | (not self.is_minimum)) & ~is_assumed).any():
            if raises:
                raise ValueError(f"There is no covariance: {_NOT_A_MINIMUM}")
            undetermined = is_free
            lacking = {f"gives infinite errors, since {_NOT_A_MINIMUM}": undetermined}
        for text in (text for text, mask in lacking.items() if mask.any()):
            warnings.warn(f"torch-trncg {text}", stacklevel=stacklevel + 1)
        errors.masked_fill_(undetermined, math.inf).masked_fill_(quantities.on_bound, math.nan)
        rows = zip(names, quantities.values.tolist(), errors.tolist(), strict=True)
        return Covariance(quantities.split(errors), tuple(rows), root, like)

    def _changes(self, quantities: Quantities, limit: int) -> Tensor:
        blocks, columns, count = [], 0, len(quantities.values)
        for block in self.directions():
            columns += len(block)
            if _ARRAYS * 8 * count * columns > limit:
                raise ValueError(
                    f"The errors of {count:,} quantities do not fit in memory_limit. Raise it, or "
                    "ask for a part of them in each call."
                )
            blocks.append(quantities.changes(block))
        return torch.cat(blocks, 1)


def _listed(names: list[str], mask: Tensor) -> str:
    places = mask.nonzero()[:, 0].tolist()
    more = f" and {len(places) - _MOST_NAMES} more" if len(places) > _MOST_NAMES else ""
    return ", ".join(names[place] for place in places[:_MOST_NAMES]) + more
