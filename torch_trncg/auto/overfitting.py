"""See when a network has begun to fit the noise in its data, with no held-out rows.

The network is linearised, and generalised cross-validation (Golub, Heath and Wahba, 1979) chooses
a ridge fit from the first parameters. Whatever lowers the loss below that fit's is noise.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..budget import Budget, Memory
from ..gauss_newton.jacobian import FactoredJacobian
from ..gauss_newton.jacobian_matrices import kernel_matrix
from ..gauss_newton.model import Curvature
from ..graph.gradient_cost import factorization_flops
from ..linalg.workspace import Workspace
from ..methods.state import MethodState
from ..objectives.point import Point
from ..objectives.readable import curvature_at

FITS_NOISE = (
    "Cross-validation of the linearised network shows that its residuals are noise. For the "
    "minimum itself, give a grad_tol."
)

# With fewer residuals, exact data can pass for noise. With more for each parameter, a network
# cannot fit much of it.
_LEAST_ROWS, _ROWS_A_PARAMETER = 40, 4
# Tests may take these flops, and a quarter of the run's.
_FREE_FLOPS = 1e10
# The next test comes when the loss reaches the ridge fit's, within these factors of the last.
_SOONEST, _LATEST = 0.97, 0.1
# Below this share of the first loss, what looks like noise may be rounding.
_PRECISE = 1e-8
# A ridge fit must score this much better than interpolation, unless it leaves most rows unfitted.
_CLEAR_GAIN = 0.8


@dataclass
class Overfitting:
    is_seen: bool = False
    # The share of the first loss below which the next test is due, the tests' flops so far, and
    # those of one test.
    due: float = 0.8
    flops: float = 0.0
    price: float = 0.0

    def observe(self, point: Point, method: MethodState) -> bool:
        """Whether the loss at this point is below the noise in the data."""
        budget, share = point.objective.budget, point.value / (method.start_value or math.inf)
        cost = budget.work.gradient
        is_due = _PRECISE < share < self.due and cost.layered and not cost.differentiates
        if not (is_due and budget.calls_left > 1 and self._can_afford(budget)):
            return False
        model = curvature_at(point)
        if isinstance(model, str) or not _is_network_fit(model, budget.memory):
            self.due = 0.0
            return False
        rows = int((costs := model.costs()).residuals)
        self.price = factorization_flops(rows, rows) + costs.normal
        if not self._can_afford(budget):
            return False
        self.due = 0.0
        if not (model.source and (jacobian := model.source.mapped_within(math.inf))):
            return False
        residuals, is_unpenalised = model.source.residuals(jacobian := jacobian.to(torch.float64))
        if is_unpenalised and method.start is not None:
            ratio, self.is_seen = _noise(jacobian, residuals, (point.x - method.start).double())
            self.due = share * min(max(ratio, _LATEST), _SOONEST)
            self.flops += self.price
        return self.is_seen

    def _can_afford(self, budget: Budget) -> bool:
        allowed = _FREE_FLOPS + budget.total * budget.work.gradient.flops / 4
        return self.flops + self.price <= allowed


def _is_network_fit(model: Curvature, memory: Memory) -> bool:
    """Whether this is least squares on several layers, with rows that the test can judge."""
    rows, matrices = model.costs().residuals, sum(not own.is_vector for own in model.layout.layers)
    most = min(_ROWS_A_PARAMETER * model.layout.size, memory.largest_hessian)
    return model.only_squares and matrices > 1 and _LEAST_ROWS <= rows <= most


def _noise(jacobian: FactoredJacobian, residuals: Tensor, move: Tensor) -> tuple[float, bool]:
    """The best ridge fit's loss over the present one, and whether the residuals are noise."""
    upper = kernel_matrix(jacobian, Workspace()).triu()
    kernel = upper + upper.triu(1).T
    values, vectors = torch.linalg.eigh(kernel)
    ridges = values[-1] * torch.logspace(-14, 0, 57).to(values)[:, None]
    # For each ridge, the share of each eigenvector's part of the targets that is left unfitted.
    left = ridges / (values.clamp(min=0) + ridges)
    losses = (left * ((jacobian.push(move) - residuals) @ vectors)).square().sum(1)
    scores = losses / left.mean(1).square()
    best = int(scores.argmin())
    ratio = float(losses[best] / (residuals @ residuals))
    is_clear = best > 0 and bool(scores[best] < _CLEAR_GAIN * scores[0] or left[best].mean() > 0.5)
    return ratio, ratio > 1 and is_clear and not _resemble_neighbours(residuals, kernel)


def _resemble_neighbours(residuals: Tensor, kernel: Tensor) -> bool:
    """Whether each residual is like that of the nearest row, which noise is not.

    Detail that the network has yet to learn, such as a fast wave, passes for noise in a ridge fit.
    """
    distances = (kernel.diagonal() - 2 * kernel).fill_diagonal_(math.inf)
    correlation = residuals @ residuals[distances.argmin(1)] / (residuals @ residuals)
    return float(correlation) > 1 / math.sqrt(len(residuals))
