"""Refuse a likelihood that is averaged over its m data: its errors would be √m times too large."""

import math
from collections.abc import Iterator

from torch.autograd.graph import Node

from ..graph.graph import Graph
from ..graph.nodes import kind, saved, shape_of
from ..objectives.closure_point import ClosurePoint
from ..objectives.distributed import DistributedPoint
from ..objectives.point import Point

IS_MEAN = (
    "A likelihood must be summed over the data, and this one is a mean, which would make the "
    'errors too large. Write one closure with sum() or reduction="sum", and divide by any variance '
    "inside the sum."
)
_MEAN_REDUCTION = 1


def require_sum(point: Point) -> None:
    """Raise if the loss's graph ends in a mean. A NumPy function has no graph to show one."""
    local = point.local if isinstance(point, DistributedPoint) else point
    if isinstance(local, ClosurePoint) and any(_is_mean(*r) for r in _reductions(local.graph)):
        raise ValueError(IS_MEAN)


def _reductions(graph: Graph) -> Iterator[tuple[Node, tuple[int, ...], tuple[float, ...]]]:
    """Each node that turns an array into a scalar, that array's shape, and the factors above."""
    pending: list[tuple[Node, tuple[float, ...]]] = [(graph.root.node, ())]
    seen = set()
    for node, factors in pending:
        operands = graph.trainable_operands(node)
        for position, edge in operands:
            if math.prod(shape := shape_of(edge)) > 1:
                yield node, shape, factors
            elif edge.node not in seen:
                seen.add(edge.node)
                own = _factor(node, position) if len(operands) == 1 else 1.0
                pending.append((edge.node, (*factors, own)))


def _factor(node: Node, position: int) -> float:
    """The size of the constant by which the node multiplies this operand."""
    if kind(node) == "Mul":
        return float(abs(saved(node, ("other", "self")[position])))
    return 1 / float(abs(saved(node, "other"))) if (kind(node), position) == ("Div", 0) else 1.0


def _is_mean(node: Node, shape: tuple[int, ...], factors: tuple[float, ...]) -> bool:
    name, counts = kind(node), (shape[0], math.prod(shape))
    is_fused = "Loss" in name or name.startswith("BinaryCrossEntropy")
    if name == "Mean" or (is_fused and saved(node, "reduction") == _MEAN_REDUCTION):
        # A Gaussian likelihood may multiply its mean square, or the logarithm of that, by m/2.
        return not any(math.isclose(f * k, m) for f in factors for m in counts for k in (1, 2))
    # The sum of two entries may be halved for another reason.
    is_divided = any(math.isclose(f * m, 1) for f in factors for m in counts if m > 2)
    return is_divided and (is_fused or name in ("Sum", "Dot"))
