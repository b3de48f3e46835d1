"""Read a Gauss-Newton model from a graph, and check each reading the first time it is made."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import TypeVar

import torch
from torch import Tensor

from ..graph.head_search import Search, find_heads
from ..graph.heads import DiagonalHead, Head, read_head
from ..graph.layout import Flattener
from ..graph.linearization import Linearization
from ..graph.nodes import RESHAPES, Edge, Graph, backward, is_out_of_memory, kind
from ..graph.row_map import all_uses
from ..graph.taps import Tap, find_taps
from ..linalg.vectors import dot, norm, probe_like, read
from ..linalg.workspace import Workspace
from .jacobian_source import JacobianSource, RowMemory
from .matrix import GaussNewton

NO_HEAD = (
    "The loss is not a sum of squares, cross-entropies or other convex terms that the optimizer "
    "knows, so there is no Gauss-Newton matrix."
)
NO_LAYERS = "Part of the loss has no convex head, and the model has no linear layers to read."
WRONG_PRODUCTS = (
    "The Gauss-Newton products disagree with autograd's gradient. A custom Function, a gradient "
    "hook or an operation with no second derivative is the usual cause."
)
_MOST_SHAPES = 16
K = TypeVar("K")
V = TypeVar("V")
_SELECTIONS = RESHAPES | {"Cat", "Stack", "Select", "Slice"}


@dataclass
class _Verdict:
    """The outcome of the checks on one shape of graph."""

    # Whether autograd's products with J are right. None until they are needed.
    sound: bool | None = None
    # Heads that failed theirs, by their place in the search; parameters whose taps did.
    false_heads: frozenset[int] = frozenset()
    refused: frozenset[int] = frozenset()
    rows: dict[tuple[object, ...], RowMemory] = field(default_factory=dict)


class Reader:
    """Remembers only what it could work out again, so none of this is saved."""

    def __init__(self, flat: Flattener, memory_limit: int) -> None:
        self._flat, self.memory_limit = flat, memory_limit
        self._verdicts: dict[int, _Verdict] = {}
        self.workspace = Workspace()

    def read(
        self, graph: Graph, restore: Callable[[], None], gradient: Tensor | None = None
    ) -> GaussNewton | str:
        """The model, or a sentence on why there is none."""
        restore()
        known = self._verdicts.get(graph.signature)
        verdict = known or _Verdict()
        if verdict.sound is False:
            return WRONG_PRODUCTS
        search = find_heads(graph)
        heads = _read_heads(graph, search, verdict, verify=known is None)
        decays = [head for head in heads if _is_decay(graph, head)]
        linear = Linearization(
            [h for h in heads if not any(h is d for d in decays)], self._flat, restore
        )
        if not linear.size:
            return NO_HEAD
        model = graph.under(head.edge.node for head in linear.heads)
        if known is None:
            refused = _wrong_taps(linear, find_taps(graph, self._flat, model, ())[0], graph)
            if refused is None:
                # A singular point says nothing of the others, so this is not remembered.
                return WRONG_PRODUCTS
            _remember(self._verdicts, graph.signature, verdict).refused = refused
        taps, layout = find_taps(graph, self._flat, model, verdict.refused)
        complete = search.complete and len(heads) == len(search.heads)
        if not complete and not layout.has_matrices:
            return NO_LAYERS
        shapes = (*(head.shape for head in linear.heads), *(use.count for use in all_uses(taps)))
        rows = verdict.rows.get(shapes) or _remember(verdict.rows, shapes, RowMemory())
        diagonal = _decay_diagonal(decays, self._flat)
        source = JacobianSource(linear, taps, layout, rows, self.memory_limit)
        matrix = GaussNewton(source, diagonal, complete, len(graph.operands), self.workspace)
        if gradient is not None:
            matrix.learn_gradient(gradient)
        if verdict.sound is None and matrix.needs_autograd:
            verdict.sound = _products_agree(linear, graph)
            if not verdict.sound:
                return WRONG_PRODUCTS
        return matrix


def _tolerance(graph: Graph) -> float:
    return min(10 * math.sqrt(graph.coarsest_eps()), 0.1)


def _products_agree(linear: Linearization, graph: Graph) -> bool | None:
    """None at a singular point. It takes thrice a graph's memory, so it waits until needed."""
    pulled = linear.pull(probe := probe_like(linear.zeros()))
    # With v = Jᵀu, ⟨u, Jv⟩ must be ‖v‖², and no cancellation can hide an error.
    try:
        echo, size = dot(probe, linear.push(pulled)), norm(pulled) ** 2
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise
        return False
    return abs(echo - size) <= _tolerance(graph) * size if math.isfinite(echo) else None


def _remember(table: dict[K, V], key: K, value: V) -> V:
    if len(table) >= _MOST_SHAPES:
        del table[next(iter(table))]
    table[key] = value
    return value


def _read_heads(graph: Graph, search: Search, verdict: _Verdict, *, verify: bool) -> list[Head]:
    delivered = backward([graph.loss], [Edge(node, 0) for node in search.heads])
    heads = []
    for place, ((node, site), weight) in enumerate(
        zip(search.heads.items(), delivered, strict=True)
    ):
        if weight is None or place in verdict.false_heads:
            continue
        head = read_head(site, node, weight, verify=False)
        if head is not None and verify and read_head(site, node, weight, verify=True) is None:
            verdict.false_heads |= {place}
        elif head is not None:
            heads.append(head)
    return list(compress(heads, read(*(head.convex for head in heads))))


def _is_decay(graph: Graph, head: Head) -> bool:
    """Whether z is parameters themselves, perhaps less a constant: then JᵀΛJ is diagonal."""
    if not isinstance(head, DiagonalHead) or head.gradient.is_complex():
        return False
    pending = [head.edge.node]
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


def _decay_diagonal(heads: Sequence[Head], flat: Flattener) -> Tensor | None:
    if not heads:
        return None
    diagonal = flat.zeros()
    for head in heads:
        curvature = head.seed(head.whiten(torch.ones_like(head.gradient)))
        pieces = backward([head.edge], flat.parameters, [curvature])
        for slot, piece in enumerate(pieces):
            if piece is not None:
                diagonal[flat.span(slot)] += piece.reshape(-1).abs().to(diagonal)
    return diagonal


def _wrong_taps(linear: Linearization, taps: Sequence[Tap], graph: Graph) -> frozenset[int] | None:
    """The parameters whose tapped rows do not add up to autograd's Jᵀu, if that is finite."""
    flat, edges = linear.flat, [use.edge for use in all_uses(taps)]
    sent = linear.send(linear.seeds(probe_like(linear.zeros())), [*edges, *flat.parameters])
    arrived, pulled = iter(sent), flat.join(sent[len(edges) :])
    # A shift just before a normalisation has a gradient of pure rounding, which is no error.
    floor, tolerance = 1e-3 * norm(pulled), _tolerance(graph)
    if not math.isfinite(floor):
        return None
    wrong: set[int] = set()
    for tap in taps:
        found = tap.gradient([next(arrived) for _ in tap.uses], pulled)
        expected = tap.layer.take(pulled)
        if not norm(found - expected) <= tolerance * max(norm(expected), floor):
            wrong.update(tap.slots)
    return frozenset(wrong)
