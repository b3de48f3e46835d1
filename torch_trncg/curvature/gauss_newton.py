"""The Gauss-Newton matrix G = JᵀJ + D of one graph, where D is the curvature of weight decay."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.workspace import Workspace
from .costs import count_costs
from .dense_systems import KernelSystem, NormalSystem
from .graph import Edge
from .head_search import CROSS_ENTROPIES
from .jacobian_source import JacobianSource
from .layout import Layout
from .model import Costs, DenseSystem, Trial
from .moments import Rows, layer_moments
from .row_map import all_uses

# A factor is estimated from about this many rows for each of its columns, and never few.
_ROWS_PER_COLUMN, _LEAST_ROWS = 4, 2048


class GaussNewton:
    def __init__(
        self,
        source: JacobianSource,
        diagonal: Tensor | None,
        complete: bool,
        node_count: int,
        workspace: Workspace,
    ) -> None:
        self.linear, self.layout, self.complete = source.linear, source.layout, complete
        self.classifies = any(head.site.kind in CROSS_ENTROPIES for head in self.linear.heads)
        self._source, self._diagonal = source, diagonal
        self._node_count, self._workspace = node_count, workspace
        # The last step that was corrected, and J times it.
        self._pushed: tuple[Tensor, Tensor] | None = None

    def learn_gradient(self, gradient: Tensor) -> None:
        """The gradient of this graph's loss, which can make the check of the Jacobian cheaper."""
        if self._only_squares:
            self._source.pulled_residuals = gradient

    def product(self, vector: Tensor) -> Tensor:
        jacobian = self._source.in_dtype(vector.dtype) if self._source.cheap else self.linear
        image = jacobian.pull(jacobian.push(vector)).to(vector.dtype)
        return image if self._diagonal is None else image.addcmul_(self._diagonal, vector)

    def moments(
        self, widths: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> list[Tensor]:
        """`layer_moments` for each layer, then the part of G's diagonal that they leave out."""
        like = self.linear.flat.zeros().to(dtype)
        if self._source.cheap:
            jacobian = self._source.in_dtype(dtype)
            rows = [[(b.outputs, b.inputs, 1.0) for b in blocks] for blocks in jacobian.blocks]
            like[jacobian.loose_index] = jacobian.loose.square().sum(0)
        else:
            rows = self._sampled_rows(generator, like)
        sums = []
        for number, layer in enumerate(self.layout.layers):
            sums += layer_moments(
                layer, rows[number], (widths[2 * number], widths[2 * number + 1]), like
            )
        return [*sums, like if self._diagonal is None else like.add_(self._diagonal)]

    def costs(self) -> Costs:
        allow_kernel = self._shared_decay is not None
        return count_costs(self._source, self._node_count, allow_kernel=allow_kernel)

    def dense(self, gradient: Tensor, budget: float, dtype: torch.dtype) -> DenseSystem | None:
        if not self.costs().dense < budget:
            return None
        # Mapping the rows may show the matrix to be dearer than it looked.
        _ = self._source.mapped
        if not (costs := self.costs()).dense < budget:
            return None
        jacobian, workspace = self._source.in_dtype(dtype), self._workspace
        self.linear.remember_inputs()
        if costs.dense == costs.normal:
            order = jacobian.layout.order(gradient.device)
            matrix = workspace.array("matrix", (len(order), len(order)), jacobian.loose).zero_()
            jacobian.add_normal_matrix(matrix, 1.0, workspace)
            return NormalSystem(
                matrix, order, self.decay(), gradient, self.pulled_defect, workspace
            )
        residuals = self.linear.residuals()[jacobian.order].to(dtype)
        rest = None if self._only_squares else gradient.to(dtype) - jacobian.pull(residuals)
        decay = self._shared_decay or 0.0
        return KernelSystem(jacobian, residuals, rest, decay, self._defect, workspace)

    def decay(self) -> Tensor:
        return self.linear.flat.zeros() if self._diagonal is None else self._diagonal

    def add_normal_matrix(self, total: Tensor, layout: Layout, weight: float) -> bool:
        if layout != self.layout or self._source.mapped is None:
            return False
        self._source.in_dtype(total.dtype).add_normal_matrix(total, weight, self._workspace)
        return True

    def pulled_defect(self, trial: Trial, step: Tensor) -> Tensor | None:
        defect = self._defect(trial, step)
        return None if defect is None else self._source.in_dtype(step.dtype).pull(defect)

    def _defect(self, trial: Trial, step: Tensor) -> Tensor | None:
        jacobian = self._source.in_dtype(step.dtype)
        if trial.loss is None or (change := self.linear.change(trial.loss)) is None:
            return None
        if self._pushed is None or self._pushed[0] is not step:
            self._pushed = step, jacobian.push(step)
        return change[jacobian.order].to(step.dtype) - self._pushed[1]

    def _sampled_rows(self, generator: torch.Generator, diagonal: Tensor) -> list[list[Rows]]:
        """The rows of one backward pass with random signs. It also fills the loose diagonal."""
        flat, taps = self.linear.flat, self._source.taps
        signs = self.linear.zeros().bernoulli_(generator=generator).mul_(2).sub_(1)
        loose = [flat.offsets.index(stop) - 1 for _, stop in self.layout.loose]
        targets: list[Tensor | Edge] = [
            *(use.edge for use in all_uses(taps)),
            *(flat.parameters[s] for s in loose),
        ]
        arrived = iter(self.linear.send(self.linear.seeds(signs), targets))
        rows: list[list[Rows]] = []
        for tap in taps:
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

    @cached_property
    def _only_squares(self) -> bool:
        """Whether the whole gradient is Jᵀr."""
        if not self.complete or self._diagonal is not None:
            return False
        return all(head.residual() is not None for head in self.linear.heads)

    @cached_property
    def _shared_decay(self) -> float | None:
        """D's one value, or None if it has several. The kernel form needs one."""
        if self._diagonal is None:
            return 0.0
        least, most = map(float, self._diagonal.aminmax())
        return most if most - least <= 1e-6 * most else None
