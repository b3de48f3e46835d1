"""Which residual each row of each use belongs to.

One backward pass gives the Jacobian rows of many residuals at once if no row of a layer feeds two
of them. So an outer loss's residuals are split into passes, as few as have that property.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import cast

import torch
from torch import Tensor

from ..linalg.vectors import agree, probe_like
from .graph import Graph
from .layer_records import LayerRecord
from .linearization import Linearization
from .nodes import kind, pass_back
from .uses import Use

_MOST_TERMS = 8


@dataclass(frozen=True)
class RowTable:
    """The rows of one use that belong to each residual of a pass."""

    # Residual by term, or None if the rows already lie in that order.
    table: Tensor | None = None
    # Zero in the terms that only pad the table.
    mask: Tensor | None = None

    def arrange(self, outputs: Tensor, inputs: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Both sides as residuals × terms × width."""
        if self.table is None:
            return outputs.unflatten(0, (count, -1)), inputs.unflatten(0, (count, -1))
        outputs = outputs[self.table]
        return outputs if self.mask is None else outputs * self.mask, inputs[self.table]


@dataclass(frozen=True)
class Pass:
    """Some residuals of one outer loss, and their terms in each use that they reach."""

    outer: int
    index: Tensor
    tables: dict[int, RowTable]


def all_uses(records: Sequence[LayerRecord]) -> list[Use]:
    return [use for record in records for use in record.uses]


def send_pass(
    linear: Linearization, outer: int, index: Tensor, values: Tensor | float, uses: Sequence[Use]
) -> tuple[Tensor | None, ...]:
    """What arrives at each use from these values on these residuals of one outer loss."""
    whitened = linear.zeros()[: linear.sizes[outer]]
    whitened[index] = values
    seed = linear.outer_losses[outer].seed(whitened.view(linear.outer_losses[outer].shape))
    return linear.send({outer: seed}, [use.edge for use in uses])


def rows_in_order(
    linear: Linearization, records: Sequence[LayerRecord], graph: Graph
) -> list[Pass]:
    """The passes if row i of each layer belongs to row i of its outer loss, as in most terms.

    There is then one for each column. The list is empty where the counts of rows do not fit.
    """
    uses, passes = all_uses(records), []
    for number, outer in enumerate(linear.outer_losses):
        if len(linear.outer_losses) > _MOST_TERMS or not outer.shape.numel():
            return []
        below, rows = graph.under([outer.edge.node]), (*outer.shape, 1)[0]
        reached = [n for n, use in enumerate(uses) if use.node in below]
        if any(uses[n].count != rows for n in reached) or (
            not reached and outer.shape[1:].numel() > 1
        ):
            return []
        positions = torch.arange(linear.sizes[number], device=linear.flat.device).view(rows, -1)
        passes += [Pass(number, index, dict.fromkeys(reached, RowTable())) for index in positions.T]
    return passes


class TooMany(Exception):
    """The search has seen enough to expect more passes than it was allowed."""

    def __init__(self, expected: int) -> None:
        super().__init__(expected)
        self.expected = expected


def map_rows(
    linear: Linearization, records: Sequence[LayerRecord], most_a_term: int, most: float
) -> list[Pass] | None:
    """Passes that cover every residual, or None if some term needs more than `most_a_term`.

    The search costs three backward passes for each that it finds, so it gives up early on a graph
    that will need more than `most` in all.
    """
    uses, shapes = all_uses(records), [outer.shape for outer in linear.outer_losses]
    passes: list[Pass] = []

    def mapped(outer: int, term: Tensor, alike: int, others: int) -> list[Pass] | None:
        for groups in _partitions(term, most_a_term):
            if (first := _map_pass(linear, outer, groups[0], uses)) is None:
                continue
            if (expected := len(passes) + alike * len(groups) + others) > most:
                raise TooMany(expected)
            rest = (_map_pass(linear, outer, index, uses) for index in groups[1:])
            found = [first, *takewhile(bool, rest)]
            if len(found) == len(groups):
                return cast(list[Pass], found)
        return None

    for outer, shape in enumerate(shapes):
        alike, later = shapes[outer:].count(shape), len(shapes) - outer
        terms = _terms(linear, outer)
        for number, term in enumerate(terms):
            same = sum(other.shape == term.shape for other in terms[number:])
            found = mapped(outer, term, alike * same, later - alike + len(terms) - number - same)
            if found is None:
                return None
            passes += found
    return passes


