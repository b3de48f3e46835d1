"""Check once that a term can be sampled, and count what a row of it costs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..bounds.box import Box
from ..budget import CALL, ENTRY
from ..closures.parameters import Parameters
from ..graph.gradient_cost import gradient_cost
from ..graph.graph import Graph
from ..graph.nodes import reaches
from ..linalg.vectors import norms, probe_like
from ..objectives.trial_errors import is_numerical
from .terms import TILE, NamedTerm, Rows, selected

# The term is evaluated on this many of its rows, and on half of them.
_ROWS = 32
# On a device, a call takes as long as this many times the arithmetic that it does on a CPU.
_DEVICE_CALL = 32
# The least residuals in a sample, and the least and most rows in a first one.
_LEAST_RESIDUALS, _LEAST_ROWS, _MOST_ROWS = 128, 16, 2**14
# The most bytes in the graph of one tile.
_TILE_SIZE = 2**27


@dataclass(frozen=True)
class RowCost:
    """Of a gradient: the flops that do not depend on the rows, and a row's flops and bytes."""

    calls: float = 0.0
    flops: float = 0.0
    size: float = 0.0
    # How often the term asks autograd for a derivative, and the residuals in a row.
    derivatives: int = 0
    width: int = 1
    on_cpu: bool = True

    def of(self, rows: float) -> float:
        return self.calls + rows * self.flops

    @property
    def first_count(self) -> int:
        """Rows are nearly free until their arithmetic costs as much as the calls."""
        free = self.calls * (1 if self.on_cpu else _DEVICE_CALL) / (self.flops + 1)
        return round(max(min(free, _MOST_ROWS), _LEAST_RESIDUALS / self.width, _LEAST_ROWS))

    @property
    def tile(self) -> int:
        """The rows that are evaluated at once. On a CPU they should fit the cache."""
        fitting = max(int(_TILE_SIZE / (self.size + 1)), 1)
        return min(fitting, max(TILE, self.first_count)) if self.on_cpu else fitting


class _Meter(TorchFunctionMode):
    """Counts what the graph does not show: derivatives, and tensors that need no gradient."""

    derivatives = entries = 0

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        self.derivatives += bool(kwargs and kwargs.get("create_graph"))
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and not result.requires_grad:
            self.entries += result.numel()
        return result


