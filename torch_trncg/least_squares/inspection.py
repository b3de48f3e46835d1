"""Check once that a term can be sampled, and count what a row of it costs."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..bounds.box import Box
from ..budget import CALL, ENTRY, GradientCost
from ..closures.parameters import Parameters
from ..graph.gradient_cost import gradient_cost
from ..graph.graph import Graph
from ..graph.nodes import reaches
from ..linalg.vectors import norm, norms, probe_like
from ..objectives.trial_errors import is_numerical
from .derivatives import Meter
from .terms import TILE, NamedTerm, Rows, selected, some_places, tiles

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
    """A gradient's cost: the flops that do not depend on the rows, and a row's flops and bytes."""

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
        """The rows of a first sample, whose arithmetic then costs as much as the calls."""
        free = self.calls * (1 if self.on_cpu else _DEVICE_CALL) / (self.flops + 1)
        return round(max(min(free, _MOST_ROWS), _LEAST_RESIDUALS / self.width, _LEAST_ROWS))

    @property
    def tile(self) -> int:
        """The rows that are evaluated at once. On a CPU they should fit the cache."""
        fitting = max(int(_TILE_SIZE / (self.size + 1)), 1)
        return min(fitting, TILE) if self.on_cpu else fitting


def inspect(term: NamedTerm, parameters: Parameters, box: Box | None = None) -> RowCost:
    """The term's cost. Raises if it fails, is not finite, or has rows that affect each other."""
    if not (rows := term.all_rows(_ROWS)):
        residuals, whole = _measured(term, rows, parameters)
        require_finite(term, residuals.sum(1))
        _require_field(term, rows, parameters)
        return replace(whole, calls=whole.of(1), flops=0.0, size=0.0)
    _require_plain(term, rows, parameters)
    # NaN in the data may lie outside every sample for a long time, and may be masked by `fn`.
    suspects = _not_finite(rows)[:_ROWS]
    index = torch.cat([suspects, some_places(len(rows[0]), _ROWS)]).unique()
    rows, count = selected(rows, index), len(index)
    residuals, whole = _measured(term, rows, parameters)
    require_finite(term, residuals.sum(1), index)
    _require_field(term, rows, parameters)
    _require_independent(term, rows, parameters, box)
    # What does not grow with the rows, such as a part that they share, counts with the calls.
    half, dropped = _measured(term, _half(rows), parameters)[1], max(count // 2, 1)
    flops, size = (
        max(a - b, 0) / dropped for a, b in [(whole.flops, half.flops), (whole.size, half.size)]
    )
    return replace(whole, calls=max(whole.of(1) - count * flops, CALL), flops=flops, size=size)


def require_finite(term: NamedTerm, values: Tensor, index: Tensor | None = None) -> None:
    """Raise unless all values are finite, naming the row by its place in the index."""
    if len(bad := _not_finite((values,))):
        row = f" in row {int(bad[0] if index is None else index[bad[0]])}" if term.tensors else ""
        raise ValueError(
            f"The term {term.name!r} is NaN or infinite{row}. Look for NaN in its data, or a log, "
            "sqrt or division at zero."
        )


def _not_finite(rows: Rows) -> Tensor:
    def flags(part: Rows) -> Tensor:
        finite = [tensor.isfinite().reshape(len(tensor), -1).all(1).cpu() for tensor in part]
        return ~torch.stack(finite).all(0)

    return torch.cat([*map(flags, tiles(rows, _MOST_ROWS))]).nonzero()[:, 0]


def _half(rows: Rows) -> Rows:
    """Half of the rows, in another order."""
    count = len(rows[0])
    return selected(rows, torch.arange(count, device="cpu").flip(0)[: (count + 1) // 2])


@contextmanager
def _named(subject: str, rows: Rows) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, IndexError) as error:
        where = f", on a selection of {len(rows[0])} rows" if rows else ""
        error.args = (f"In {subject}{where}: {error}",)
        raise


def _residuals(term: NamedTerm, rows: Rows) -> Tensor:
    with _named(f"the term {term.name!r}", rows):
        return term.residuals(rows).flatten(1)


def _measured(term: NamedTerm, rows: Rows, parameters: Parameters) -> tuple[Tensor, RowCost]:
    """The residuals, and the cost of all these rows as if they were one."""
    # The graph must end at these rows, and not at all those from which they were selected.
    rows = tuple(tensor.detach().requires_grad_(tensor.requires_grad) for tensor in rows)
    with Meter() as meter:
        residuals = _residuals(term, rows)
    graph = Graph.of(residuals, parameters.parameters)
    cost = gradient_cost(graph) if graph else GradientCost(20 * CALL)
    calls = 2 * CALL * cost.nodes
    flops = cost.flops - calls - 20 * CALL + ENTRY * meter.entries
    size = (cost.entries + meter.entries) * residuals.itemsize
    own = meter.calls, residuals.shape[1], residuals.is_cpu
    return residuals.detach(), RowCost(calls, flops, size, *own)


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


def _require_field(term: NamedTerm, rows: Rows, parameters: Parameters) -> None:
    if term.field is None:
        return
    with _named(f"the field of the term {term.name!r}", rows):
        field, residuals = term.field_on(rows), term.residuals(rows)
    if field.squeeze().shape != residuals.squeeze().shape:
        raise ValueError(
            f"The field of the term {term.name!r} has shape {tuple(field.shape)}, and its "
            f"residuals {tuple(residuals.shape)}. Give one unknown for each equation, in order."
        )
    if not (field.requires_grad and reaches(field, parameters.ids) and field.isfinite().all()):
        raise ValueError(
            f"The field of the term {term.name!r} must be finite and depend on the parameters. "
            "Compute it with the model, without detach() or torch.no_grad()."
        )


def _require_independent(
    term: NamedTerm, rows: Rows, parameters: Parameters, box: Box | None
) -> None:
    """Raise if rows affect each other. It is tested nearby, since a zero start can hide that."""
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
    change, size = norms((again - expected).cpu(), expected.cpu())
    excess = change - torch.finfo(expected.dtype).eps ** 0.5 * size
    # Chance would pass for rounding too, so that must stay below a hundredth of the residuals.
    is_off = excess > 0 and excess > min(100 * _rounding(term, _half(rows), again), size / 100)
    parameters.load(start)
    if is_off:
        raise ValueError(
            f"The rows of the term {term.name!r} depend on each other, or on chance: two "
            "selections gave one row different residuals. Look for a mean over the rows, BatchNorm "
            "or dropout. Write such a term as Term(fn), to have it evaluated whole."
        )


def _rounding(term: NamedTerm, rows: Rows, residuals: Tensor) -> float:
    """How much of the residuals is rounding, as shown by rounding the inputs."""
    nudged = tuple(t * (1 + torch.finfo(t.dtype).eps) if t.is_floating_point() else t for t in rows)
    return norm((_residuals(term, nudged).detach() - residuals).cpu())