def _terms(linear: Linearization, index: int) -> list[Tensor]:
    """The positions of an outer loss's residuals, in one array for each term of a concatenation."""
    outer = linear.outer_losses[index]
    positions = torch.arange(linear.sizes[index], device=linear.flat.device).view(outer.shape)
    if kind(outer.edge.node) != "Cat" or outer.gradient.is_complex():
        return [positions] if positions.numel() else []
    pieces = pass_back(outer.edge.node, positions)
    # Many pieces are a loop's outputs, and are better split by their shape.
    if len(pieces) > _MOST_TERMS or any(piece is None for piece in pieces):
        return [positions]
    return [piece for piece in pieces if piece is not None and piece.numel()]


def _partitions(positions: Tensor, most: int) -> Iterator[list[Tensor]]:
    """Ways to split a term, the fewest passes first: by output column, or alternating entries."""
    flat = positions.reshape(-1)
    ways = [[flat]]
    if positions.dim() > 1:
        # One axis holds the samples, or else all axes but one do.
        axes = [positions.movedim(dim, 0).flatten(1) for dim in range(positions.dim())]
        tables = [table.T for table in axes] + (axes if positions.dim() > 2 else [])
        ways += [list(table) for table in tables if 1 < len(table) <= most]
    strides = [stride for stride in (2, 3) if stride <= min(most, len(flat))]
    alternating = [[flat[start::stride] for start in range(stride)] for stride in strides]
    yield from sorted(ways + alternating, key=len)


def _map_pass(linear: Linearization, outer: int, index: Tensor, uses: Sequence[Use]) -> Pass | None:
    """A pass's row tables. Residual i is sent back as i, so each row shows its owner's label."""
    count = len(index)
    labels = torch.arange(1, count + 1, dtype=linear.flat.dtype, device=index.device)
    probe = probe_like(labels)

    def returned(values: Tensor | float) -> dict[int, Tensor]:
        arrived = enumerate(send_pass(linear, outer, index, values, uses))
        return {
            n: _returned_rows(uses[n], rows).to(labels) for n, rows in arrived if rows is not None
        }

    # Each is about half as large as the graph, so no more than two are held at once.
    plain = returned(1.0)
    owners = {n: _owners(plain[n], rows, count) for n, rows in returned(labels).items()}
    for number, probed in returned(probe).items():
        expected = plain[number] * (probe[owners[number]] * (owners[number] >= 0))[:, None]
        if not agree(expected, probed, 10 * linear.flat.eps**0.5):
            return None
    return Pass(outer, index, {number: _row_table(own, count) for number, own in owners.items()})


def _owners(plain: Tensor, labelled: Tensor, count: int) -> Tensor:
    labels = (plain * labelled).sum(1) / plain.square().sum(1)
    return labels.nan_to_num().round().clamp(0, count).long() - 1


def _returned_rows(use: Use, delivered: Tensor) -> Tensor:
    back, inputs = use.rows(delivered)
    return back if back.is_floating_point() else inputs


def _row_table(owners: Tensor, count: int) -> RowTable:
    """The table for rows with these owners, where -1 marks a row that came back zero."""
    rows = torch.arange(len(owners), device=owners.device)
    if len(owners) % count == 0:
        regular = rows // (len(owners) // count)
        if bool(((owners == regular) | (owners < 0)).all()):
            return RowTable()
    rows = rows[owners >= 0]
    owners, order = owners[rows].sort(stable=True)
    sizes = torch.bincount(owners, minlength=count)
    places = torch.arange(len(owners), device=owners.device) - (sizes.cumsum(0) - sizes)[owners]
    table = owners.new_zeros((count, max(int(sizes.max()), 1)))
    mask = torch.zeros_like(table, dtype=torch.bool)
    table[owners, places], mask[owners, places] = rows[order], True
    return RowTable(table, None if bool(mask.all()) else mask[..., None])
