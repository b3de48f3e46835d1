"""The derivatives that a term takes, and the field that they show.

An equation in time is r = M·u_t - F(u). Autograd gives M = ∂r/∂u_t, and the field is M·u. That
pairs each equation with its unknown, and gives it the right sign.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ..graph.layout import Flattener
from ..graph.nodes import backward
from ..linalg.devices import moved
from ..linalg.vectors import norm, probe_like

# M's columns: for each entry of each derivative in a row, its coefficient in each residual.
Mass = tuple[tuple[float, ...], ...]
# M is not sought beyond this size, since each of its rows takes a backward pass.
_MOST_COEFFICIENTS = 2**16


@dataclass(frozen=True)
class Derivative:
    """The derivative of `output` by `points`. The seed is a cotangent, or else a tangent."""

    value: Tensor
    output: Tensor
    points: Tensor
    seed: Tensor | None
    is_forward: bool = False

    def unknowns(self) -> Tensor:
        """For each entry of the value, the function that was differentiated."""
        count = len(self.value)
        if self.is_forward:
            return self.output.reshape(count, -1)
        seeded = self.output if self.seed is None else self.output * self.seed
        return seeded.reshape(count, -1).sum(1, keepdim=True).expand(-1, self.value[0].numel())

    def coordinates(self) -> Tensor:
        """For each entry of the value, the input by which it was differentiated."""
        count = len(self.value)
        if self.seed is None or not self.is_forward:
            return self.points.reshape(count, -1)
        along = (self.points * self.seed).reshape(count, -1).sum(1, keepdim=True)
        return along.expand(-1, self.value[0].numel())


class Meter(TorchFunctionMode):
    """Notes what the graph does not show: derivatives, and tensors that need no gradient."""

    def __init__(self) -> None:
        super().__init__()
        # How often a derivative was asked for, and the entries of tensors without a gradient.
        self.calls = self.entries = 0
        # The inputs of the first linear layer, and the outputs of the last.
        self.ends: tuple[Tensor, Tensor] | None = None
        self._derivatives: list[Derivative] = []
        # What each total has added up, and the inputs and tangents at each level of forward mode.
        self._summed: dict[Tensor, Tensor] = {}
        self._duals: list[tuple[int, Tensor, Tensor]] = []

    def derivatives(self, count: int) -> list[Derivative]:
        """Those that have this many rows, and depend on the parameters."""
        return [
            d for d in self._derivatives if d.value.requires_grad and d.value.shape[:1] == (count,)
        ]

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        result = func(*args, **(kwargs := kwargs or {}))
        if func is torch.autograd.grad and kwargs.get("create_graph"):
            self._on_grad(args[0], args[1], kwargs.get("grad_outputs"), result)
        elif func is torch._make_dual:
            level = _functorch.maybe_get_level(result)
            self._duals.append((level, _plain(args[0]), _plain(args[1])))
        elif func is torch._unpack_dual and result[1] is not None:
            self._on_tangent(*result)
        elif func in (torch.sum, Tensor.sum) and args and not result.dim():
            self._summed[result] = args[0]
        elif func is functional.linear and args:
            self.ends = self.ends[0] if self.ends else _plain(args[0]), _plain(result)
        if isinstance(result, Tensor) and not result.requires_grad:
            self.entries += result.numel()
        return result

    def _on_grad(self, outputs: Any, inputs: Any, seeds: Any, results: Any) -> None:
        self.calls += 1
        output, seed = outputs[0], seeds[0] if isinstance(seeds, tuple | list) else seeds
        output = self._summed.get(output, output)
        for points, value in zip(inputs, results, strict=True):
            if all(isinstance(part, Tensor) for part in (value, output, points)):
                given = _plain(value), _plain(output), _plain(points)
                self._derivatives.append(Derivative(*given, None if seed is None else _plain(seed)))

    def _on_tangent(self, primal: Tensor, tangent: Tensor) -> None:
        self.calls += 1
        level = _functorch.maybe_get_level(primal)
        for own, points, seed in reversed(self._duals):
            if own == level and seed.any():
                given = _plain(tangent), _plain(primal), points, seed
                self._derivatives.append(Derivative(*given, is_forward=True))
                return


def coefficients(residuals: Tensor, derivatives: Sequence[Derivative], seed: Tensor) -> Tensor:
    """In each row, the gradient of seed·residuals by each entry of the derivatives."""
    values = [own.value for own in derivatives]
    found = backward([residuals] if residuals.requires_grad else [], values, [seed])
    pairs = zip(found, values, strict=True)
    return joined([torch.zeros_like(value) if own is None else own for own, value in pairs])


def joined(tensors: Sequence[Tensor]) -> Tensor:
    """The tensors side by side, with one row for each of theirs."""
    return torch.cat([tensor.reshape(len(tensor), -1) for tensor in tensors], 1)


def masses(evaluate: Callable[[], Tensor], points: Tensor) -> dict[int, Mass]:
    """M for each column of the points that may be time. The likeliest comes first.

    The residuals have only first derivatives in time, whose coefficients keep their signs. Where
    several pass, as in u_t + c·u_x, time is the one with coefficients nearest 1, or else the last.
    """
    with Meter() as meter:
        residuals = evaluate().flatten(1)
    count, width = residuals.shape
    derivatives = meter.derivatives(count)
    entries = sum(own.value[0].numel() for own in derivatives)
    if not 0 < width * entries <= _MOST_COEFFICIENTS or not all(map(_is_by_row, derivatives)):
        return {}
    units = torch.eye(width, dtype=residuals.dtype, device=residuals.device)
    parts = [coefficients(residuals, derivatives, unit.expand(count, -1)) for unit in units]
    slopes = torch.stack(parts, 2).detach().cpu().double()
    is_unfit = _are_higher(derivatives) | ((slopes > 0).any(0) & (slopes < 0).any(0)).any(1)
    axes = _nearest_columns(joined([own.coordinates() for own in derivatives]), points)
    means, is_used, found = slopes.mean(0), slopes.any(0).any(1), []
    for axis in set(axes[is_used].tolist()) - set(axes[is_used & is_unfit].tolist()):
        if (mass := means * (axes == axis)[:, None]).isfinite().all():
            distance = float(mass[mass != 0].abs().log().abs().mean())
            found.append((distance, -axis, tuple(map(tuple, mass.tolist()))))
    return {-axis: mass for _, axis, mass in sorted(found)}


def is_sum_of_derivatives(evaluate: Callable[[], Tensor], flat: Flattener) -> bool:
    """Whether the residuals are derivatives with fixed coefficients, and a source.

    Such an equation, as for heat, has no unstable state at which a false solution could stay.
    """
    with Meter() as meter:
        residuals = evaluate()
    values, seed = [own.value for own in meter.derivatives(len(residuals))], probe_like(residuals)
    slopes = backward([residuals], values, [seed])
    pairs = zip(slopes, values, strict=True)
    seeds = [torch.zeros_like(value) if own is None else own for own, value in pairs]
    whole = flat.join(backward([residuals], flat.parameters, [seed]))
    through_derivatives = flat.join(backward(values, flat.parameters, seeds))
    return norm(whole - through_derivatives) <= flat.eps**0.5 * norm(whole)


def with_found_field(evaluate: Callable[[], Tensor], mass: Mass) -> tuple[Tensor, Tensor]:
    """The residuals and M·u, from one evaluation."""
    with Meter() as meter:
        residuals = evaluate().flatten(1)
    field, start = 0 * residuals.detach(), 0
    for own in meter.derivatives(len(residuals)):
        block = mass[start : (start := start + own.value[0].numel())]
        if any(map(any, block)):
            matrix = torch.tensor(block, dtype=torch.float64, device="cpu")
            field = field + own.unknowns().to(field) @ moved(matrix, field.device, field.dtype)
    return residuals, field


def _plain(tensor: Tensor) -> Tensor:
    """The tensor in autograd's graph, without the wrapper of each `torch.func` transform."""
    for _ in range(_functorch.maybe_get_level(tensor)):
        if _functorch.is_functorch_wrapped_tensor(tensor):
            tensor = _functorch.get_unwrapped(tensor)
    return tensor


