"""The Gauss-Newton matrix G = JᵀJ + D of one graph, where D is the curvature of weight decay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.vectors import agree, probe_like
from ..linalg.workspace import Workspace
from .dense_systems import KernelSystem, NormalSystem
from .graph import Edge
from .head_search import CROSS_ENTROPIES
from .jacobian import PANEL_ENTRIES, FactoredJacobian, hadamard_cost
from .layout import Layout
from .linearization import Linearization
from .model import Costs, DenseSystem, Trial
from .moments import Rows, layer_moments
from .row_map import Pass, all_uses, map_rows
from .taps import Tap

# In flops of a large product: one tensor operation from Python, and one entry of an entrywise one.
_CALL, _ENTRY = 2e5, 30
# With more passes a term than this, products are cheaper through autograd than through the taps.
_FEW_PASSES = 2
_MOST_PASSES = 128
# A factor is estimated from about this many rows for each of its columns, and never few.
_ROWS_PER_COLUMN, _LEAST_ROWS = 4, 2048


@dataclass
class RowMemory:
    """What earlier steps learnt about the rows of a graph of this shape."""

    passes: list[Pass] | None = None
    # The most passes a term that a search has failed with.
    failed_with: int = 0


@dataclass
class GaussNewton:
    linear: Linearization
    taps: list[Tap]
    layout: Layout
    diagonal: Tensor | None
    complete: bool
    node_count: int
    memory_limit: int
    workspace: Workspace
    rows: RowMemory = field(default_factory=RowMemory)
    # The gradient of this graph's loss, where it is already known.
    gradient: Tensor | None = None
    _casts: dict[torch.dtype, FactoredJacobian] = field(default_factory=dict)
    # J·step for the last step that was corrected.
    _pushed: tuple[Tensor, Tensor] | None = None

    @property
    def classifies(self) -> bool:
        return any(head.site.kind in CROSS_ENTROPIES for head in self.linear.heads)

    def product(self, vector: Tensor) -> Tensor:
        if self._cheap_jacobian:
            jacobian = self._jacobian_in(vector.dtype)
            image = jacobian.pull(jacobian.push(vector))
        else:
            image = self.linear.pull(self.linear.push(vector)).to(vector.dtype)
        return image if self.diagonal is None else image.addcmul_(self.diagonal, vector)

    def moments(
        self, widths: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> list[Tensor]:
        """`layer_moments` for each layer, then the part of G's diagonal that they leave out."""
        like = self.linear.flat.zeros().to(dtype)
        if self._cheap_jacobian:
            jacobian = self._jacobian_in(dtype)
            rows = [[(b.outputs, b.inputs, 1.0) for b in blocks] for blocks in jacobian.blocks]
            like[jacobian.loose_index] = jacobian.loose.square().sum(0)
        else:
            rows = self._sampled_rows(generator, like)
        sums = []
        for number, layer in enumerate(self.layout.layers):
            sums += layer_moments(
                layer, rows[number], (widths[2 * number], widths[2 * number + 1]), like
            )
        return [*sums, like if self.diagonal is None else like.add_(self.diagonal)]

    def costs(self) -> Costs:
        n, count = self.layout.size, self.linear.size
        sides = [(tap.layer, use.count) for tap in self.taps for use in tap.uses]
        flops = sum(2 * rows * layer.size for layer, rows in sides if not layer.diagonal)
        entries = sum(rows * (layer.outputs + layer.columns) for layer, rows in sides)
        gradient = 3 * flops + 3 * _ENTRY * entries + _CALL * (self.node_count + 10)
        product = 2 * gradient
        if self._cheap_jacobian:
            product = 3 * flops + _ENTRY * entries + 10 * _CALL * (len(self.taps) + 1)
        usable = self.rows.failed_with < _MOST_PASSES
        loose = self.layout.loose_size if usable else n
        passes = self._pass_count() if usable else 0
        build = gradient * (passes + 1 + min(loose, count))
        held = passes * entries + 2 * count * loose
        normal = build + count * n * (n + _ENTRY) + n**3 / 2
        if not self._fits(held + 2 * n * n + 2 * max(n, min(PANEL_ENTRIES, count * n))):
            normal = math.inf
        kernel = math.inf
        if self._shared_decay() is not None:
            per_entry, formed = float(loose), loose
            for tap in self.taps if usable else ():
                slots = sum(use.count for use in tap.uses) * passes / max(count, 1)
                cost = hadamard_cost(tap.layer, max(slots / len(self.linear.heads), 1))
                per_entry += min(cost, tap.layer.size)
                formed += tap.layer.size if cost >= tap.layer.size / 4 else 0
            if self._fits(held + 2 * count * count + count * formed):
                kernel = build + count * (count * per_entry + _ENTRY * formed) + count**3 / 2
        return Costs(gradient, product, min(normal, kernel), normal)

    def dense(self, gradient: Tensor, budget: float, dtype: torch.dtype) -> DenseSystem | None:
        if not self.costs().dense < budget:
            return None
        # Mapping the rows may show the matrix to be dearer than it looked.
        _ = self._mapped_jacobian
        if not (costs := self.costs()).dense < budget:
            return None
        jacobian = self._jacobian_in(dtype)
        self.linear.remember_inputs()
        if costs.dense == costs.normal:
            order = jacobian.layout.order(gradient.device)
            shape, workspace = (len(order), len(order)), self.workspace
            matrix = workspace.array("matrix", shape, jacobian.loose).zero_()
            jacobian.add_normal_matrix(matrix, 1.0, workspace)
            return NormalSystem(
                matrix, order, self.decay(), gradient, self.pulled_defect, workspace
            )
        residuals = self.linear.residuals()[jacobian.order].to(jacobian.loose.dtype)
        rest = None
        if not self._gradient_is_pulled_residuals:
            rest = gradient.to(dtype) - jacobian.pull(residuals)
        return KernelSystem(
            jacobian, residuals, rest, self._shared_decay() or 0.0, self._defect, self.workspace
        )

    def decay(self) -> Tensor:
        return self.linear.flat.zeros() if self.diagonal is None else self.diagonal

    def add_normal_matrix(self, total: Tensor, layout: Layout, weight: float) -> bool:
        if layout != self.layout or self._mapped_jacobian is None:
            return False
        self._jacobian_in(total.dtype).add_normal_matrix(total, weight, self.workspace)
        return True

    def pulled_defect(self, trial: Trial, step: Tensor) -> Tensor | None:
        defect = self._defect(trial, step)
        return None if defect is None else self._jacobian_in(step.dtype).pull(defect)

    def _defect(self, trial: Trial, step: Tensor) -> Tensor | None:
        jacobian = self._jacobian_in(step.dtype)
        if trial.loss is None or (change := self.linear.change(trial.loss)) is None:
            return None
        if self._pushed is None or self._pushed[0] is not step:
            self._pushed = step, jacobian.push(step)
        return change[jacobian.order].to(step.dtype) - self._pushed[1]

    def _jacobian_in(self, dtype: torch.dtype) -> FactoredJacobian:
        if dtype not in self._casts:
            self._casts[dtype] = (self._mapped_jacobian or self._unfactored_jacobian()).to(dtype)
        return self._casts[dtype]

    @cached_property
    def _mapped_jacobian(self) -> FactoredJacobian | None:
        return self._cheap_jacobian or self._jacobian(_MOST_PASSES)

    @cached_property
    def _cheap_jacobian(self) -> FactoredJacobian | None:
        """J where few passes give it, so that products through it beat autograd's."""
        entries = sum(use.count * sum(use.shape) for use in all_uses(self.taps))
        loose = self.layout.loose_size
        if loose > 4 or not self._fits(_FEW_PASSES * (entries + loose * self.linear.size)):
            return None
        if any(tap.layer.diagonal and tap.layer.inputs > 1 for tap in self.taps):
            return None
        return self._jacobian(_FEW_PASSES)

    def _jacobian(self, most_passes: int) -> FactoredJacobian | None:
        """Rows can change owners while shapes stay, so a remembered map is checked at each use."""
        memory = self.rows
        if memory.failed_with >= most_passes:
            return None
        if memory.passes is not None and (jacobian := self._checked(memory.passes)):
            return jacobian
        memory.passes = map_rows(self.linear, self.taps, most_passes)
        if memory.passes is not None and (jacobian := self._checked(memory.passes)):
            return jacobian
        memory.passes, memory.failed_with = None, most_passes
        return None

    def _checked(self, passes: list[Pass]) -> FactoredJacobian | None:
        jacobian = FactoredJacobian.build(self.linear, self.taps, self.layout, passes)
        tolerance = 10 * self.linear.flat.eps**0.5
        if self.gradient is not None and self._gradient_is_pulled_residuals:
            # This spares a backward pass. Cancellation near a solution can fail it, though.
            found = jacobian.pull(self.linear.residuals()[jacobian.order])
            if self.gradient.any() and agree(found, self.gradient, tolerance):
                return jacobian
        probe = probe_like(self.linear.zeros())
        found, expected = jacobian.pull(probe[jacobian.order]), self.linear.pull(probe)
        return jacobian if agree(found, expected, tolerance) else None

    @cached_property
    def _gradient_is_pulled_residuals(self) -> bool:
        centred = all(head.residual() is not None for head in self.linear.heads)
        return centred and self.complete and self.diagonal is None

    def _unfactored_jacobian(self) -> FactoredJacobian:
        """Where rows feed several residuals, every parameter is loose."""
        device = self.linear.flat.device
        layout = replace(self.layout, layers=(), loose=((0, self.layout.size),))
        passes = [
            Pass(head, torch.arange(size, device=device), {})
            for head, size in enumerate(self.linear.sizes)
        ]
        return FactoredJacobian.build(self.linear, [], layout, passes)

    def _sampled_rows(self, generator: torch.Generator, diagonal: Tensor) -> list[list[Rows]]:
        """The rows of one backward pass with random signs. It also fills the loose diagonal."""
        flat = self.linear.flat
        signs = self.linear.zeros().bernoulli_(generator=generator).mul_(2).sub_(1)
        loose = [flat.offsets.index(stop) - 1 for _, stop in self.layout.loose]
        targets: list[Tensor | Edge] = [
            *(use.edge for use in all_uses(self.taps)),
            *(flat.parameters[s] for s in loose),
        ]
        arrived = iter(self.linear.send(self.linear.seeds(signs), targets))
        rows: list[list[Rows]] = []
        for tap in self.taps:
            wanted = max(_ROWS_PER_COLUMN * min(max(tap.uses[0].shape), 1024), _LEAST_ROWS)
            rows.append([])
            for use, delivered in zip(tap.uses, arrived, strict=False):
                if delivered is not None:
                    outputs, inputs = tap.sample_rows(use, delivered, wanted)
                    rows[-1].append((outputs[:, None], inputs[:, None], use.count / len(inputs)))
        for slot, piece in zip(loose, arrived, strict=True):
            if piece is not None:
                diagonal[flat.span(slot)] = piece.to_dense().abs().square().mean()
        return rows

    def _pass_count(self) -> int:
        if self.rows.passes is not None:
            return len(self.rows.passes)
        return sum(math.prod(head.shape[1:]) for head in self.linear.heads) if self.taps else 0

    def _shared_decay(self) -> float | None:
        if self.diagonal is None:
            return 0.0
        least, most = map(float, self.diagonal.aminmax())
        return most if most - least <= 1e-6 * most else None

    def _fits(self, entries: float) -> bool:
        return 8 * entries <= self.memory_limit
