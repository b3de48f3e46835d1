"""The Gauss-Newton matrix G = JᵀJ + D of one graph, where D is the curvature of weight decay."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..budget import CALL, ENTRY
from ..graph.outer_loss_search import SQUARES
from ..kronecker.coordinates import Coordinates
from ..kronecker.moments import layer_moments
from .costs import factored_entries
from .jacobian_matrices import add_normal_matrix
from .jacobian_source import JacobianSource
from .model import Costs, Curvature, Trial
from .sampling import sample_rows


class GaussNewton(Curvature):
    source: JacobianSource

    def __init__(
        self,
        source: JacobianSource,
        diagonal: Tensor | None,
        complete: bool,
        node_count: int,
    ) -> None:
        self.linear, self.layout, self.complete = source.linear, source.layout, complete
        kinds = {outer.site.kind for outer in self.linear.outer_losses}
        self.only_squares = complete and kinds <= SQUARES
        self.source, self._diagonal = source, diagonal
        self._node_count = node_count
        self._costs: dict[tuple[bool, bool, int], Costs] = {}

    def learn_gradient(self, gradient: Tensor) -> None:
        """Note the gradient of this graph's loss, which can make the check of J cheaper."""
        if self._has_residuals:
            self.source.pulled_residuals = gradient

    @property
    def needs_autograd(self) -> bool:
        """Whether autograd's products are used: not if J is known, checked and all in layers."""
        source = self.source
        is_checked = source.pulled_residuals is not None and not self.layout.unstructured_size
        return not (is_checked and source.cheap)

    def release_graph(self) -> None:
        self.source.release_graph()

    def product(self, vector: Tensor) -> Tensor:
        jacobian = self.source.in_dtype(vector.dtype) if self.source.cheap else self.linear
        image = jacobian.pull(jacobian.push(vector)).to(vector.dtype)
        return image if self._diagonal is None else image.addcmul_(self._diagonal, vector)

    def moments(
        self, widths: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> list[Tensor]:
        """`layer_moments` for each layer, then the part of G's diagonal that they leave out."""
        like = self.linear.flat.zeros().to(dtype)
        rows = sample_rows(self.source, generator, like)
        sums = []
        for number, layer in enumerate(self.layout.layers):
            sums += layer_moments(
                layer, rows[number], (widths[2 * number], widths[2 * number + 1]), like
            )
        return [*sums, like if self._diagonal is None else like.add_(self._diagonal)]

    def costs(self) -> Costs:
        source = self.source
        # The counts change only when more is learnt about the rows.
        if (known := (source.cheap is None, source.may_map, source.pass_count)) not in self._costs:
            self._costs[known] = _count_costs(source, self._node_count)
        return self._costs[known]

    def decay(self) -> Tensor | None:
        return self._diagonal

    def add_normal_matrix(self, total: Tensor, coordinates: Coordinates, weight: float) -> bool:
        if coordinates.source != self.layout or self.source.mapped is None:
            return False
        jacobian = self.source.in_dtype(total.dtype).times(coordinates)
        add_normal_matrix(jacobian, total, weight, self.source.workspace)
        return True

    def pulled_change(self, trial: Trial, dtype: torch.dtype) -> Tensor | None:
        return self.source.pulled_change(self.source.in_dtype(dtype), trial)

    @cached_property
    def _has_residuals(self) -> bool:
        """Whether the whole gradient is Jᵀr."""
        if not self.complete or self._diagonal is not None:
            return False
        return all(outer.residual() is not None for outer in self.linear.outer_losses)


def _count_costs(source: JacobianSource, node_count: int) -> Costs:
    layers = [(record.layer, use.count) for record in source.records for use in record.uses]
    flops = sum(2 * terms * layer.size for layer, terms in layers if not layer.diagonal)
    entries = factored_entries(layers)
    gradient = 3 * flops + 3 * ENTRY * entries + CALL * (node_count + 10)
    product = 2 * gradient
    if source.cheap:
        product = source.kept_share * (3 * flops + ENTRY * entries)
        product += 10 * CALL * (len(source.records) + 1)
    normal = source.sizes(gradient, source.layout).normal_flops
    return Costs(gradient, product, normal, source.linear.size, node_count)
