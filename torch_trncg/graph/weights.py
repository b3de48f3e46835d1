"""Follow a parameter to its uses: through casts, transposes, constant factors and slices."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import pairwise

from torch import Tensor
from torch.autograd.graph import Node

from .graph import Graph
from .nodes import (
    RESHAPES,
    Edge,
    as_signed,
    dtype_of,
    dtypes_of,
    kind,
    saved,
    saved_dim,
    sequence_number,
    shape_of,
)
from .uses import Use, read_use

Shape = tuple[int, ...]

NARROWINGS = frozenset({"Select", "Slice", "Split", "SplitWithSizes", "Unbind"})
PASSES_WEIGHTS = RESHAPES | NARROWINGS | {"Expand", "Mul", "Div"}


@dataclass(frozen=True)
class _Weight:
    """A tensor that holds consecutive entries of the parameter, stored in this shape."""

    edge: Edge
    start: int
    stored: Shape
    transposed: bool = False
    scale: float | Tensor = 1.0


def is_matrix(shape: Shape) -> bool:
    return sum(length > 1 for length in shape) > 1


def uses_of(graph: Graph, leaf: Node, model: Collection[Node]) -> dict[int, list[Use]]:
    """A parameter's uses, by the first entry of the piece used. Empty if any use is unknown."""
    pieces: dict[int, list[Use]] = {}
    pending = [_Weight(Edge(leaf, 0), 0, whole := shape_of(Edge(leaf, 0)))]
    for weight in pending:
        node, output = weight.edge.node, weight.edge.output_nr
        readers = [pair for pair in graph.consumers[node] if pair[0] in model]
        if not readers and kind(node) not in RESHAPES:
            return {}  # It is itself the input of an outer loss.
        for reader, position in readers:
            if graph.operands[reader][position][1] != output:
                continue
            if passed := _passed_on(weight, reader, position):
                pending += passed
            elif use := _stored_use(weight, reader, position):
                pieces.setdefault(weight.start, []).append(use)
            else:
                return {}
    spans = sorted({(start, use.shape) for start, uses in pieces.items() for use in uses})
    overlap = any(start + math.prod(own) > later for (start, own), (later, _) in pairwise(spans))
    # The entries of a vector of constants each keep a column of J, and a unit, of their own.
    is_whole = [math.prod(own) for _, own in spans] == [math.prod(whole)]
    if overlap or not (is_whole or any(is_matrix(own) for _, own in spans)):
        return {}
    return {
        start: sorted(pieces[start], key=lambda use: sequence_number(use.node))
        for start, _ in spans
    }


def _passed_on(weight: _Weight, reader: Node, position: int) -> list[_Weight]:
    """The reader's outputs, if they are the weight or its pieces again."""
    name, shape, edge = kind(reader), shape_of(weight.edge), Edge(reader, 0)
    if name in RESHAPES or name == "Expand":
        becomes_matrix = name != "Expand" and len(weight.stored) < 2 and is_matrix(shape_of(edge))
        stored = shape_of(edge) if becomes_matrix and len(shape) < 2 else weight.stored
        transposed = weight.transposed != _transposes(reader)
        return [replace(weight, edge=edge, stored=stored, transposed=transposed)]
    if name in NARROWINGS:
        is_consecutive = shape == weight.stored and not weight.transposed
        return _narrowed(weight, reader) if is_consecutive else []
    is_scaled = name == "Mul" or (name == "Div" and position == 0)
    others = [node for node, _ in reader.next_functions if node is not None]
    if not is_scaled or len(others) > 1 or shape_of(edge) != shape or math.prod(shape) == 1:
        return []
    factor = saved(reader, ("other", "self")[position])
    if isinstance(factor, Tensor):
        factor = factor.reshape(()) if factor.numel() == 1 and not factor.is_complex() else None
    if not isinstance(factor, Tensor | float | int):
        return []
    scale = weight.scale * factor if name == "Mul" else weight.scale / factor
    return [replace(weight, edge=edge, scale=scale)]


def _narrowed(weight: _Weight, reader: Node) -> list[_Weight]:
    """A slice's pieces, if it is along the first axis, where their entries stay consecutive."""
    name, (length, *rest) = kind(reader), weight.stored
    if saved_dim(reader) % len(weight.stored) or (name == "Slice" and saved(reader, "step") != 1):
        return []
    first = as_signed(saved(reader, "index")) % length if name == "Select" else 0
    if name == "Slice":
        first = slice(as_signed(saved(reader, "start") or 0), None).indices(length)[0]
    pieces, start = [], weight.start + first * math.prod(rest)
    for edge in (Edge(reader, output) for output in range(len(dtypes_of(reader)))):
        pieces.append(replace(weight, edge=edge, start=start, stored=shape_of(edge)))
        start += math.prod(shape_of(edge))
    return pieces


def _stored_use(weight: _Weight, reader: Node, position: int) -> Use | None:
    """The reader's use, in the weight's stored shape. None for a complex operation."""
    use, shape = read_use(reader, position, shape_of(weight.edge)), weight.stored
    if use is None or dtype_of(use.edge).is_complex or math.prod(use.shape) != math.prod(shape):
        return None
    stored = (shape[0], math.prod(shape[1:])) if len(shape) > 1 else (math.prod(shape), 1)
    if use.diagonal and use.shape[1] == 1:
        stored = use.shape
    elif weight.transposed if stored[0] == stored[1] else use.shape != stored:
        use = replace(use, shape=use.shape[::-1], flipped=not use.flipped)
    return replace(use, scale=weight.scale) if use.shape == stored else None


def _transposes(node: Node) -> bool:
    """Whether a reshape swaps the last two dimensions that are longer than one."""
    name = kind(node)
    if name not in ("Transpose", "Permute"):
        return name == "T"
    shape = shape_of(Edge(node, 0))
    if name == "Permute":
        order = [as_signed(dim) % len(shape) for dim in saved(node, "dims")]
    else:
        order = list(range(len(shape)))
        first, second = saved_dim(node, "dim0"), saved_dim(node, "dim1")
        order[first], order[second] = order[second], order[first]
    long = [dim for dim, size in zip(order, shape, strict=True) if size > 1]
    return len(long) > 1 and long[-2] > long[-1]
