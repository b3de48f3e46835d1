"""The leading singular triplets of J, whose columns are scaled to length 1 so that no unit matters.

A small J is reduced by QR. For a large one, JᵀJ or JJᵀ is approximated from products with random
vectors (Nyström's method, as in Tropp et al., 2017). J is formed a few rows at a time.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..gauss_newton.jacobian import FactoredJacobian
from ..gauss_newton.jacobian_matrices import panels
from ..linalg.workspace import Workspace
from ..objectives.ranks import Ranks

# A network's singular values fall without a gap. Below this share of the largest they stand for
# changes of the weights that are far too large for the linearisation to hold.
_NETWORK_CUTOFF = 1e-6
# An SVD of up to about this many flops takes a second or two.
_QUICK_SVD = 2e9
# The entries of J that are formed at once.
_PANEL = 2**22
# The random vectors of the first approximation, and the share of them that its rank may reach.
_FIRST_SKETCH, _MOST_RANK = 256, 0.7


class ScaledJacobian:
    """This rank's rows of J, with unit columns, in float64 on the CPU. Bound ones are zero."""

    def __init__(self, factored: FactoredJacobian, free: Tensor, ranks: Ranks | None) -> None:
        self._factored, self.ranks, self.free = factored, ranks, free
        self.order = factored.order.cpu()
        self.has_matrices = bool(self.total(factored.layout.has_matrices))
        places = torch.arange(len(free), device="cpu")
        layers = [layer.take(places).reshape(-1) for layer in factored.layout.layers]
        # Ranks may read different layers, so the columns are put in the parameters' own order.
        self._places = torch.cat([*layers, factored.unstructured_index.cpu()])
        self.factors = free.double()
        lengths = self.total(sum(panel.square().sum(0) for panel in self.panels())).sqrt()
        self.factors /= torch.where(lengths > 0, lengths, 1.0)
        self.used_columns = int((lengths > 0).sum())

    def panels(self, entries: int = _PANEL) -> Iterator[Tensor]:
        for panel in panels(self._factored, Workspace(), entries):
            whole = self.factors.new_zeros((len(panel), len(self.free)))
            yield whole.scatter_(1, self._places.expand_as(panel), panel.cpu()).mul_(self.factors)

    def push(self, vectors: Tensor) -> Tensor:
        return torch.cat([panel @ vectors for panel in self.panels()])

    def pull(self, vectors: Tensor) -> Tensor:
        total, start = vectors.new_zeros((len(self.free), vectors.shape[1])), 0
        for panel in self.panels():
            total.addmm_(panel.T, vectors[start : (start := start + len(panel))])
        return self.total(total)

    def total(self, local: Tensor | float) -> Tensor:
        """The sum over the ranks."""
        local = torch.as_tensor(local, dtype=torch.float64, device="cpu")
        return self.ranks.total(local) if self.ranks else local


@dataclass(frozen=True)
class Spectrum:
    """J ≈ U·diag(values)·Vᵀ, for the values above `least`. It holds V, or else U, as columns."""

    jacobian: ScaledJacobian
    values: Tensor
    least: float
    vectors: Tensor
    holds_left: bool
    # The bytes that a block of V may take.
    room: int

    def left(self) -> Iterator[Tensor]:
        """U, some rows at a time."""
        if self.holds_left:
            return iter([self.vectors])
        return (panel @ self.vectors / self.values for panel in self.jacobian.panels())

    def right(self) -> Iterator[tuple[Tensor, Tensor]]:
        """V, some columns at a time, with their values."""
        width = max(self.room // (8 * len(self.jacobian.free)), 1)
        for block, values in zip(
            self.vectors.split(width, 1), self.values.split(width), strict=True
        ):
            yield self.jacobian.pull(block / values) if self.holds_left else block, values


def spectrum_of(jacobian: ScaledJacobian, eps: float, limit: int) -> Spectrum:
    """J's leading singular triplets, for a model with rounding unit `eps`, in `limit` bytes."""
    m, n = int(jacobian.total(len(jacobian.order))), len(jacobian.free)
    cutoff, room, holds_left = eps ** (2 / 3), limit // 16, False
    is_quick = m * n * min(m, n) <= _QUICK_SVD or not jacobian.has_matrices
    if is_quick and 5 * 8 * min(m, n) * n <= limit:
        values, vectors = _by_qr(jacobian)
        if jacobian.has_matrices and (values > cutoff * values[0]).sum() < jacobian.used_columns:
            cutoff = max(cutoff, _NETWORK_CUTOFF)
    else:
        cutoff, holds_left = max(cutoff, _NETWORK_CUTOFF), m < n and not jacobian.ranks
        first, second = (jacobian.push, jacobian.pull)[:: -1 if holds_left else 1]

        def product(vectors: Tensor) -> Tensor:
            blocks = vectors.split(max(2 * room // (8 * max(m, n)), 1), 1)
            return torch.cat([second(first(block)) for block in blocks], 1)

        values, vectors = _by_nystrom(product, m if holds_left else n, cutoff, limit)
    least = cutoff * max([1.0, *values[:1].tolist()])
    kept = values > least
    return Spectrum(jacobian, values[kept], least, vectors[:, kept], holds_left, room)


def _by_qr(jacobian: ScaledJacobian) -> tuple[Tensor, Tensor]:
    size = len(jacobian.free)
    triangle = jacobian.factors.new_zeros((0, size))
    for panel in jacobian.panels(max(_PANEL, size * size)):
        triangle = torch.linalg.qr(torch.cat([triangle, panel]), mode="r").R
    if jacobian.ranks:
        triangle = torch.cat(jacobian.ranks.gathered(triangle))
    _, values, right = torch.linalg.svd(triangle, full_matrices=False)
    return values, right.T


def _by_nystrom(
    product: Callable[[Tensor], Tensor], size: int, cutoff: float, limit: int
) -> tuple[Tensor, Tensor]:
    """The roots of a Gram matrix's eigenvalues, and its eigenvectors."""
    generator = torch.Generator("cpu").manual_seed(0)
    probes = images = torch.zeros(size, 0, dtype=torch.float64, device="cpu")
    most, count = limit // (5 * 8 * size), _FIRST_SKETCH
    while probes.shape[1] < (count := min(count, most)):
        if size <= min(2 * count, most):
            return _roots(product(torch.eye(size, dtype=torch.float64, device="cpu")))
        new = probes.new_empty((size, count - probes.shape[1])).normal_(generator=generator)
        probes, images = torch.cat([probes, new], 1), torch.cat([images, product(new)], 1)
        values, vectors = _roots(probes.T @ images)
        root = images @ (vectors / values)
        values, vectors = _roots(root.T @ root)
        if (rank := int((values > cutoff * values[:1].sum()).sum())) <= _MOST_RANK * count:
            return values[:rank], root @ (vectors / values)[:, :rank]
        count = math.ceil(1.25 * rank / _MOST_RANK)
    raise ValueError(
        "This Jacobian cannot be factored within memory_limit, however few parameters `of` names. "
        "Raise memory_limit, or use fewer rows."
    )


def _roots(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Roots of the eigenvalues, largest first, with their vectors. Rounding is left out."""
    values, vectors = (part.flip(-1) for part in torch.linalg.eigh(gram))
    kept = values > 4 * torch.finfo(values.dtype).eps * values[:1].sum()
    return values[kept].sqrt(), vectors[:, kept]
