"""Find the factored Jacobian of one graph, check it, and keep it in each dtype asked for."""

import math
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from ..budget import CALL, GradientCost, Memory
from ..graph.layer_records import LayerRecord
from ..graph.layout import Layer, Layout
from ..graph.linearization import Linearization
from ..graph.row_map import Pass, TooMany, all_uses, map_rows
from ..kronecker.coordinates import Coordinates
from ..linalg.vectors import agree, norms, probe_like
from ..linalg.workspace import Workspace
from .costs import JacobianSize, factored_entries
from .jacobian import FactoredJacobian, kept_rows
from .jacobian_matrices import formed
from .model import Jacobian, Trial

# With more passes a term than this, products are cheaper through autograd than through J.
_FEW_PASSES = 2
_MOST_PASSES = 128
# The most passes in all that are worth making at every step, for the sake of its products.
_CHEAP_TOTAL = 24
_FEW_UNSTRUCTURED = 4
# The calls that it takes to rotate a layer's part of J, form it, and solve with it.
_CALLS_A_LAYER = 60


@dataclass
class RowMemory:
    """What earlier steps found out about the rows of a graph of this shape."""

    passes: list[Pass] | None = None
    # Passes that the shapes suggest, until they have been checked.
    guess: list[Pass] = field(default_factory=list)
    # The most passes a term that a search has failed with.
    failed_with: int = 0
    # How many passes a search that gave up had come to expect.
    expected: int = 0
    # The graph's cost. It is counted only if there are more than a few unstructured parameters.
    cost: GradientCost | None = None


