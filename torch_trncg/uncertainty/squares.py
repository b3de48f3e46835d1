"""The covariance of a least-squares fit, with a variance for each group of noisy residuals.

For a group with residuals r, let A be its columns of J⁺ and P its block of JJ⁺. Its variance is
s² = ‖r‖²/‖I - P‖²_F, unless it is known, and it adds s²AAᵀ. With one group of all rows, that is
s²(JᵀJ)⁻¹.
"""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from ..budget import Memory
from ..gauss_newton.matrix import GaussNewton
from ..gauss_newton.reader import Reader
from ..graph.graph import Graph
from ..graph.outer_losses import OuterLoss
from ..linalg.vectors import probe_like
from ..objectives.closure_point import ClosurePoint
from ..objectives.distributed import DistributedPoint, ranks_of
from ..objectives.point import Point
from ..units.sizes import FEW, magnitudes, singles
from .likelihood import equilibrated_eigh, free_hessian, is_indefinite
from .noise import Noise
from .propagation import Scatter
from .quantities import free_entries
from .spectrum import ScaledJacobian, Spectrum, spectrum_of

NOT_SQUARES = (
    "The covariance of a fit needs a sum or a mean of squares in torch, and this loss is not one. "
    "If it is a negative log-likelihood, summed over the data, pass likelihood=True, or to "
    'minimize covariance="likelihood".'
)
_NO_FREEDOM = (
    "gives infinite errors, since {} has no degrees of freedom left to estimate its noise from. "
    "Give `sigma`, add data, fit fewer parameters, or name only the terms that hold measurements "
    "in `noisy`."
)
# The random vectors that show what the data leave undetermined.
_PROBES = 16
# A term that is taken to be exact is tested with a misfit of at least this share of the noise.
_LEAST_MISFIT = 1e-2


class _AllRows(Memory):
    @property
    def jacobian(self) -> int:
        return 2**62


class _ReaderWithoutDecay(Reader):
    """A reader that gives rows to a penalty on the parameters too, as `curve_fit` would."""

    @staticmethod
    def is_decay(graph: Graph, outer: OuterLoss) -> bool:
        return False


def from_jacobian(point: Point, noise: Noise) -> Scatter:
    ranks = ranks_of(point.objective)
    local = point.local if isinstance(point, DistributedPoint) else point

    def read() -> tuple[GaussNewton, Tensor, Tensor]:
        model = read_squares(local)
        assert isinstance(local, ClosurePoint)
        return model, *noise.of_rows(local, model)

    model, owners, weights = ranks.together(read) if ranks else read()
    jacobian = ScaledJacobian(model.source.in_dtype(torch.float64), free_entries(point), ranks)
    # The second is the change that moving each parameter by about its own size would make.
    sizes = magnitudes(point.x, singles(point.objective.sizes))
    vectors = model.linear.residuals(), model.linear.push((sizes * probe_like(sizes)).to(point.x))
    residuals, response = (vector.cpu().double()[jacobian.order] for vector in vectors)
    del model, vectors
    # A row that is masked out is no measurement.
    weights = weights[jacobian.order] * ((residuals != 0) | (response != 0))
    owners, groups = owners[jacobian.order], len(noise.names) + 1
    spectrum = spectrum_of(jacobian, point.objective.eps, point.objective.budget.memory.limit)
    step, grams = _projected(spectrum, residuals, weights, owners, groups)
    by_row = torch.stack([weights > 0, weights, weights * residuals**2], 1)
    sums = jacobian.total(by_row.new_zeros((groups, 3)).index_add_(0, owners, by_row))
    variance, misfits, reason = _variance(noise, grams, sums.tolist())
    values, vectors = torch.linalg.eigh(variance)
    least = _LEAST_MISFIT**2 * float(values[-1:].sum())
    squares, reach = (float(jacobian.total(v.square().sum())) for v in (residuals, response))
    explained = float(step @ step)
    can_fall = explained > (100 * point.objective.eps) ** 2 * reach
    # A fit that could halve its loss overstates every variance that is estimated from it.
    is_loose = can_fall and explained > squares / 2 and None in noise.sigmas.values()
    return Scatter(
        partial(_directions, spectrum),
        vectors * values.clamp(min=0).sqrt(),
        not _is_saddle(point, is_network=jacobian.has_matrices) and not is_loose,
        step if can_fall else None,
        {name: gram * max(squares, least) for name, (squares, gram) in misfits.items()},
        reason,
    )


