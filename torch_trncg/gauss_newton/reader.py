"""Read a Gauss-Newton model from a graph, and check each reading the first time it is made."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import TypeVar

import torch
from torch import Tensor

from ..budget import GradientCost, Memory
from ..errors import is_out_of_memory
from ..graph.gradient_cost import gradient_cost
from ..graph.graph import Graph
from ..graph.layer_records import LayerRecord, find_layers
from ..graph.layout import Flattener
from ..graph.linearization import Linearization
from ..graph.nodes import RESHAPES, Edge, backward, kind, vectorized_product
from ..graph.outer_loss_search import Search, find_outer_losses
from ..graph.outer_losses import DiagonalLoss, OuterLoss, read_outer_loss
from ..graph.row_map import all_uses, rows_in_order
from ..linalg.vectors import dot, norm, probe_like, read
from ..linalg.workspace import Workspace
from ..units.sizes import FEW
from .jacobian_source import JacobianSource, RowMemory
from .matrix import GaussNewton

NO_OUTER_LOSS = (
    "The loss is not a sum of squares, cross-entropies or other convex terms that the optimizer "
    "knows, so there is no Gauss-Newton matrix."
)
ONLY_DECAY = "The loss acts on each parameter alone, so it needs no Gauss-Newton matrix."
NO_LAYERS = "Part of the loss has no convex outer loss, and the model has no linear layers to read."
WRONG_PRODUCTS = (
    "The Gauss-Newton products disagree with autograd's gradient. A custom Function, a gradient "
    "hook or an operation with no second derivative is the usual cause."
)
_MOST_SHAPES = 16
K = TypeVar("K")
V = TypeVar("V")
_SELECTIONS = RESHAPES | {"Cat", "Stack", "Select", "Slice"}


@dataclass
class _GraphChecks:
    """The outcome of the checks on one shape of graph."""

    # Whether autograd's products with J are right. None until they are needed.
    sound: bool | None = None
    # The outer losses, by their place in the search, and the parameters that failed their checks.
    refused_losses: frozenset[int] = frozenset()
    refused: frozenset[int] = frozenset()
    rows: dict[tuple[object, ...], RowMemory] = field(default_factory=dict)


class Reader:
    """Reads graphs, and remembers their checks. Those can be repeated, so they are not saved."""

    def __init__(self, flat: Flattener, memory: Memory) -> None:
        self._flat, self._memory = flat, memory
        self._checks: dict[int, _GraphChecks] = {}
        self._workspace = Workspace()

    def read(
        self, graph: Graph, restore: Callable[[], None], gradient: Tensor | None = None
    ) -> GaussNewton | str:
        """The model, or a sentence on why there is none."""
        restore()
        known = self._checks.get(graph.signature)
        outcome = known or _GraphChecks()
        if outcome.sound is False:
            return WRONG_PRODUCTS
        search = find_outer_losses(graph)
        outer_losses = _read_outer_losses(graph, search, outcome, verify=known is None)
        decays = [outer for outer in outer_losses if self.is_decay(graph, outer)]
        linear = Linearization(
            [outer for outer in outer_losses if not any(outer is decay for decay in decays)],
            self._flat,
            restore,
        )
        if not linear.size:
            return ONLY_DECAY if decays and search.complete else NO_OUTER_LOSS
        model = graph.under(outer.edge.node for outer in linear.outer_losses)
        if known is None:
            refused = _wrong_layers(linear, find_layers(graph, self._flat, model, ())[0], graph)
            if refused is None:
                # A singular point says nothing of the others, so this is not remembered.
                return WRONG_PRODUCTS
            _remember(self._checks, graph.signature, outcome).refused = refused
        records, layout = find_layers(graph, self._flat, model, outcome.refused)
        complete = search.complete and len(outer_losses) == len(search.outer_losses)
        if not complete and not layout.has_matrices:
            return NO_LAYERS
        shapes = (
            *(outer.shape for outer in linear.outer_losses),
            *(use.count for use in all_uses(records)),
        )
        rows = outcome.rows.get(shapes) or _remember(
            outcome.rows, shapes, RowMemory(guess=rows_in_order(linear, records, graph))
        )
        diagonal = _decay_diagonal(decays, self._flat)
        source = JacobianSource(linear, records, layout, rows, self._memory, self._workspace)
        if (
            rows.cost is None
            and (layout.unstructured_size if source.may_map else layout.size) > FEW
        ):
            rows.cost = _vectorized_cost(linear, graph)
        matrix = GaussNewton(source, diagonal, complete, len(graph.operands))
        if gradient is not None:
            matrix.learn_gradient(gradient)
        if outcome.sound is None and matrix.needs_autograd:
            outcome.sound = _products_agree(linear, graph)
            if not outcome.sound:
                return WRONG_PRODUCTS
        return matrix

    @staticmethod
    def is_decay(graph: Graph, outer: OuterLoss) -> bool:
        """Whether z is parameters themselves, perhaps less a constant: then JᵀΛJ is diagonal."""
        if not isinstance(outer, DiagonalLoss) or outer.gradient.is_complex():
            return False
        pending = [outer.edge.node]
        for node in pending:
            if node in graph.leaves:
                continue
            if node not in graph.operands:
                return False
            operands = graph.trainable_operands(node)
            shifted = kind(node) in ("Add", "Sub", "Rsub") and len(operands) == 1
            if not shifted and kind(node) not in _SELECTIONS:
                return False
            pending += [edge.node for _, edge in operands]
        return True


def _tolerance(graph: Graph) -> float:
    return min(10 * math.sqrt(graph.coarsest_eps()), 0.1)


def _products_agree(linear: Linearization, graph: Graph) -> bool | None:
    """Whether Jv and Jᵀu agree, or None at a singular point. It takes thrice a graph's memory."""
    pulled = linear.pull(probe := probe_like(linear.zeros()))
    # With v = Jᵀu, ⟨u, Jv⟩ must be ‖v‖², and no cancellation can hide an error.
    try:
        echo, size = dot(probe, linear.push(pulled)), norm(pulled) ** 2
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise
        return False
    return abs(echo - size) <= _tolerance(graph) * size if math.isfinite(echo) else None


