"""Count what one gradient of a graph costs, before anything else is known of it."""

import math

from torch.autograd.graph import Node

from ..budget import CALL, ENTRY, HIDDEN, GradientCost
from .graph import Graph
from .kinds import Family, layer_kind, named
from .nodes import CUSTOM, RESHAPES, VIEWS, Edge, follow, kind, operand, shape_of
from .outer_loss_search import find_outer_losses
from .weights import NARROWINGS, PASSES_WEIGHTS, Shape, is_matrix

# Past this width, diagonalising a Kronecker factor costs more than its extra coupling saves.
WIDEST_BLOCK = 1100
_FACTORISATIONS = ("Linalg", "Cholesky", "Triangular")


def gradient_cost(graph: Graph) -> GradientCost:
    flops, entries = 2 * CALL * (len(graph.operands) + 10), 0
    for node in graph.operands:
        if kind(node) not in VIEWS:
            shape = shape_of(Edge(node, 0))
            flops += math.prod(shape) * (2 * ENTRY + 6 * _terms_an_entry(node, shape))
            entries += math.prod(shape)
    flops += HIDDEN * any(name.startswith(CUSTOM) or named(name).is_loop for name in graph.kinds)
    sides = _matrix_sides(graph)
    factorization = sum(factorization_flops(side) for pair in sides for side in pair)
    nodes, width = len(graph.operands), _width(graph) if sides else 1
    return GradientCost(flops, nodes, bool(sides), factorization, entries=entries, width=width)


def factorization_flops(size: int, width: int = WIDEST_BLOCK) -> float:
    """The flops of one Kronecker factor's moment and eigenvectors, in blocks up to this width."""
    return 14.0 * size * min(size, width) ** 2


def _width(graph: Graph) -> float:
    """The most residuals of one sample in any outer loss. Its longest axis holds the samples."""
    edges = (
        follow(node, site.inner) for node, site in find_outer_losses(graph).outer_losses.items()
    )
    shapes = [shape_of(edge) for edge in edges if edge and edge.node not in graph.leaves]
    return max((math.prod(shape) / max((1, *shape)) for shape in shapes), default=1.0)


def _matrix_sides(graph: Graph) -> list[tuple[int, int]]:
    """The orders of the two factors of each matrix of parameters that multiplies an input."""
    sides = {}
    for node, parents in graph.operands.items():
        for position in (own := layer_kind(node)).weights:
            if found := _matrix_under(graph, *parents[position]):
                key, (rows, *columns) = found
                # An embedding's rows have a diagonal factor.
                sides[key] = 1 if own.family is Family.EMBEDDING else rows, math.prod(columns)
    return list(sides.values())


def _matrix_under(graph: Graph, node: Node | None, output: int) -> tuple[object, Shape] | None:
    """What identifies the matrix of parameters that this operand is made from, and its shape."""
    shape: Shape = ()
    while node is not None and node not in graph.leaves:
        name, below = kind(node), [pair for pair in graph.operands[node] if pair[0] is not None]
        if len(below) != 1 or name not in PASSES_WEIGHTS:
            return None
        own = shape_of(Edge(node, output))
        shape, (node, output) = own if is_matrix(own) else shape, below[0]
        if name in NARROWINGS and shape:
            return ((node, shape), shape) if _is_made_of_leaf(graph, node) else None
    if node is None:
        return None
    shape = own if len(own := shape_of(Edge(node, 0))) > 1 else shape
    return (node, shape) if shape else None


def _is_made_of_leaf(graph: Graph, node: Node | None) -> bool:
    while node is not None and kind(node) in RESHAPES | NARROWINGS:
        node = graph.operands[node][0][0]
    return node in graph.leaves


def _terms_an_entry(node: Node, shape: Shape) -> int:
    own = layer_kind(node)
    if len(own.weights) == 2:
        return _summed_size(node)
    if own.weights == (1,):
        weight = operand(node, 1)
        # A frozen kernel needs less work, and is taken to be a small one.
        return math.prod(shape_of(weight)[1:]) if weight else 3 * shape[1]
    return shape[-1] if kind(node).startswith(_FACTORISATIONS) and len(shape) > 1 else 0


def _summed_size(node: Node) -> int:
    """A product's inner length. It reads no saved operand, which could rerun a checkpoint."""
    (left, first), (right, second) = node.next_functions[-2:]
    if left is not None:
        return shape_of(Edge(left, first))[-1]
    return shape_of(Edge(right, second))[-2:][0] if right is not None else 0
