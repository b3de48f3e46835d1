"""Where each parameter, and each layer's matrix, lies in the flat vector."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from ..linalg.devices import algebra_device, home_of, moved
from .nodes import plain_tensor


class Flattener:
    """Converts between one real vector and arrays shaped like the parameters."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = list(parameters)
        self.sizes = [p.numel() * (2 if p.is_complex() else 1) for p in parameters]
        self.offsets = [0, *accumulate(self.sizes)]
        self.size = self.offsets[-1]
        # Where the model runs, and where the vector lives.
        self.devices, self.home = [p.device for p in parameters], home_of(parameters)
        self.device = algebra_device(self.home)
        dtypes = {p.dtype.to_real() for p in parameters}
        self.dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        self.mixed = len(dtypes) > 1

    def zeros(self) -> Tensor:
        return torch.zeros(self.size, dtype=self.dtype, device=self.device)

    def join(self, pieces: Sequence[Tensor | None]) -> Tensor:
        """The pieces as one new vector. A missing piece counts as zero."""
        return torch.cat([self.flattened(*pair) for pair in zip(pieces, self.sizes, strict=True)])

    def split(self, vector: Tensor) -> list[Tensor]:
        """Each piece in its parameter's shape, dtype and device: a view where those match."""
        return [
            moved(
                torch.complex(piece[0::2], piece[1::2]) if p.is_complex() else piece,
                p.device,
                p.dtype,
            ).view(p.shape)
            for p, piece in zip(self.parameters, vector.split(self.sizes), strict=True)
        ]

    def span(self, param_index: int) -> slice:
        return slice(self.offsets[param_index], self.offsets[param_index + 1])

    def flattened(self, piece: Tensor | None, size: int) -> Tensor:
        if piece is None:
            return torch.zeros(size, dtype=self.dtype, device=self.device)
        piece = plain_tensor(piece).detach()
        if piece.layout != torch.strided:  # Under `vmap`, `to_dense` raises even for a dense one.
            piece = piece.to_dense()
        if piece.is_complex():
            piece = torch.view_as_real(piece.resolve_conj())
        return moved(piece.reshape(-1), self.device, self.dtype)


@dataclass(frozen=True)
class Layer:
    """A matrix [W | b] of `outputs` rows. A scale or a shift alone is a matrix of one column."""

    # Where W and b start in the flat vector.
    weight: int
    bias: int | None
    outputs: int
    inputs: int
    # Whether W is stored as inputs × outputs, as in x @ W.
    transposed: bool = False
    # Whether the output side only ever sees one-hot rows (an embedding), or scales single units.
    diagonal: bool = False

    @property
    def columns(self) -> int:
        return self.inputs + (self.bias is not None)

    @property
    def size(self) -> int:
        return self.outputs * self.columns

    @property
    def is_vector(self) -> bool:
        """Whether this is a scale or a shift, whose entries act each on its own."""
        return self.diagonal and self.columns == 1

    def take(self, vector: Tensor) -> Tensor:
        weight = self._weight_in(vector)
        if self.bias is None:
            return weight
        return torch.cat([weight, vector[self.bias : self.bias + self.outputs, None]], dim=1)

    def put(self, vector: Tensor, matrix: Tensor) -> None:
        self._weight_in(vector).copy_(matrix[:, : self.inputs])
        if self.bias is not None:
            vector[self.bias : self.bias + self.outputs] = matrix[:, -1]

    def _weight_in(self, vector: Tensor) -> Tensor:
        flat = vector[self.weight : self.weight + self.outputs * self.inputs]
        if self.transposed:
            return flat.view(self.inputs, self.outputs).T
        return flat.view(self.outputs, self.inputs)


@dataclass(frozen=True)
class Layout:
    """The layers, and the (start, stop) of each unstructured parameter: one that is in no layer."""

    size: int
    layers: tuple[Layer, ...]
    unstructured: tuple[tuple[int, int], ...]

    @property
    def unstructured_size(self) -> int:
        return sum(stop - start for start, stop in self.unstructured)

    @property
    def outside_size(self) -> int:
        return self.size - sum(layer.size for layer in self.layers)

    @property
    def covered_size(self) -> int:
        """How many parameters the outer losses depend on."""
        return self.size - self.outside_size + self.unstructured_size

    @property
    def has_matrices(self) -> bool:
        return any(layer.columns > 1 for layer in self.layers)

    def all_unstructured(self) -> "Layout":
        return Layout(self.size, (), ((0, self.size),))

    def unstructured_index(self, device: torch.device) -> Tensor:
        return torch.cat(
            [torch.arange(*span, device=device) for span in ((0, 0), *self.unstructured)]
        )

    def outside_index(self, device: torch.device) -> Tensor:
        """The positions in no layer: the unstructured ones, then those under no outer loss."""
        unstructured = self.unstructured_index(device)
        if len(unstructured) == self.outside_size:
            return unstructured
        free = torch.ones(self.size, dtype=torch.bool, device=device)
        free[unstructured] = False
        for layer in self.layers:
            layer.put(free, free.new_zeros((layer.outputs, layer.columns)))
        return torch.cat([unstructured, free.nonzero()[:, 0]])
