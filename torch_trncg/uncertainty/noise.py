"""Which residuals share a variance, and what is known of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd.graph import Node

from ..gauss_newton.matrix import GaussNewton
from ..graph.nodes import follow
from ..objectives.closure_point import ClosurePoint

_AMBIGUOUS = (
    "This closure weights its squares, so `sigma` could describe the residuals with or without "
    "those weights. Divide each residual by its own σ before squaring it, as in "
    "((model - y) / s).square().sum(), and give sigma=1. Write a penalty as weight_decay, or as a "
    "term of a LeastSquares."
)
# Weights count as equal if they differ by less than this share.
_SAME = 1e-2


@dataclass(frozen=True)
class Noise:
    """The groups of residuals. A closure is one group, whose name is empty."""

    # The known σ of each noisy group, or None to estimate it. The other groups are exact.
    sigmas: Mapping[str, float | None]
    # For terms: all of their names, and their numbers by their nodes in the graph.
    names: tuple[str, ...] = ("",)
    nodes: Mapping[Node, int] | None = None

    def of_rows(self, point: ClosurePoint, model: GaussNewton) -> tuple[Tensor, Tensor]:
        """Each residual's group, and its known variance or else 1. Weight decay is a last group."""
        owners, weights = [], []
        for outer in model.linear.outer_losses:
            # The two parts of a complex residual share its variance.
            unit = (1 + 1j) / math.sqrt(2) if outer.gradient.is_complex() else 1
            scales = outer.whiten(torch.full_like(outer.gradient, unit)).flatten().cpu().double()
            weights.append(scales.square())
            owners.append(torch.full_like(scales, self._owner(point, outer.site.path)).long())
        owner, weight = torch.cat(owners), torch.cat(weights)
        if self.nodes is None and (sigma := self.sigmas[""]):
            _require_plain(weight[owner == 0], sigma)
        known = weight.new_tensor([*(self.sigmas.get(name) or 0 for name in self.names), 0])[owner]
        return owner, torch.where(known > 0, known**2 * weight, 1.0)

    def _owner(self, point: ClosurePoint, path: tuple[int, ...]) -> int:
        # With weight decay, the root adds the penalty to the user's loss.
        if point.objective.parameters.decays and path[0] == 1:
            return len(self.names)
        nodes = self.nodes or {}
        edges = (follow(point.graph.root.node, path[:end]) for end in range(len(path) + 1))
        return next((nodes[edge.node] for edge in edges if edge and edge.node in nodes), 0)


def _require_plain(weights: Tensor, sigma: float) -> None:
    """Raise if the weights may be inverse variances. They are twice those of the loss."""
    if not len(used := weights[weights > 0]):
        return
    mean = float(used.mean())
    # Sigma is 1 for a χ², so there even a common factor may be 1/σ², unless it is a usual one.
    usual = (2, 1, 2 / len(weights), 1 / len(weights))
    is_usual = sigma != 1 or any(math.isclose(mean, own, rel_tol=_SAME) for own in usual)
    if used.std(correction=0) > _SAME * mean or not is_usual:
        raise ValueError(_AMBIGUOUS)