def _variance(
    noise: Noise, grams: Tensor, sums: list[list[float]]
) -> tuple[Tensor, dict[str, tuple[float, Tensor]], str]:
    """The covariance of Uᵀr, each exact group's squares and Gram matrix, and why there is none."""
    variance, misfits, reason = 0 * grams[0], {}, ""
    noisy_rows = noisy_variance = 0.0
    for name, gram, (count, weight, squares) in zip(noise.names, grams, sums, strict=False):
        if name not in noise.sigmas:
            misfits[name] = squares, gram
            continue
        freedom = count - float(2 * gram.trace() - gram.square().sum())
        if noise.sigmas[name] is None and not freedom > 0.5:
            reason = _NO_FREEDOM.format(f"the term {name!r}" if name else "the fit")
            continue
        level = 1.0 if noise.sigmas[name] else squares / freedom
        variance += level * gram
        noisy_rows, noisy_variance = noisy_rows + count, noisy_variance + level * weight
    # Weight decay is the Gaussian prior for which the fit is the posterior's mode. Its rows then
    # have the variance of the weighted measurements.
    return variance + noisy_variance / max(noisy_rows, 1) * grams[-1], misfits, reason


def require_room(asked: int, columns: int, memory: Memory) -> None:
    """Raise unless the result, and a few arrays with a row for each entry asked for, fit."""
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


def _projected(
    spectrum: Spectrum, residuals: Tensor, weights: Tensor, owners: Tensor, groups: int
) -> tuple[Tensor, Tensor]:
    """Uᵀr, and Uᵀ·diag(weights)·U over each group's rows."""
    rank, start = len(spectrum.values), 0
    step, grams = residuals.new_zeros(rank), residuals.new_zeros((groups, rank, rank))
    for block in spectrum.left():
        rows = slice(start, start := start + len(block))
        step += residuals[rows] @ block
        present, counts = owners[rows].unique(return_counts=True)
        members = owners[rows].argsort(stable=True).split(counts.tolist())
        for group, own in zip(present.tolist(), members, strict=True):
            grams[group].addmm_(block[own].T * weights[rows][own], block[own])
    return spectrum.jacobian.total(step), spectrum.jacobian.total(grams)


def _directions(spectrum: Spectrum) -> Iterator[Tensor]:
    """The columns of V over their values, and then random vectors orthogonal to V over `least`."""
    jacobian, generator = spectrum.jacobian, torch.Generator("cpu").manual_seed(1)
    probes = spectrum.values.new_empty((_PROBES, len(jacobian.free))).normal_(generator=generator)
    probes *= jacobian.free / (spectrum.least * math.sqrt(_PROBES))
    for block, values in spectrum.right():
        probes -= probes @ block @ block.T
        yield (block / values).T * jacobian.factors
    yield probes * jacobian.factors


def _is_squares(model: GaussNewton, point: Point) -> bool:
    """Whether the residuals' squares add up to the loss, as those of other outer losses do not."""
    half = float(model.linear.residuals().double().square().sum()) / 2
    has_residuals = all(outer.residual() is not None for outer in model.linear.outer_losses)
    return has_residuals and math.isclose(half, point.value, rel_tol=point.objective.eps ** (1 / 3))


def _is_saddle(point: Point, *, is_network: bool) -> bool:
    """Whether the Hessian is indefinite. It is tested where it costs about as much as J."""
    if len(point.x) > (FEW if is_network else point.objective.budget.memory.largest_hessian):
        return False
    return is_indefinite(equilibrated_eigh(free_hessian(point))[1], point.objective.product_error)
