"""Find the outer losses of a loss: the first convex function on each path down from the scalar."""

from dataclasses import dataclass

from torch import Tensor
from torch.autograd.graph import Node

from .graph import Graph
from .kinds import Family, layer_kind
from .nodes import CUSTOM, RESHAPES, Edge, Path, kind, saved

DISTANCES = frozenset({"MseLoss", "HuberLoss", "SmoothL1Loss"})
PRODUCTS = frozenset({"Mul", "Dot", "Vdot", "Mm", "Bmm", "Mv"})
NORMS = frozenset({"LinalgVectorNorm", "Norm"})
SOFTMAXES = frozenset({"LogSoftmax", "Logsumexp"})
# Outer losses that are least at z = 0, or at z = target.
CENTRED = DISTANCES | PRODUCTS | NORMS | {"Pow", "Abs", "Cosh"}
_ALWAYS = DISTANCES | SOFTMAXES | {"Abs", "Cosh", "BinaryCrossEntropyWithLogits"}
# These can also wrap another outer loss, as in 1 - exp(-r²), so they count only if none is below.
_LAST_RESORT = frozenset({"Exp", "Softplus", "LogSigmoid", "Log"})
SQUARES = PRODUCTS | {"Pow", "MseLoss"}
_SCALINGS = frozenset({"Mul", "Div", "Neg"})
_AFFINE = _SCALINGS | {"Add", "Conj", "Sub", "Rsub", "Where", "MaskedFill"}
_MOST_NODES = 20_000
_LONGEST_CHAIN = 16


@dataclass(frozen=True)
class Site:
    """Where an outer loss is. The paths find it again in the graph of a trial point."""

    kind: str
    # From the loss to the outer loss, and on from the outer loss to its input z.
    path: Path
    inner: Path = (0,)


@dataclass(frozen=True)
class Search:
    outer_losses: dict[Node, Site]
    # Whether every path from the loss to a parameter passes through an outer loss.
    complete: bool


def find_outer_losses(graph: Graph) -> Search:
    search = _descend(graph, graph.root.node, (), fall_back=False)
    return search if search.complete else _descend(graph, graph.root.node, (), fall_back=True)


def _descend(graph: Graph, top: Node, start: Path, *, fall_back: bool) -> Search:
    outer_losses, complete, seen = {}, True, {top}
    pending = [(top, start)]
    for node, path in pending:
        inner = _input_of_outer_loss(graph, node)
        if inner is None and fall_back and kind(node) in _LAST_RESORT:
            inner = None if _descend(graph, node, path, fall_back=False).outer_losses else (0,)
        if inner is not None:
            outer_losses[node] = Site(kind(node), path, inner)
        elif _ends_search(graph, node) or len(pending) > _MOST_NODES:
            complete = False
        else:
            for position, edge in graph.trainable_operands(node):
                if edge.node not in seen:
                    seen.add(edge.node)
                    pending.append((edge.node, (*path, position)))
    return Search(outer_losses, complete)


def _ends_search(graph: Graph, node: Node) -> bool:
    """Whether this node belongs to the model, where the search for outer losses ends."""
    name = kind(node)
    if name in PRODUCTS - {"Mul"}:
        return len(graph.trainable_operands(node)) > 1
    return (
        node in graph.leaves
        or layer_kind(node).family is not Family.NONE
        or name.startswith(CUSTOM)
    )


def _input_of_outer_loss(graph: Graph, node: Node) -> Path | None:
    """The path to z if this node is an outer loss."""
    name = kind(node)
    if name in PRODUCTS:
        return _repeated_factor(graph, node)
    if name in DISTANCES:
        return (graph.trainable_operands(node)[0][0],)
    if not graph.operands[node] or (below := graph.operands[node][0][0]) not in graph.trainable:
        return None
    assert below is not None
    if name == "Pow":
        exponent = saved(node, "exponent")
        if isinstance(exponent, Tensor):
            exponent = float(exponent.detach().min()) if exponent.is_floating_point() else 2
        if isinstance(exponent, complex) or exponent < 2:
            return None
        return None if exponent == 2 and _is_magnitude(graph, below) else (0,)
    if name in NORMS:
        return (0,) if saved(node, "ord" if name == "LinalgVectorNorm" else "p") in (1, 2) else None
    if name == "BinaryCrossEntropy":
        return (0, 0) if kind(below) == "Sigmoid" else (0,)
    if name == "Log" and kind(below) in ("Softmax", "Sigmoid"):
        return (0, 0)
    return (0,) if name in _ALWAYS else None


def _is_magnitude(graph: Graph, node: Node) -> bool:
    """Whether this is a scaled norm: its square is a sum of squares, and not one square."""
    for _ in range(_LONGEST_CHAIN):
        if kind(node) in NORMS or kind(node) in ("Abs", "Sqrt"):
            return bool(_descend(graph, node, (), fall_back=False).outer_losses)
        operands = graph.trainable_operands(node)
        if len(operands) != 1 or kind(node) not in _SCALINGS | RESHAPES:
            break
        node = operands[0][1].node
    return False


def _repeated_factor(graph: Graph, node: Node) -> Path | None:
    """The path to z in a product such as r*r, w*r*r, dot(r, w*r) or (z - y)*(z - y)."""
    operands = graph.trainable_operands(node)
    if len(operands) != 2:
        return None
    left, right = (_affine_sources(graph, edge, (position,)) for position, edge in operands)
    shared = [min(path, right[edge], key=len) for edge, path in left.items() if edge in right]
    return shared[0] if shared else None


def _affine_sources(graph: Graph, top: Edge, start: Path) -> dict[Edge, Path]:
    """The tensors in which `top` is affine entry by entry, nearest first."""
    sources = {top: start}
    pending = [top]
    for edge in pending:
        name, operands = kind(edge.node), graph.trainable_operands(edge.node)
        if name == "Div":
            operands = [(position, below) for position, below in operands if position == 0]
        elif name != "Mul" and (len(operands) != 1 or name not in _AFFINE | RESHAPES):
            continue
        for position, below in operands:
            if below not in sources and len(sources) < _LONGEST_CHAIN:
                sources[below] = (*sources[edge], position)
                pending.append(below)
    return sources
