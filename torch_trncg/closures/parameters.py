"""Read and write the parameters as one flat vector."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..graph.layout import Flattener
from ..graph.nodes import PLAIN_TYPES, copy_all, flatten_all, unflatten_all, version_of
from .gradient import Gradient

# Set on each `.grad` that a step leaves, to tell it from a gradient that someone is accumulating.
_MARK = "_trncg_version"


class Parameters(Flattener):
    def __init__(self, parameters: Sequence[Tensor], names: Sequence[str] = ()) -> None:
        for parameter in parameters:
            check_parameter(parameter)
        if not sum(parameter.numel() for parameter in parameters):
            raise ValueError(
                "There is nothing to train: no parameter has requires_grad=True and lr > 0."
            )
        super().__init__(parameters)
        self.names = names or [f"parameter {number}" for number in range(len(parameters))]
        self.ids = frozenset(map(id, parameters))
        self.loaded: Tensor | None = None
        # Each parameter's `weight_decay`, or none if all are 0.
        self.decays: list[float] = []
        # Whether the pieces of a vector need no conversion, so that one call splits or joins them.
        self._is_uniform = len(parameters) > 1 and all(
            _is_dense(p) and p.numel() and (p.dtype, p.device) == (self.dtype, self.device)
            for p in parameters
        )

    def name_of(self, index: int) -> str:
        number = bisect_right(self.offsets, index) - 1
        parameter, entry = self.parameters[number], index - self.offsets[number]
        place = np.unravel_index(entry // (1 + parameter.is_complex()), parameter.shape)
        return self.names[number] + (str(list(map(int, place))) if place else "")

    def tensor_at(self, index: int) -> str:
        number = bisect_right(self.offsets, index) - 1
        return f"{self.names[number]} {tuple(self.parameters[number].shape)}"

    def penalty(self, x: Tensor | None = None) -> Tensor:
        """What weight decay adds to the loss: at x, or with a graph at the loaded point."""
        pairs = zip(self.parameters if x is None else self.split(x), self.decays, strict=False)
        parts = [(p.abs() if p.is_complex() else p).square().sum() * (w / 2) for p, w in pairs if w]
        return sum((part.to(self.home) for part in parts[1:]), parts[0].to(self.home))

    def with_decay(self, gradient: Gradient | None) -> Gradient | None:
        if gradient is None:
            return None
        pairs = zip(self.parameters, self.decays, strict=True)
        decayed = {self.offsets[number] for number, decay in enumerate(self.decays) if decay}
        unused = tuple(span for span in gradient.unused if span[0] not in decayed)
        return Gradient(gradient.vector + self.join([w * p.detach() for p, w in pairs]), unused)

    def read(self) -> Tensor:
        self.loaded = self._joined(self.parameters)
        return self.loaded

    def load(self, x: Tensor) -> None:
        """Put x in the parameters. Writing through `.data` keeps each graph valid for its x."""
        if x is self.loaded:
            return
        self.loaded = None
        copy_all([parameter.data for parameter in self.parameters], self._pieces(x))
        torch.clear_autocast_cache()
        self.loaded = x

    def versions(self) -> list[int]:
        return list(map(version_of, self.parameters))

    def representable(self, x: Tensor) -> Tensor:
        return self.join(self.split(x)) if self.mixed else x

    def gradient_of(self, pieces: Sequence[Tensor | None]) -> Gradient:
        spans = zip(self.offsets, self.offsets[1:], pieces, strict=False)
        unused = tuple((start, stop) for start, stop, piece in spans if piece is None)
        return Gradient(self._joined(pieces), unused)

    def grads(self) -> list[Tensor | None]:
        return [parameter.grad for parameter in self.parameters]

    def set_grads(self, grads: Sequence[Tensor | None]) -> None:
        for parameter, grad in zip(self.parameters, grads, strict=True):
            parameter.grad = grad

    def leave_gradient(self, gradient: Gradient) -> None:
        """Fill `.grad` with copies, in each parameter's own memory format."""
        pieces, spans = self._pieces(gradient.vector), pairwise(self.offsets)
        for parameter, piece, span in zip(self.parameters, pieces, spans, strict=True):
            parameter.grad = None
            if span not in gradient.unused:
                parameter.grad = torch.empty_like(parameter, requires_grad=False).copy_(piece)
        self.mark_gradients()

    def mark_gradients(self) -> None:
        for grad in self.grads():
            if grad is not None:
                setattr(grad, _MARK, version_of(grad))

    def holds_foreign_gradient(self) -> bool:
        """Whether some `.grad` has been filled by a backward pass since the last step."""
        return any(
            getattr(grad, _MARK, None) != version_of(grad) and bool(grad.to_dense().any())
            for grad in self.grads()
            if grad is not None
        )

    def _joined(self, pieces: Sequence[Tensor | None]) -> Tensor:
        if not (self._is_uniform and all(map(_is_dense, pieces))):
            return self.join(pieces)
        with torch.no_grad():
            return flatten_all(pieces)

    def _pieces(self, vector: Tensor) -> list[Tensor]:
        return unflatten_all(vector, self.parameters) if self._is_uniform else self.split(vector)


def _is_dense(piece: Tensor | None) -> bool:
    return piece is not None and type(piece) in PLAIN_TYPES and piece.layout == torch.strided


def check_parameter(parameter: Tensor) -> None:
    if (
        hasattr(parameter, "placements")
        or type(parameter).__name__ == "FlatParameter"
        or (getattr(parameter, "_fsdp_flattened", False))
    ):
        raise ValueError(
            "Sharded parameters (FSDP, DTensor) are not supported: every rank needs the whole "
            "model. Use DistributedDataParallel, or pass process_group with a replicated model."
        )
    if torch.nn.parameter.is_lazy(parameter):
        raise ValueError("A lazy module has no parameters yet. Run the model once before a step.")
    is_inexact = parameter.is_floating_point() or parameter.is_complex()
    if not is_inexact or parameter.layout != torch.strided:
        raise ValueError(
            f"Parameters must be dense, and real or complex; one is {parameter.dtype}, "
            f"{parameter.layout}."
        )