def _is_by_row(derivative: Derivative) -> bool:
    """Whether each row has real values of its own for the function and for its inputs."""
    value, parts = derivative.value, (derivative.output, derivative.points)
    is_plain = all(part.shape[:1] == value.shape[:1] and not part.is_complex() for part in parts)
    seeded = derivative.points if derivative.is_forward else derivative.output
    seed = derivative.seed
    return is_plain and (seed is None or seed.shape in (seeded.shape, seeded.shape[1:], ()))


def _are_higher(derivatives: Sequence[Derivative]) -> Tensor:
    """For each entry, whether it is the derivative of an earlier derivative."""
    flags = []
    for number, own in enumerate(derivatives):
        earlier = [other.value for other in derivatives[:number]]
        reached = backward([own.output], earlier, [torch.ones_like(own.output)])
        flags += own.value[0].numel() * [any(part is not None for part in reached)]
    return torch.tensor(flags, device="cpu")


def _nearest_columns(inputs: Tensor, points: Tensor) -> Tensor:
    """For each column of the inputs, the column of the points with which it correlates most."""
    a, b = (tensor.detach().cpu().double() for tensor in (inputs, points))
    a, b = (functional.normalize(t - t.mean(0), dim=0, eps=1e-300) for t in (a, b))
    return (a.T @ b).abs().argmax(1)
