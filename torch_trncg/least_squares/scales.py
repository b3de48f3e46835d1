"""Find inputs and outputs of a network that are far from 1, and name the scales to use."""

import math

import torch
from torch import Tensor

from .between import points_of
from .derivatives import Meter
from .terms import NamedTerm, Rows

# With the usual initial weights, a network cannot tell inputs apart that span less than the first,
# and saturates at inputs beyond the second. Its outputs reach the third only with huge weights.
_NARROW, _LARGE_INPUT, _LARGE_OUTPUT = 0.05, 50.0, 100.0


def advice_on_scales(term: NamedTerm, rows: Rows, miss: float) -> str:
    """What to rescale, or nothing. `miss` is the largest mean square of a condition on values."""
    with Meter() as meter:
        term.residuals(rows)
    if meter.ends is None or any(end.shape[:1] != rows[0].shape[:1] for end in meter.ends):
        return ""
    inputs, outputs = (points_of((end,)).T for end in meter.ends)
    parts = []
    for number, column in enumerate(points_of(rows).T):
        middle, half = _middle_and_half(column)
        is_far = 0 < 2 * half < _NARROW or abs(middle) + half > _LARGE_INPUT
        if is_far and any(torch.equal(column, own) for own in inputs):
            parts.append(f"replace input {number} by (x - {_text(middle, half)}) / {half:.2g}")
    for number, column in enumerate(outputs):
        middle, half = _middle_and_half(column)
        # The outputs may be wrong, and then vary less than the conditions ask.
        half = max(half, math.sqrt(miss))
        if abs(middle) + half > _LARGE_OUTPUT:
            parts.append(f"write output {number} as {_text(middle, half)} + {half:.2g} * net(...)")
    return ", ".join(parts)


def _middle_and_half(column: Tensor) -> tuple[float, float]:
    low, high = map(float, column.aminmax())
    return (low + high) / 2, (high - low) / 2


def _text(middle: float, half: float) -> str:
    """The middle of a range, rounded to the second digit of its half."""
    digits = 1 - math.floor(math.log10(half)) if 0 < half < math.inf else 0
    return f"{round(middle, digits):.10g}"
