"""The coordinates z in which a step s = Wz is solved for, and its length is measured.

In the eigenbases of its Kronecker factors a layer's block of G is nearly diagonal, which gives CG
its preconditioner. The axes are also stretched, so that ‖z‖ says how far a step moves the model: a
change of a weight counts for as much as it moves its layer's outputs, and for more where the loss
is sensitive to those. Damping ‖z‖ in place of ‖s‖ about halves the number of steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..graph.layout import Layer, Layout
from ..linalg.vectors import read
from .factors import Factor, factor_sizes

# Added to each eigenvalue, as a share of the mean, so that no direction goes undamped.
_FLOOR = 0.1


@dataclass(frozen=True)
class Coordinates:
    """The map W. z holds each layer's matrix, the unstructured parameters, and then the rest."""

    source: Layout
    # Two for each layer. W's block is the Kronecker product of their bases.
    factors: tuple[Factor, ...]
    # Estimates of the diagonal of WᵀGW, and of the mean of G's own.
    diagonal: Tensor
    scale: float
    # The mean of G's diagonal in each layer. Empty if some layer has weight decay.
    layer_scales: tuple[float, ...] = ()
    # The diagonal of (WᵀW)⁻¹, or None where W is only a rotation.
    weights: Tensor | None = None
    # A last factor diag(u) on the left of W: each parameter's unit, which is 1 in every matrix.
    units: Tensor | None = None

    @classmethod
    def rotated(
        cls, layout: Layout, factors: Sequence[Factor], traces: Sequence[Tensor], diagonal: Tensor
    ) -> "Coordinates":
        """The eigenbases of the factors, from the parts of `Curvature.moments`."""
        spectra = [
            torch.outer(factors[2 * number].values * trace, factors[2 * number + 1].values)
            .add_(diagonal[layer.weight])
            .view(-1)
            for number, (layer, trace) in enumerate(zip(layout.layers, traces, strict=True))
        ]
        spectra.append(diagonal[outside := layout.outside_index(diagonal.device)])
        inside = diagonal.index_fill(0, outside, 0).sum()
        total, decayed, *sums = read(sum(traces, diagonal.sum()), inside, *traces)
        pairs = zip(layout.layers, sums, strict=True)
        scales = () if decayed else tuple(trace / layer.size for layer, trace in pairs)
        return cls(layout, tuple(factors), torch.cat(spectra), total / layout.size, scales)

    @classmethod
    def plain(cls, layout: Layout, like: Tensor, scale: float = 1.0) -> "Coordinates":
        """Coordinates that are the parameters themselves, in another order."""
        factors = tuple(Factor.identity(size, like) for size in factor_sizes(layout))
        return cls(layout, factors, like.new_full((layout.size,), scale), scale)

    @cached_property
    def unshared(self) -> tuple[Tensor, Tensor]:
        """Where the parameters that are in no matrix lie, in a step and in z."""
        device, count = self.diagonal.device, len(self.diagonal)
        pairs = zip(self.source.layers, self.layout.layers, strict=True)
        vectors = [(layer, own) for layer, own in pairs if layer.is_vector]
        in_step, in_z = (
            [
                torch.arange(pair[side].weight, pair[side].weight + pair[0].size, device=device)
                for pair in vectors
            ]
            for side in (0, 1)
        )
        rest = torch.arange(count - len(self._outside), count, device=device)
        return torch.cat([*in_step, self._outside]), torch.cat([*in_z, rest])

    def in_units(self, units: Tensor | None) -> "Coordinates":
        """These coordinates, before any stretch, for the parameters x/units."""
        if units is None:
            return self
        (in_step, in_z), diagonal = self.unshared, self.diagonal.clone()
        diagonal[in_z] = (diagonal[in_z] * units[in_step].square()).to(diagonal)
        blocks = [own.take(diagonal) for own in self.layout.layers]
        factors = list(self.factors)
        for number, layer in enumerate(self.source.layers):
            if layer.is_vector:
                values = (blocks[number][:, 0] / blocks[number].sum()).nan_to_num_(1.0)
                factors[2 * number] = replace(factors[2 * number], values=values)
        scale, *scales = read(diagonal.mean(), *(b.mean() for b in blocks if self.layer_scales))
        return Coordinates(self.source, tuple(factors), diagonal, scale, tuple(scales), None, units)

    def unrotated(self, layout: Layout) -> "Coordinates":
        """Plain coordinates for this layout, with the same units and scale."""
        return replace(self.plain(layout, self.diagonal, self.scale), units=self.units)

    @property
    def input_directions(self) -> float:
        """How many directions of a layer's inputs a stretch would even out, at the most."""
        sides = zip(self.factors[1::2], self.source.layers, strict=True)
        spreads = [factor.values * layer.columns for factor, layer in sides]
        return max((float((spread / (spread + _FLOOR)).sum()) for spread in spreads), default=0.0)

    def stretched(self) -> "Coordinates":
        """These coordinates with stretched axes, unless weight decay needs plain lengths."""
        if not (self.layer_scales and 0 < self.scale < torch.inf):
            return self
        sides, sizes = [], factor_sizes(self.source)
        for number, layer_scale in enumerate(self.layer_scales):
            share = layer_scale / self.scale + _FLOOR
            outputs, inputs = (
                self.factors[side].values * sizes[side] + _FLOOR
                for side in (2 * number, 2 * number + 1)
            )
            sides += [(outputs * share).sqrt(), inputs]
        blocks = [torch.outer(*pair).view(-1) for pair in zip(sides[::2], sides[1::2], strict=True)]
        weights = torch.cat([*blocks, self.diagonal.new_ones(self.source.outside_size)])
        factors = tuple(f.scaled(w.rsqrt()) for f, w in zip(self.factors, sides, strict=True))
        return replace(self, factors=factors, diagonal=self.diagonal / weights, weights=weights)

    def truncated(self, least: float) -> "Coordinates":
        """These, less each factor's directions that add under `least` to G's trace."""
        blocks = [own.take(self.diagonal) for own in self.layout.layers]
        counts = read(*((block.sum(side) > least).sum() for block in blocks for side in (1, 0)))
        factors = tuple(
            factor.leading(max(int(count), 1)) if len(factor.basis) == 1 else factor
            for factor, count in zip(self.factors, counts, strict=True)
        )

        def kept(z: Tensor) -> Tensor:
            sides = zip(self.layout.layers, factors[::2], factors[1::2], strict=True)
            parts = [
                own.take(z)[-len(u.values) :, -len(v.values) :].reshape(-1) for own, u, v in sides
            ]
            return torch.cat([*parts, z[len(z) - len(self._outside) :]])

        weights = None if self.weights is None else kept(self.weights)
        return replace(self, factors=factors, diagonal=kept(self.diagonal), weights=weights)

    def to(self, dtype: torch.dtype) -> "Coordinates":
        if dtype == self.diagonal.dtype:
            return self
        factors = tuple(Factor(f.basis.to(dtype), f.values) for f in self.factors)
        return replace(self, factors=factors, diagonal=self.diagonal.to(dtype))

    def without_layers(self) -> "Coordinates":
        """Plain coordinates, for a Jacobian that has no factored form."""
        return self.unrotated(self.source.all_unstructured())

    @property
    def dtype(self) -> torch.dtype:
        return self.diagonal.dtype

    @cached_property
    def layout(self) -> Layout:
        """The layout of z. A factor in blocks pads its side to whole blocks."""
        layers, start = [], 0
        for outputs, inputs in zip(self.factors[::2], self.factors[1::2], strict=True):
            layers.append(Layer(start, None, len(outputs.values), len(inputs.values)))
            start += layers[-1].size
        return Layout(
            len(self.diagonal), tuple(layers), ((start, start + self.source.unstructured_size),)
        )

    def reduce(self, gradient: Tensor) -> Tensor:
        """Wᵀ·gradient, in the dtype of these coordinates."""
        return self._rotated(gradient if self.units is None else gradient * self.units)

    def rows_of(self, index: Tensor) -> Tensor:
        """These rows of W."""
        units = torch.nn.functional.one_hot(index, self.source.size).to(self.dtype)
        return torch.vmap(self.reduce)(units)

    def reduce_diagonal(self, diagonal: Tensor) -> Tensor:
        """The diagonal of WᵀDW, where W only reorders and rescales the entries that D bears on."""
        return self.reduce(diagonal if self.units is None else diagonal * self.units)

    def _rotated(self, gradient: Tensor) -> Tensor:
        gradient = gradient.to(self.dtype)
        parts = [
            outputs.into(inputs.into(layer.take(gradient)).T).T.reshape(-1)
            for layer, outputs, inputs in self._layers
        ]
        return torch.cat([*parts, gradient[self._outside]])

    def expand(self, z: Tensor) -> Tensor:
        """Wz."""
        step = z.new_empty(self.source.size)
        for (layer, outputs, inputs), own in zip(self._layers, self.layout.layers, strict=True):
            half = outputs.out_of(own.take(z).T, layer.outputs).T
            layer.put(step, inputs.out_of(half, layer.columns))
        step[self._outside] = z[len(z) - len(self._outside) :]
        return step if self.units is None else (step * self.units).to(step.dtype)

    def locate(self, step: Tensor) -> Tensor:
        """W⁻¹·step."""
        z = self._rotated(step if self.units is None else step / self.units)
        return z if self.weights is None else z.mul_(self.weights)

    def solve(self, gradient: Tensor, damping: float | Tensor) -> Tensor:
        """(G + damping·(WWᵀ)⁻¹)⁻¹·gradient, with the estimate in place of G."""
        return self.expand(self.reduce(gradient).div_(self.diagonal + damping))

    @cached_property
    def _layers(self) -> list[tuple[Layer, Factor, Factor]]:
        return list(zip(self.source.layers, self.factors[::2], self.factors[1::2], strict=True))

    @cached_property
    def _outside(self) -> Tensor:
        return self.source.outside_index(self.diagonal.device)
