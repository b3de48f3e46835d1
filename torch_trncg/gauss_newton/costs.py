"""The flops and the memory of a Jacobian, counted before any is spent."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..budget import ENTRY
from ..graph.layout import Layer
from .jacobian_matrices import CACHED_ENTRIES, PANEL_ENTRIES


def factored_entries(layers: Sequence[tuple[Layer, float]]) -> float:
    return sum(terms * (layer.outputs + layer.columns) for layer, terms in layers)


@dataclass(frozen=True)
class JacobianSize:
    # All residuals, and those that J has rows for.
    residuals: int
    rows: int
    # All columns, and those of the parameters in no layer.
    columns: int
    unstructured: int
    # Each layer, and the number of rank-one terms that it has over all of J's rows.
    layers: list[tuple[Layer, float]]
    # The flops of a gradient, and those to build J.
    gradient: float
    build_flops: float
    # The entries that J takes, and that memory allows.
    held: float
    room: float

    def total(self, flops: float, entries: float) -> float:
        """These flops and those to build J, or infinity if these entries do not fit beside J."""
        return self.build_flops + flops if self.held + entries <= self.room else math.inf

    @property
    def normal_flops(self) -> float:
        """The flops to form and factor JᵀJ."""
        m, n = self.rows, self.columns
        entries = 2 * n * n + 2 * max(n, min(PANEL_ENTRIES, m * n))
        return self.total(m * n * (n + ENTRY) + n**3 / 2, entries)

    @property
    def is_worth_forming(self) -> bool:
        """Whether products are faster with J's entries: they stay in cache, and have many terms."""
        entries = self.residuals * self.columns
        flops = sum(terms * layer.size for layer, terms in self.layers)
        return entries <= CACHED_ENTRIES and flops >= 2 * entries and 4 * entries <= self.room
