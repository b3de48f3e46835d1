"""The curvature Λ = LLᵀ of an outer loss in its input z. The Gauss-Newton matrix is Σ JᵀΛJ."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd.graph import Node, get_gradient_edge

from ..linalg.devices import moved
from ..linalg.vectors import agree, probe_like
from .nodes import (
    Edge,
    as_signed,
    backward,
    dtype_of,
    follow,
    kind,
    operand,
    pass_back,
    saved,
    saved_dim,
    shape_of,
)
from .outer_loss_search import CENTRED, DISTANCES, NORMS, PRODUCTS, SOFTMAXES, Site

_MEAN_REDUCTION = 1
# |z| has infinite weight at zero. Treat residuals this far below the mean as this large.
_SMALLEST_RESIDUAL = 1e-6


@dataclass
class OuterLoss(ABC):
    """A convex function f of z, with `gradient` ∂f/∂z. To whiten a change in z is to apply Lᵀ."""

    site: Site
    node: Node
    edge: Edge
    gradient: Tensor
    # Whether Λ is positive semidefinite here. The reader asks this of all outer losses at once.
    convex: Tensor

    @property
    def shape(self) -> torch.Size:
        return _as_real(self.gradient).shape

    @abstractmethod
    def whiten(self, change: Tensor) -> Tensor:
        """Lᵀ·change."""

    @abstractmethod
    def seed(self, whitened: Tensor) -> Tensor:
        """L·whitened, to be sent back from z."""

    def residual(self) -> Tensor | None:
        """The r with L·r = gradient, where that is well defined."""
        return None

    def _nearby(self, array: Tensor) -> Tensor:
        like = _as_real(self.gradient)
        return array if array.device == like.device else moved(array, like.device, like.dtype)


@dataclass
class DiagonalLoss(OuterLoss):
    root: Tensor

    def whiten(self, change: Tensor) -> Tensor:
        return _as_real(change * self.root)

    def seed(self, whitened: Tensor) -> Tensor:
        whitened = self._nearby(whitened)
        if self.gradient.is_complex():
            whitened = torch.complex(whitened[..., 0], whitened[..., 1])
        return (whitened * self.root).to(self.gradient.dtype)

    def residual(self) -> Tensor | None:
        if self.site.kind not in CENTRED:
            return None
        return _as_real(torch.where(self.root > 0, self.gradient / self.root, 0))


@dataclass
class SoftmaxLoss(OuterLoss):
    """Λ = w·(diag p - ppᵀ) along `dim`, with L = √w·(diag √p - p·√pᵀ)."""

    probabilities: Tensor
    root: Tensor
    dim: int

    def whiten(self, change: Tensor) -> Tensor:
        return self.root * (change - (self.probabilities * change).sum(self.dim, keepdim=True))

    def seed(self, whitened: Tensor) -> Tensor:
        scaled = self.root * self._nearby(whitened)
        return (scaled - self.probabilities * scaled.sum(self.dim, keepdim=True)).to(
            self.gradient.dtype
        )


def read_outer_loss(site: Site, node: Node, delivered: Tensor, *, verify: bool) -> OuterLoss | None:
    """The outer loss at a site, given the gradient delivered to it. None if it cannot be read."""
    edge = follow(node, site.inner)
    assert edge is not None
    below = operand(node, 0)
    if site.kind in SOFTMAXES or (site.kind == "Log" and below and kind(below.node) == "Softmax"):
        return _read_softmax(site, node, edge, delivered)
    if site.kind in DISTANCES:
        edge, gradient, curvature = _read_distance(site, node, edge, delivered)
    elif site.kind == "Abs" or site.kind in NORMS:
        gradient, curvature = _read_magnitude(node, delivered)
    elif site.kind == "Pow" and _is_two(saved(node, "exponent")) and not delivered.is_complex():
        gradient, curvature = _first(node, delivered), 2 * delivered
    else:
        derivatives = _differentiate(node, edge, delivered, verify=verify)
        if derivatives is None:
            return None
        gradient, curvature = derivatives
    return DiagonalLoss(site, node, edge, gradient, *_root_of(curvature))


def input_of(site: Site, node: Node) -> Tensor | None:
    """The values of z, up to a shift that Λ ignores or that no parameter changes."""
    if site.kind in DISTANCES:
        return saved(node, "self").detach() - saved(node, "target").detach()
    if site.kind in PRODUCTS:
        return _input_of_product(site, node)
    if site.kind == "LogSoftmax":
        return saved(node, "result").detach()
    if site.kind == "Exp":
        return saved(node, "result").detach().log()
    return saved(node, "self").detach() if site.inner == (0,) else None


def _input_of_product(site: Site, node: Node) -> Tensor | None:
    if site.kind == "Mul" and len(site.inner) == 1:
        return saved(node, ("self", "other")[site.inner[0]]).detach()
    # No node keeps z itself, but a quadratic's gradient over its curvature is z minus its centre.
    edge, top = follow(node, site.inner), Edge(node, 0)
    device = saved(node, "self").device
    ones = torch.ones(shape_of(top), dtype=dtype_of(top), device=device)
    derivatives = edge and _differentiate(node, edge, ones, verify=False)
    if not derivatives:
        return None
    gradient, curvature = derivatives
    return torch.where(curvature != 0, gradient / curvature, 0)


def _read_distance(
    site: Site, node: Node, edge: Edge, delivered: Tensor
) -> tuple[Edge, Tensor, Tensor]:
    """Read a loss of z = input - target. Huber's has the curvature of its bounding quadratic."""
    with torch.enable_grad():
        z = saved(node, "self") - saved(node, "target")
    size = z.detach().abs()
    weight = delivered / z.numel() if saved(node, "reduction") == _MEAN_REDUCTION else delivered
    if site.kind == "MseLoss":
        curvature = 2 * weight
    elif site.kind == "HuberLoss":
        curvature = weight * (saved(node, "delta") / size).clamp(max=1)
    else:
        curvature = weight / size.clamp(min=_floor(size).clamp(min=saved(node, "beta")))
    gradient = (curvature * z.detach()).to(z.dtype)
    simple = operand(node, 1) is None and dtype_of(edge) == z.dtype
    return edge if simple else get_gradient_edge(z), gradient, curvature


