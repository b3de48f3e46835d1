"""The whitened Jacobian J = Lᵀ·∂z/∂θ of a list of outer losses, as products through autograd."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.devices import moved
from .layout import Flattener
from .nodes import Edge, backward, follow, kind
from .outer_losses import OuterLoss, input_of


class Pullback:
    """Jᵀu with its graph. Its derivative along v gives Jv, or for a loss with no seed Hv."""

    def __init__(
        self, outputs: Sequence[Tensor | Edge], flat: Flattener, seeds: list[Tensor] | None = None
    ) -> None:
        self._flat, self._inputs = flat, seeds or flat.parameters
        pulled = enumerate(backward(outputs, flat.parameters, seeds, create_graph=True))
        with torch.enable_grad():
            # A constant piece, as of a linear loss, has no graph and adds nothing.
            self.pieces = {n: p.to_dense() for n, p in pulled if p is not None and p.requires_grad}

    def along(self, vector: Tensor) -> tuple[Tensor | None, ...]:
        """The derivative of Jᵀu·vector in the seeds u, or with no seeds in the parameters."""
        parts = self._flat.split(vector)
        return backward([*self.pieces.values()], self._inputs, [parts[n] for n in self.pieces])


class Linearization:
    """Products with J. A residual vector joins the outer losses' whitened arrays in order."""

    def __init__(
        self, outer_losses: Sequence[OuterLoss], flat: Flattener, restore: Callable[[], None]
    ) -> None:
        self.outer_losses, self.flat = list(outer_losses), flat
        # A graph reads the parameters' present values, so a trial point must be undone first.
        self._restore = restore
        self.sizes = [outer.shape.numel() for outer in outer_losses]
        self.size = sum(self.sizes)

    def zeros(self) -> Tensor:
        return torch.zeros(self.size, dtype=self.flat.dtype, device=self.flat.device)

    def push(self, vector: Tensor) -> Tensor:
        """J·vector."""
        self._restore()
        return self._whitened(self._transposed.along(vector))

    def pull(self, residuals: Tensor) -> Tensor:
        """Jᵀ·residuals."""
        return self.flat.join(self.send(self.seeds(residuals), self.flat.parameters))

    def seeds(self, residuals: Tensor) -> dict[int, Tensor]:
        pieces = zip(self.outer_losses, residuals.split(self.sizes), strict=True)
        return {index: outer.seed(u.view(outer.shape)) for index, (outer, u) in enumerate(pieces)}

    def send(
        self, seeds: dict[int, Tensor], targets: Sequence[Tensor | Edge]
    ) -> tuple[Tensor | None, ...]:
        """The gradients at the targets, from seeds on some of the outer losses' inputs."""
        self._restore()
        return backward(
            [self.outer_losses[index].edge for index in seeds], targets, list(seeds.values())
        )

    def residuals(self) -> Tensor:
        """The r whose Jᵀr is the gradient. It is zero for an outer loss that has none."""
        return self._joined([outer.residual() for outer in self.outer_losses])

    def change(self, trial_loss: Tensor) -> Tensor | None:
        """Lᵀ(z′ - z) for the z′ in a trial's graph, if that has the same outer losses."""
        changes = []
        for outer, before in zip(self.outer_losses, self._inputs, strict=True):
            edge = trial_loss.grad_fn and follow(trial_loss.grad_fn, outer.site.path)
            if before is None or not edge or kind(edge.node) != outer.site.kind:
                return None
            after = input_of(outer.site, edge.node)
            if after is None or after.shape != before.shape:
                return None
            changes.append(after - before)
        return self._whitened(changes)

    def remember_inputs(self) -> None:
        """Read z now, while the parameters are at this point: checkpointing recomputes it."""
        _ = self._inputs

    def release_graph(self) -> None:
        """Release the graph. `residuals` and `change` still work afterwards."""
        self.remember_inputs()
        vars(self).pop("_transposed", None)
        for outer in self.outer_losses:
            del outer.node, outer.edge

    @cached_property
    def _inputs(self) -> list[Tensor | None]:
        self._restore()
        return [input_of(outer.site, outer.node) for outer in self.outer_losses]

    @cached_property
    def _transposed(self) -> Pullback:
        seeds = [torch.zeros_like(own.gradient, requires_grad=True) for own in self.outer_losses]
        return Pullback([outer.edge for outer in self.outer_losses], self.flat, seeds)

    def _whitened(self, changes: Sequence[Tensor | None]) -> Tensor:
        pairs = zip(self.outer_losses, changes, strict=True)
        return self._joined([None if dz is None else outer.whiten(dz) for outer, dz in pairs])

    def _joined(self, arrays: Sequence[Tensor | None]) -> Tensor:
        flat = self.flat
        pieces = [
            torch.zeros(size, dtype=flat.dtype, device=flat.device)
            if array is None
            else moved(array.reshape(-1), flat.device, flat.dtype)
            for array, size in zip(arrays, self.sizes, strict=True)
        ]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces)