def _vectorized_cost(linear: Linearization, graph: Graph) -> GradientCost:
    """The cost of a vectorised pass. Calls count only if they are most of it and `vmap` works."""
    cost, rows = gradient_cost(graph), linear.zeros().expand(2, -1)
    saves = cost.call_share >= 0.5 and vectorized_product(linear.pull, rows) is not None
    return cost if saves else GradientCost()


def _remember(table: dict[K, V], key: K, value: V) -> V:
    if len(table) >= _MOST_SHAPES:
        del table[next(iter(table))]
    table[key] = value
    return value


def _read_outer_losses(
    graph: Graph, search: Search, outcome: _GraphChecks, *, verify: bool
) -> list[OuterLoss]:
    delivered = backward([graph.loss], [Edge(node, 0) for node in search.outer_losses])
    outer_losses = []
    for place, ((node, site), weight) in enumerate(
        zip(search.outer_losses.items(), delivered, strict=True)
    ):
        if weight is None or place in outcome.refused_losses:
            continue
        outer = read_outer_loss(site, node, weight, verify=False)
        if (
            outer is not None
            and verify
            and read_outer_loss(site, node, weight, verify=True) is None
        ):
            outcome.refused_losses |= {place}
        elif outer is not None:
            outer_losses.append(outer)
    return list(compress(outer_losses, read(*(outer.convex for outer in outer_losses))))


def _decay_diagonal(outer_losses: Sequence[OuterLoss], flat: Flattener) -> Tensor | None:
    if not outer_losses:
        return None
    diagonal = flat.zeros()
    for outer in outer_losses:
        curvature = outer.seed(outer.whiten(torch.ones_like(outer.gradient)))
        pieces = backward([outer.edge], flat.parameters, [curvature])
        for param_index, piece in enumerate(pieces):
            if piece is not None:
                diagonal[flat.span(param_index)] += piece.reshape(-1).abs().to(diagonal)
    return diagonal


def _wrong_layers(
    linear: Linearization, records: Sequence[LayerRecord], graph: Graph
) -> frozenset[int] | None:
    """The parameters whose layers' rows do not add up to autograd's Jᵀu, if that is finite."""
    flat, edges = linear.flat, [use.edge for use in all_uses(records)]
    sent = linear.send(linear.seeds(probe_like(linear.zeros())), [*edges, *flat.parameters])
    arrived, pulled = iter(sent), flat.join(sent[len(edges) :])
    # A shift just before a normalisation has a gradient of pure rounding, which is no error.
    floor, tolerance = 1e-3 * norm(pulled), _tolerance(graph)
    if not math.isfinite(floor):
        return None
    wrong: set[int] = set()
    for record in records:
        found = record.gradient([next(arrived) for _ in record.uses], pulled)
        expected = record.layer.take(pulled)
        if not norm(found - expected) <= tolerance * max(norm(expected), floor):
            wrong.update(record.param_indices)
    return frozenset(wrong)