def _read_magnitude(node: Node, delivered: Tensor) -> tuple[Tensor, Tensor]:
    """Read |z| or ‖z‖, with the curvature of the quadratic that touches it from above."""
    gradient, size = _first(node, delivered), saved(node, "self").detach().abs()
    curvature = gradient.abs() / size.clamp(min=_floor(size))
    return gradient, torch.where((delivered < 0).any(), -1, curvature)


def _read_softmax(site: Site, node: Node, edge: Edge, delivered: Tensor) -> OuterLoss | None:
    gradient = _first(node, delivered)
    if site.kind == "LogSoftmax":
        dim = saved_dim(node)
        probabilities = saved(node, "result").detach().exp()
        weight = -delivered.sum(dim, keepdim=True)
    elif site.kind == "Logsumexp":
        if len(dims := saved(node, "dim")) != 1:
            return None
        dim = as_signed(dims[0])
        probabilities = saved(node, "self").detach().softmax(dim)
        weight = gradient.sum(dim, keepdim=True)
    else:
        softmax = node.next_functions[0][0]
        assert softmax is not None
        dim, probabilities = saved_dim(softmax), saved(softmax, "result").detach()
        weight, gradient = -delivered.sum(dim, keepdim=True), _first(softmax, gradient)
    convex, root_weight = _root_of(weight)
    root = root_weight * probabilities.sqrt()
    return SoftmaxLoss(site, node, edge, gradient, convex, probabilities, root, dim)


def _differentiate(
    node: Node, edge: Edge, delivered: Tensor, *, verify: bool
) -> tuple[Tensor, Tensor] | None:
    """The gradient and the diagonal Hessian of an entrywise outer loss, from autograd itself."""
    (gradient,) = backward([Edge(node, 0)], [edge], [delivered], create_graph=True)
    if gradient is None or not gradient.requires_grad:
        return None
    (curvature,) = backward([gradient], [edge], [torch.ones_like(gradient)])
    if curvature is None:
        return None
    # A complex entry must have one curvature in all directions, as in z·z̄.
    curvature = curvature.real
    if verify:
        probe = probe_like(curvature) * (1 + 1j if gradient.is_complex() else 1)
        (image,) = backward([gradient], [edge], [probe])
        tolerance = 10 * torch.finfo(curvature.dtype).eps ** 0.5
        if image is None or not agree(_as_real(curvature * probe), _as_real(image), tolerance):
            return None
    return gradient.detach(), curvature


def _root_of(curvature: Tensor) -> tuple[Tensor, Tensor]:
    """Whether Λ is finite, and negative by no more than rounding; and √Λ."""
    least, most = (curvature if curvature.numel() else curvature.new_zeros(())).aminmax()
    convex = (least >= -100 * torch.finfo(curvature.dtype).eps * most) & (most < torch.inf)
    return convex, curvature.clamp(min=0).sqrt()


def _first(node: Node, delivered: Tensor) -> Tensor:
    with torch.no_grad():
        gradient = pass_back(node, delivered)[0]
    assert gradient is not None
    return gradient


def _is_two(exponent: Tensor | float) -> bool:
    return not isinstance(exponent, Tensor) and exponent == 2


def _floor(size: Tensor) -> Tensor:
    return (_SMALLEST_RESIDUAL * size.mean()).clamp(min=torch.finfo(size.dtype).tiny ** 0.5)


def _as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
