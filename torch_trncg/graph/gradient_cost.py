"""Count what one gradient of a graph costs, before anything else is known of it."""

import math

from torch.autograd.graph import Node

from ..budget import CALL, ENTRY, HIDDEN, GradientCost
from .graph import Graph
from .nodes import CUSTOM, RESHAPES, VIEWS, Edge, follow, kind, operand, shape_of
from .outer_loss_search import find_outer_losses

# Past this width, diagonalising a Kronecker factor costs more than its extra coupling saves.
WIDEST_BLOCK = 1100
_PRODUCTS = frozenset({"Mm", "Bmm", "Mv", "Addmm", "Baddbmm", "Addmv"})
_FACTORISATIONS = ("Linalg", "Cholesky", "Triangular")
# Nodes that stand for whole loops.
_FUSED = (CUSTOM, "MkldnnRnn", "CudnnRnn", "MiopenRnn", "LstmMps")


def gradient_cost(graph: Graph) -> GradientCost:
    flops, entries = 2 * CALL * (len(graph.operands) + 10), 0
    for node in graph.operands:
        if kind(node) not in VIEWS:
            shape = shape_of(Edge(node, 0))
            flops += math.prod(shape) * (2 * ENTRY + 6 * _terms_an_entry(node, shape))
            entries += math.prod(shape)
    flops += HIDDEN * any(name.startswith(_FUSED) for name in graph.kinds)
    sides = _matrix_sides(graph)
    factorization = sum(factorization_flops(side) for pair in sides for side in pair)
    nodes, width = len(graph.operands), _width(graph) if sides else 1
    return GradientCost(flops, nodes, bool(sides), factorization, entries=entries, width=width)


def factorization_flops(size: int, width: int = WIDEST_BLOCK) -> float:
    """For the moment and the eigenvectors of one Kronecker factor, in blocks up to this width."""
    return 14.0 * size * min(size, width) ** 2


def _width(graph: Graph) -> float:
    """The longest axis is taken to hold the samples. A penalty on a parameter has none."""
    edges = (
        follow(node, site.inner) for node, site in find_outer_losses(graph).outer_losses.items()
    )
    shapes = [shape_of(edge) for edge in edges if edge and edge.node not in graph.leaves]
    return max((math.prod(shape) / max((1, *shape)) for shape in shapes), default=1.0)


def _matrix_sides(graph: Graph) -> list[tuple[int, int]]:
    """The orders of the two factors of each matrix of parameters that multiplies an input."""
    sides = {}
    for node, parents in graph.operands.items():
        if (name := kind(node)) in _PRODUCTS or name in ("Convolution", "Embedding", "Linear"):
            weights = parents[1:2] if name in ("Convolution", "Linear") else parents[-2:]
            for leaf in filter(None, (_matrix_under(graph, parent) for parent, _ in weights)):
                rows, *columns = shape_of(Edge(leaf, 0))
                # An embedding's rows have a diagonal factor.
                sides[leaf] = 1 if name == "Embedding" else rows, math.prod(columns)
    return list(sides.values())


def _matrix_under(graph: Graph, node: Node | None) -> Node | None:
    while node is not None and kind(node) in RESHAPES | {"Expand"}:
        node = graph.operands[node][0][0]
    is_matrix = node is not None and node in graph.leaves and len(shape_of(Edge(node, 0))) > 1
    return node if is_matrix else None


def _terms_an_entry(node: Node, shape: tuple[int, ...]) -> int:
    name = kind(node)
    if name in _PRODUCTS:
        return _summed_size(node)
    if name in ("Convolution", "Linear"):
        weight = operand(node, 1)
        # A frozen kernel needs less work, and is taken to be a small one.
        return math.prod(shape_of(weight)[1:]) if weight else 3 * shape[1]
    return shape[-1] if name.startswith(_FACTORISATIONS) and len(shape) > 1 else 0


def _summed_size(node: Node) -> int:
    """From an operand that needs a gradient: reading a saved one could set off a checkpoint."""
    (left, first), (right, second) = node.next_functions[-2:]
    if left is not None:
        return shape_of(Edge(left, first))[-1]
    return shape_of(Edge(right, second))[-2:][0] if right is not None else 0