@dataclass
class JacobianSource(Jacobian):
    linear: Linearization
    records: list[LayerRecord]
    layout: Layout
    rows: RowMemory
    memory: Memory
    workspace: Workspace
    # Jᵀr, where it is already known as the gradient.
    pulled_residuals: Tensor | None = None
    _mapped: FactoredJacobian | None = None
    _casts: dict[torch.dtype, FactoredJacobian] = field(default_factory=dict)

    def in_dtype(self, dtype: torch.dtype) -> FactoredJacobian:
        if dtype not in self._casts:
            self._casts[dtype] = (self.mapped or self._unfactored()).to(dtype)
        return self._casts[dtype]

    @property
    def mapped(self) -> FactoredJacobian | None:
        """J through the layer records. None where a layer's row feeds too many residuals."""
        return self.mapped_within(math.inf)

    def mapped_within(self, passes: float) -> FactoredJacobian | None:
        if self._mapped is None:
            self._mapped = self.cheap or self._search(_MOST_PASSES, passes)
        return self._mapped

    @cached_property
    def cheap(self) -> FactoredJacobian | None:
        """J where few passes give it, so that products through it beat autograd's."""
        unstructured = self.layout.unstructured_size
        entries = self.kept_share * self._entries + unstructured * self.linear.size
        if unstructured > _FEW_UNSTRUCTURED or not self.fits(_FEW_PASSES * entries):
            return None
        if any(record.layer.diagonal and record.layer.inputs > 1 for record in self.records):
            return None
        return self._search(_FEW_PASSES, _CHEAP_TOTAL)

    @cached_property
    def _entries(self) -> int:
        """The entries in the rows that one pass brings back."""
        return sum(use.count * sum(use.shape) for use in all_uses(self.records))

    @cached_property
    def _wanted_share(self) -> float:
        return min(self.memory.jacobian / (8 * self._entries or 1), 1.0)

    @property
    def kept_share(self) -> float:
        """The share of J's rows that is kept. Where not all fit in memory, G is from a sample."""
        passes = self.rows.passes
        counts = self.linear.sizes if passes is None else [len(group.index) for group in passes]
        return sum(kept_rows(count, self._wanted_share) for count in counts) / sum(counts)

    def release_graph(self) -> None:
        """Release the graph, if J has been found and serves for every product."""
        if vars(self).get("cheap"):
            self.records = [record.without_graph() for record in self.records]
            self.linear.release_graph()

    @property
    def known(self) -> FactoredJacobian | None:
        """J, if it has been found already."""
        return self._mapped

    @property
    def may_map(self) -> bool:
        return self.rows.failed_with < _MOST_PASSES

    @property
    def pass_count(self) -> int:
        """The passes that J takes. Until it is mapped, the longest axis is taken for samples."""
        if self.rows.passes is not None:
            return len(self.rows.passes)
        shapes = (outer.shape for outer in self.linear.outer_losses)
        guess = sum(shape.numel() // max((1, *shape)) for shape in shapes)
        return max(guess, self.rows.expected) if self.records else 0

    @property
    def batch_size(self) -> int:
        """How many of J's unstructured columns one vectorised backward pass computes."""
        if (cost := self.rows.cost) is None or not cost.call_share:
            return 1
        return max(int(self.memory.jacobian / (8 * cost.entries + 1)), 1)

    @property
    def column_cost(self) -> float:
        """The gradients that a column costs. Vectorising saves the calls, not the arithmetic."""
        call_share = self.rows.cost.call_share if self.rows.cost else 0.0
        return 1 - call_share * (1 - 1 / self.batch_size)

    def factored(self, coordinates: Coordinates, *, in_full: bool = False) -> FactoredJacobian:
        jacobian = self.in_dtype(coordinates.dtype).times(coordinates)
        self.linear.remember_inputs()
        return formed(jacobian, self.workspace) if in_full else jacobian

    def residuals(self, factored: FactoredJacobian) -> tuple[Tensor, bool]:
        gives_gradient = self.pulled_residuals is not None and factored.weights is None
        return factored.own_rows(self.linear.residuals()), gives_gradient

    def change(self, factored: FactoredJacobian, trial: Trial) -> Tensor | None:
        if trial.loss is None or (change := self.linear.change(trial.loss)) is None:
            return None
        return factored.own_rows(change)

    def sizes(self, gradient: float, layout: Layout) -> JacobianSize:
        mapped = self.may_map
        # Solvers are compared with products, which a sample of the rows makes cheaper too.
        gradient *= self.kept_share if self.cheap else 1
        rows = round(self.linear.size * (self.kept_share if mapped else 1))
        unstructured = layout.unstructured_size if mapped else layout.size
        layers, found = (self._terms(own) if mapped else [] for own in (layout, self.layout))
        passes = 1 + self.pass_count * mapped + self.column_cost * min(unstructured, rows)
        build = gradient * passes + _CALLS_A_LAYER * CALL * len(layers)
        # J is held as it was found, and in these coordinates.
        held = factored_entries(found + layers) + 2 * rows * unstructured
        shape = self.linear.size, rows, layout.size, unstructured
        return JacobianSize(*shape, layers, gradient, build, held, self.memory.direct_solver / 8)

    def _terms(self, layout: Layout) -> list[tuple[Layer, float]]:
        counts: list[float]
        if known := self.known:
            counts = [sum(b.terms * len(b.outputs) for b in blocks) for blocks in known.blocks]
        else:
            # Each pass reaches only the uses under its own outer loss.
            passes = max(self.pass_count / len(self.linear.outer_losses), 1) * self.kept_share
            counts = [passes * sum(use.count for use in record.uses) for record in self.records]
        return list(zip(layout.layers, counts, strict=False))

    def fits(self, entries: float) -> bool:
        return 8 * entries <= self.memory.direct_solver

    def _search(self, most_passes: int, total: float) -> FactoredJacobian | None:
        """J from a map of its rows. A remembered map is checked, since rows can change owners."""
        memory = self.rows
        if (
            memory.failed_with >= most_passes
            or max(memory.expected, len(self.linear.outer_losses)) > total
        ):
            return None
        if memory.passes is not None and (jacobian := self._checked(memory.passes)):
            return jacobian
        if memory.guess:
            # No fewer passes can do, since the layers have no more rows than the outer losses.
            if max(Counter(group.outer for group in memory.guess).values()) > most_passes:
                return None
            if len(memory.guess) > total:
                memory.expected = len(memory.guess)
                return None
            guess, memory.guess = memory.guess, []
            if jacobian := self._checked(guess):
                memory.passes = guess
                return jacobian
        try:
            memory.passes = map_rows(self.linear, self.records, most_passes, total)
        except TooMany as many:
            memory.passes, memory.expected = None, many.expected
            return None
        if memory.passes is not None and (jacobian := self._checked(memory.passes)):
            return jacobian
        memory.passes, memory.failed_with = None, most_passes
        return None

    def _checked(self, passes: list[Pass]) -> FactoredJacobian | None:
        jacobian = FactoredJacobian.build(
            self.linear, self.records, self.layout, passes, self._wanted_share, self.batch_size
        )
        tolerance, known = 10 * self.linear.flat.eps**0.5, self.pulled_residuals
        if known is not None and jacobian.weights is None:
            # This spares a backward pass. Cancellation near a solution can fail it, though.
            found = jacobian.pull(self.linear.residuals()[jacobian.order])
            error, size = norms(found - known, known)
            if error <= tolerance * size > 0:
                return jacobian
        probe, seeds = probe_like(self.linear.zeros())[jacobian.order], self.linear.zeros()
        seeds[jacobian.order] = probe if jacobian.weights is None else probe * jacobian.weights
        found, expected = jacobian.pull(probe), self.linear.pull(seeds)
        return jacobian if agree(found, expected, tolerance) else None

    def _unfactored(self) -> FactoredJacobian:
        """J with every parameter unstructured."""
        device = self.linear.flat.device
        passes = [
            Pass(outer, torch.arange(size, device=device), {})
            for outer, size in enumerate(self.linear.sizes)
        ]
        return FactoredJacobian.build(
            self.linear, [], self.layout.all_unstructured(), passes, 1.0, self.batch_size
        )
