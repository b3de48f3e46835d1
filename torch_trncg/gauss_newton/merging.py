"""Join the terms of a layer whose inputs, or outputs, are parallel row by row.

Each derivative that a loss takes uses every layer again, and many of those uses differ only by a
factor: a Laplacian's six terms hold four directions. Every later product is cheaper in proportion.
"""

import torch
from torch import Tensor

# A term's two sides, each residuals × terms × width.
Pair = tuple[Tensor, Tensor]

# Below this many entries in a block, the search costs more than it could save.
_LEAST_ENTRIES = 2**16
_SAMPLED_ROWS, _MOST_TERMS = 16, 24
_ULPS = 100


def merged(pairs: list[Pair]) -> list[Pair]:
    """The terms with the parallel ones joined. On a device the waits would cost too much."""
    entries = sum(side.numel() for pair in pairs for side in pair)
    if not (1 < len(pairs) <= _MOST_TERMS and entries >= _LEAST_ENTRIES and pairs[0][0].is_cpu):
        return pairs
    single = [list(pair) for pair in pairs if pair[0].shape[1] == 1]
    for side in (0, 1):
        if len(single) > 1:
            single = _merged_on(single, side)
    return [(u, v) for u, v in single] + [pair for pair in pairs if pair[0].shape[1] > 1]


def _merged_on(terms: list[list[Tensor]], side: int) -> list[list[Tensor]]:
    stride = max(len(terms[0][0]) // _SAMPLED_ROWS, 1)
    tolerance = _ULPS * torch.finfo(terms[0][0].dtype).eps
    sample = torch.cat([term[side][::stride] for term in terms], 1)
    units = (sample / sample.norm(dim=2, keepdim=True)).nan_to_num_(0.0)
    # For each row, what is left of term b once its part along term a is taken out.
    misses = units[:, None] - (units @ units.mT)[..., None] * units[:, :, None]
    along = (misses.abs().amax((0, 3)) <= tolerance).tolist()
    kept: dict[int, list[Tensor]] = {}
    for number, term in enumerate(terms):
        targets = (target for first, target in kept.items() if along[first][number])
        if not any(_merges(target, term, side, tolerance) for target in targets):
            kept[number] = term
    return list(kept.values())


def _merges(target: list[Tensor], term: list[Tensor], side: int, tolerance: float) -> bool:
    """If all of the rows are parallel, as the sampled ones were, add the term to the target."""
    base, rows = target[side], term[side]
    overlap, size = base @ rows.mT, rows @ rows.mT
    factor = (overlap / (base @ base.mT)).nan_to_num_(0.0, 0.0, 0.0)
    if not (size - factor * overlap <= tolerance * size).all():
        return False
    # Where the target's row nearly vanishes the factor is huge. Kronecker factors multiply the mean
    # sizes of the two sides, so it must not stay on one of them.
    length = factor.hypot(torch.ones_like(factor))
    target[side] = base * length
    target[1 - side] = (target[1 - side] / length).addcmul_(term[1 - side], factor / length)
    return True
