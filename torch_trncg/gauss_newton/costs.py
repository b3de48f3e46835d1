"""Count the work and the memory of each way to use one graph's Gauss-Newton matrix."""

import math

from ..ledger import CALL, ENTRY, STREAMED
from .jacobian_matrices import PANEL_ENTRIES, hadamard_cost
from .jacobian_source import JacobianSource
from .model import Costs

# The most entries that are taken to stay in cache.
_CACHED_ENTRIES = 2**22
# About how many CG iterations a sketched step and its corrections take.
_SKETCHED_ITERATIONS = 12


def count_costs(source: JacobianSource, node_count: int, *, allow_kernel: bool) -> Costs:
    n, count = source.layout.size, source.linear.size
    sides = [(tap.layer, use.count) for tap in source.taps for use in tap.uses]
    flops = sum(2 * rows * layer.size for layer, rows in sides if not layer.diagonal)
    entries = sum(rows * (layer.outputs + layer.columns) for layer, rows in sides)
    gradient = 3 * flops + 3 * ENTRY * entries + CALL * (node_count + 10)
    product = 2 * gradient
    if source.cheap:
        product = 3 * flops + ENTRY * entries + 10 * CALL * (len(source.taps) + 1)

    loose, passes = (source.layout.loose_size, source.pass_count) if source.may_map else (n, 0)
    build = gradient * (passes + 1 + min(loose, count))
    held = passes * entries + 2 * count * loose
    normal = kernel = math.inf
    if source.fits(held + 2 * n * n + 2 * max(n, min(PANEL_ENTRIES, count * n))):
        normal = build + count * n * (n + ENTRY) + n**3 / 2
    per_entry, formed = _kernel_entry(source, loose, passes)
    if allow_kernel and source.fits(held + 2 * count * count + count * formed):
        kernel = build + count * (count * per_entry + ENTRY * formed) + count**3 / 2
    return Costs(gradient, product, min(normal, kernel), normal, count)


def sketch_cost(source: JacobianSource, costs: Costs, height: int) -> float:
    n, count, passes = source.layout.size, source.linear.size, source.pass_count
    if not (source.may_map and source.taps and height < min(n, count)):
        return math.inf
    sides = [(tap.layer, use.count) for tap in source.taps for use in tap.uses]
    # Each pass reaches only the uses under its own head.
    repeats, loose = max(passes / len(source.linear.heads), 1), source.layout.loose_size
    entries = repeats * sum(rows * (layer.outputs + layer.columns) for layer, rows in sides)
    product = repeats * sum(6 * rows * layer.size for layer, rows in sides) + ENTRY * entries
    product += 2 * STREAMED * count * loose
    if not source.fits(3 * entries + 2 * count * loose + height * (n + 2 * height)):
        return math.inf
    build = costs.gradient * (passes + 1 + min(loose, count))
    if is_worth_forming(source):
        build, product = build + ENTRY * count * n, 2 * STREAMED * count * n
    solves = _SKETCHED_ITERATIONS * (product + 2 * STREAMED * height * n + 20 * CALL)
    return build + height * n * (height + ENTRY) + height**3 / 2 + solves


def solve_cost(source: JacobianSource, costs: Costs, height: int) -> float:
    if sketch_cost(source, costs, height) < costs.dense:
        return _SKETCHED_ITERATIONS * costs.product
    if costs.dense == costs.normal:
        return 4.0 * source.layout.size**2
    return costs.product + STREAMED * source.linear.size**2


def is_worth_forming(source: JacobianSource) -> bool:
    """Whether products are faster with J's entries: they stay in cache, and have many slots."""
    entries = source.linear.size * source.layout.size
    rows = sum(use.count * tap.layer.size for tap in source.taps for use in tap.uses)
    return entries <= _CACHED_ENTRIES and rows >= 2 * entries and source.fits(4 * entries)


def _kernel_entry(source: JacobianSource, loose: int, passes: int) -> tuple[float, int]:
    """The flops for one entry of JJᵀ, and how many columns of J may have to be formed."""
    per_entry, formed, linear = float(loose), loose, source.linear
    for tap in source.taps if source.may_map else ():
        slots = sum(use.count for use in tap.uses) * passes / max(linear.size, 1)
        cost = hadamard_cost(tap.layer, max(slots / len(linear.heads), 1))
        per_entry += min(cost, tap.layer.size)
        formed += tap.layer.size if cost >= tap.layer.size / 4 else 0
    return per_entry, formed
