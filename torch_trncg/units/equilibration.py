"""Units from curvature: in them, every parameter has about the same curvature.

A unit vector u stands for the change of variables x = u∘z. None means that x will do as it is.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg.vectors import Product, random_like
from .sizes import magnitudes

# Among many parameters, or beside layers, only those this far from the typical one are rescaled.
# Lesser differences come from the problem and not from its units, and are better left.
_OUTLIER_RATIO = 100.0
_ROUNDS, _PROBES = 7, 2


def hessian_scales(hessian: Tensor, gradient: Tensor, level: float, widest: Tensor) -> Tensor:
    """H's diagonal, raised until no entry of H or g is large in units of √(level/curvature)."""
    curvature = hessian.diagonal().abs().maximum(gradient * (gradient / level))
    curvature = curvature.maximum(level / widest**2)
    roots = curvature.sqrt()
    return curvature * (hessian.abs() / roots / roots[:, None]).amax(1).clamp(min=1)


def outlier_units(curvature: Tensor, typical: Tensor, ratio: float = _OUTLIER_RATIO) -> Tensor:
    """The units that bring each curvature near the typical one. An unknown one keeps its own."""
    wanted = curvature.clamp(typical / ratio, typical * ratio)
    units = (wanted / curvature).sqrt()
    return torch.where((units > 0) & (units < torch.inf), units, 1.0)


def widest_units(x: Tensor, eps: float) -> Tensor:
    """A bound on units that are relative to the typical entry's: tiny curvature can be rounding."""
    sizes = magnitudes(x, [])
    return sizes * (eps**-0.25 / sizes.median())


def equilibrated(
    product: Product, widest: Tensor, groups: Sequence[int] | None, generator: torch.Generator
) -> Tensor | None:
    """Units from products alone, which even out the norms of H's rows (Bradley and Murray, 2011).

    Each group of entries, of these sizes, shares a unit. With no groups each entry has its own.
    """
    units, ratio = None, _OUTLIER_RATIO
    for _ in range(_ROUNDS):
        present = torch.ones_like(widest) if units is None else units
        signs = [random_like(widest, generator).sign_() for _ in range(_PROBES if groups else 3)]
        rows = torch.stack([present * product(present * s) for s in signs]).abs().amax(0)
        if groups:
            rows = torch.cat([part.mean().expand_as(part) for part in rows.split(list(groups))])
        typical = rows.masked_fill(rows == 0, torch.nan).nanmedian()
        change = outlier_units(rows, typical, ratio).minimum(widest / present)
        if float(change.log().abs().max()) < 0.5:
            break
        # Entries that have proved to be in unlike units are evened out in full.
        units, ratio = present * change, ratio if groups else 3.0
    return units
