"""The covariance of a least-squares fit, with a variance for each group of noisy residuals.

For a group with residuals r, let A be its columns of J⁺ and P its block of JJ⁺. Its variance is
s² = ‖r‖²/‖I - P‖²_F, and it adds s²AAᵀ. With one group of all rows, that is s²(JᵀJ)⁻¹.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd.graph import Node

from ..budget import Memory
from ..gauss_newton.matrix import GaussNewton
from ..gauss_newton.reader import Reader
from ..graph.graph import Graph
from ..graph.nodes import follow
from ..graph.outer_losses import OuterLoss
from ..linalg.vectors import probe_like
from ..objectives.closure_point import ClosurePoint
from ..objectives.point import Point
from ..units.sizes import FEW, magnitudes, singles
from .likelihood import free_hessian, is_indefinite
from .pseudoinverse import BySolves, BySVD, Pseudoinverse
from .result import LARGEST_SHIFT, Estimate, equilibrated_eigh

NOT_SQUARES = (
    "The covariance of a fit needs a sum or a mean of squares, in torch and in one process, "
    "and this loss is not one. If it is a negative log-likelihood, summed over the data, pass "
    'likelihood=True, or to minimize covariance="likelihood".'
)
# An SVD of up to about this many flops takes a second or two.
_QUICK_SVD = 2e9


class _AllRows(Memory):
    @property
    def jacobian(self) -> int:
        return 2**62


class _ReaderWithoutDecay(Reader):
    """A penalty on the parameters themselves has rows too, as it would for `curve_fit`."""

    @staticmethod
    def is_decay(graph: Graph, outer: OuterLoss) -> bool:
        return False


@dataclass(frozen=True)
class _Group:
    """Residuals that share one variance."""

    name: str
    rows: Tensor


def from_jacobian(point: Point, index: Tensor, noisy: Mapping[Node, str] | None) -> Estimate:
    """`noisy` has the name of each noisy term, by its node. With None all rows are one group."""
    model = read_squares(point)
    assert isinstance(point, ClosurePoint)
    model, inverse = _with_inverse(point, model, len(index))
    residuals = model.linear.residuals().cpu().double()
    # The change that moving each parameter by about its own size would make.
    sizes = magnitudes(point.x, singles(point.objective.sizes))
    response = model.linear.push((sizes * probe_like(sizes)).to(point.x)).cpu().double()
    # A row that is masked out is no measurement.
    groups = _groups(point, model, noisy, (residuals != 0) | (response != 0))
    rows, undetermined = inverse.rows(index)
    matrix = rows.new_zeros((len(index), len(index)))
    for group in groups:
        freedom = int(group.rows.sum()) - inverse.effective_parameters(group.rows)
        if not freedom > 0.5:
            reason = (
                f"gives infinite errors, since {group.name} has no degrees of freedom left to "
                "estimate its noise from. Add data, fit fewer parameters, or name only the terms "
                "that hold measurements in `noisy`."
            )
            return Estimate(matrix, torch.ones_like(undetermined), True, reason)
        part = rows[:, group.rows] * (residuals[group.rows].norm() / math.sqrt(freedom))
        matrix += part @ part.T
    explained, rounding = inverse.explained(residuals), 100 * point.objective.eps * response.norm()
    shifts = (rows @ residuals).abs() > LARGEST_SHIFT * matrix.diagonal().sqrt()
    would_move = bool((shifts & ~undetermined).any() or explained > residuals.square().sum() / 2)
    is_minimum = not ((would_move and explained > rounding**2) or _is_saddle(point))
    return Estimate(matrix, undetermined, is_minimum)


def require_room(asked: int, columns: int, memory: Memory) -> None:
    """For the result, and a few arrays with a row for each entry that is asked for."""
    if 4 * 8 * asked * (asked + columns) > memory.limit:
        raise ValueError(
            f"The covariance of {asked:,} entries does not fit in memory_limit. Name the few "
            "parameters whose errors you need in `of`. The others are still accounted for."
        )


def read_squares(point: Point) -> GaussNewton:
    if isinstance(point, ClosurePoint):
        memory = _AllRows(point.objective.budget.memory.limit)
        model = point.read_with(_ReaderWithoutDecay(point.objective.parameters, memory))
        if not isinstance(model, str) and model.complete and _is_squares(model, point):
            return model
    raise ValueError(NOT_SQUARES)


def _with_inverse(
    point: ClosurePoint, model: GaussNewton, asked: int
) -> tuple[GaussNewton, Pseudoinverse]:
    objective, memory = point.objective, point.objective.budget.memory
    m, n = model.linear.size, len(point.x)
    require_room(asked, m, memory)
    fits = 5 * 8 * m * n <= memory.limit
    if fits and (m * n * min(m, n) <= _QUICK_SVD or asked > FEW or not model.layout.has_matrices):
        return model, BySVD(point, model)
    large = point.read_with(objective.reader)
    if isinstance(large, str):
        raise ValueError(large)
    return large, BySolves(point, large)


def _is_squares(model: GaussNewton, point: Point) -> bool:
    """Other outer losses have residuals too, but those do not add up to the loss."""
    half = float(model.linear.residuals().double().square().sum()) / 2
    has_residuals = all(outer.residual() is not None for outer in model.linear.outer_losses)
    return has_residuals and math.isclose(half, point.value, rel_tol=point.objective.eps ** (1 / 3))


def _groups(
    point: ClosurePoint, model: GaussNewton, noisy: Mapping[Node, str] | None, used: Tensor
) -> list[_Group]:
    if noisy is None:
        return [_Group("the fit", used)]
    root, names = point.graph.root.node, []
    for outer in model.linear.outer_losses:
        edges = (follow(root, outer.site.path[:end]) for end in range(len(outer.site.path) + 1))
        names.append(next((noisy[e.node] for e in edges if e and e.node in noisy), None))
    sizes = torch.tensor(model.linear.sizes, device="cpu")
    masks = {
        name: torch.tensor([own == name for own in names], device="cpu").repeat_interleave(sizes)
        for name in filter(None, names)
    }
    return [_Group(f"the term {name!r}", mask & used) for name, mask in masks.items()]


def _is_saddle(point: Point) -> bool:
    """J cannot show one, so this is known only where the Hessian is cheap."""
    if len(point.x) > FEW:
        return False
    return is_indefinite(equilibrated_eigh(free_hessian(point))[1], point.objective.product_error)