def inspect(term: NamedTerm, parameters: Parameters, box: Box | None = None) -> RowCost:
    """Raises if the term fails, is not finite, or has rows that depend on each other."""
    if not (rows := term.all_rows(_ROWS)):
        residuals, flops, _, derivatives = _measured(term, rows, parameters)
        require_finite(term, residuals.sum(1))
        return RowCost(flops, derivatives=derivatives)
    _require_plain(term, rows, parameters)
    # NaN in the data may lie outside every sample for a long time, and may be masked by `fn`.
    suspects = _not_finite(rows)[:_ROWS]
    index = torch.cat([suspects, torch.randperm(len(rows[0]), device="cpu")[:_ROWS]]).unique()
    rows, count = selected(rows, index), len(index)
    residuals, flops, entries, derivatives = _measured(term, rows, parameters)
    require_finite(term, residuals.sum(1), index)
    _require_independent(term, rows, parameters, box)
    _, fewer_flops, fewer_entries, _ = _measured(term, _half(rows), parameters)
    row_flops = max(flops - fewer_flops, 0.0) / max(count // 2, 1)
    size = max(entries - fewer_entries, 0.0) / max(count // 2, 1) * residuals.itemsize
    calls = max(flops - count * row_flops, CALL)
    return RowCost(calls, row_flops, size, derivatives, residuals.shape[1], residuals.is_cpu)


def require_finite(term: NamedTerm, values: Tensor, index: Tensor | None = None) -> None:
    """There is one value for each row of the index."""
    if len(bad := _not_finite((values,))):
        row = f" in row {int(bad[0] if index is None else index[bad[0]])}" if term.tensors else ""
        raise ValueError(
            f"The term {term.name!r} is NaN or infinite{row}. Look for NaN in its data, or a log, "
            "sqrt or division at zero."
        )


def _not_finite(rows: Rows) -> Tensor:
    flags = [~tensor.isfinite().reshape(len(tensor), -1).all(1).cpu() for tensor in rows]
    return torch.stack(flags).any(0).nonzero()[:, 0]


def _half(rows: Rows) -> Rows:
    """In another order."""
    count = len(rows[0])
    return selected(rows, torch.arange(count, device="cpu").flip(0)[: (count + 1) // 2])


def _residuals(term: NamedTerm, rows: Rows) -> Tensor:
    try:
        return term.residuals(rows).flatten(1)
    except (RuntimeError, IndexError) as error:
        where = f", on a selection of {len(rows[0])} rows" if rows else ""
        error.args = (f"In the term {term.name!r}{where}: {error}",)
        raise


def _measured(
    term: NamedTerm, rows: Rows, parameters: Parameters
) -> tuple[Tensor, float, float, int]:
    """The residuals, a gradient's flops, the entries of all tensors, and the derivatives."""
    with _Meter() as meter:
        residuals = _residuals(term, rows)
    flops, entries = float(ENTRY * meter.entries), float(meter.entries)
    if graph := Graph.of(residuals, parameters.parameters):
        cost = gradient_cost(graph)
        flops, entries = flops + cost.flops, entries + cost.entries
    return residuals.detach(), flops, entries, meter.derivatives


def _require_plain(term: NamedTerm, rows: Rows, parameters: Parameters) -> None:
    if any(tensor.layout != torch.strided for tensor in rows):
        raise TypeError(
            f"The rows of the term {term.name!r} are sparse, and cannot be sampled. Call "
            "to_dense(), or give the rows' numbers and select them inside fn."
        )
    if term.sampler and any(t.requires_grad and reaches(t, parameters.ids) for t in rows):
        raise ValueError(
            f"The sampler of the term {term.name!r} computes its rows from the parameters, and a "
            "sample must stay fixed while they move. Draw plain numbers, and scale them inside fn."
        )


def _require_independent(
    term: NamedTerm, rows: Rows, parameters: Parameters, box: Box | None
) -> None:
    """At a nearby point: a start at zero can hide a coupling, and a solution shows only rounding."""
    start = parameters.read()
    nearby = start + 0.1 * probe_like(start).abs() * torch.where(start == 0, 1, start)
    for x in (box.project(nearby) if box else nearby, start):
        parameters.load(x)
        try:
            whole, again = (_residuals(term, own).detach() for own in (rows, _half(rows)))
            if whole.isfinite().all():
                break
        except Exception as error:
            if x is start or not is_numerical(error):
                raise
    if again.shape != (expected := _half((whole,))[0]).shape:
        raise ValueError(
            f"The term {term.name!r} returned shapes {tuple(whole.shape)} and "
            f"{tuple(again.shape)}, so it mixes rows. Look for a broadcast of (n, 1) with (n,)."
        )
    # Rounding the inputs shows how much of the residuals is rounding. Chance would pass for that
    # too, so it must also stay below a hundredth of them.
    nudged = tuple(t * (1 + torch.finfo(t.dtype).eps) if t.is_floating_point() else t for t in rows)
    rounded = _residuals(term, _half(nudged)).detach()
    parameters.load(start)
    change, rounding, size = norms(
        *(t.cpu() for t in (again - expected, rounded - again, expected))
    )
    if change > min(100 * rounding, size / 100) + torch.finfo(expected.dtype).eps ** 0.5 * size:
        raise ValueError(
            f"The rows of the term {term.name!r} depend on each other, or on chance: two "
            "selections gave one row different residuals. Look for a mean over the rows, BatchNorm "
            "or dropout. Write such a term as Term(fn), to have it evaluated whole."
        )
