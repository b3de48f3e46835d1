"""Bounds as users write them, checked and turned into one box."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .box import Box

Side = float | Tensor | None
Pair = tuple[Side, Side]

_FORM = "bounds must be a pair (lower, upper), each a number, a tensor or None"
_AMBIGUOUS = (
    "bounds={!r} could be (lower, upper), or a pair for each of two entries. Write "
    "scipy.optimize.Bounds(lower, upper), with infinity for no bound."
)


def plain_pair(given: Any) -> Pair | None:
    """The pair, or SciPy's `Bounds`, in types that `weights_only=True` can load."""
    if given is None:
        return None
    if hasattr(given, "lb") and hasattr(given, "ub"):
        lower, upper = map(np.asarray, (given.lb, given.ub))
        given = [side.item() if side.size == 1 else side for side in (lower, upper)]
    elif not isinstance(given, list | tuple) or len(given) != 2:
        raise TypeError(f"{_FORM}; got {given!r}.")
    elif not any(isinstance(side, Tensor) for side in given):
        _refuse_if_ambiguous(given, by_entry=False)
    return _plain_side(given[0], -np.inf), _plain_side(given[1], np.inf)


def pair_for_vector(given: Any, shape: Sequence[int]) -> Pair | None:
    """Like `plain_pair`, but also from SciPy's forms: a pair for each entry, or a list of one."""
    if isinstance(given, list | tuple) and not given:
        return None
    if given is None or hasattr(given, "lb"):
        return plain_pair(given)
    if not hasattr(given, "__iter__") or isinstance(given, str):
        raise TypeError(f"{_FORM}, or one such pair for each entry; got {given!r}.")
    rows, size = list(given), int(np.prod(shape))
    by_entry = all(map(_is_pair, rows))
    of_tensors = not isinstance(given, Tensor) and any(isinstance(row, Tensor) for row in rows)
    if len(rows) == 2 and (of_tensors or not by_entry):
        # SciPy's users may write None for a free entry, beside the pair of a bounded one.
        has_pair = any(isinstance(row, list | tuple) and _is_pair(row) for row in rows)
        if size == 2 and has_pair and any(row is None for row in rows):
            raise ValueError(_AMBIGUOUS.format(given))
        return plain_pair(rows)
    if not by_entry or len(rows) not in (1, size):
        raise ValueError(
            f"bounds must have one pair for each of the {size} entries of x0; got {len(rows)}."
        )
    if isinstance(given, list | tuple):
        _refuse_if_ambiguous(given, by_entry=True)
    lower, upper = (
        _tensor([_number(row[side], default) for row in rows])
        for side, default in enumerate((-np.inf, np.inf))
    )
    return lower.expand(size).reshape(*shape), upper.expand(size).reshape(*shape)


def _refuse_if_ambiguous(given: Sequence[Any], *, by_entry: bool) -> None:
    """Raise where (lower, upper) could be a pair for each of two entries, or the reverse."""
    if len(given) != 2 or not all(map(_is_pair, given)):
        return
    # People write each entry's pair as a tuple or in a list, and the two sides as arrays.
    arrays = any(isinstance(row, np.ndarray) for row in given)
    like_sides = arrays or (isinstance(given, tuple) and not isinstance(given[0], tuple))
    table = np.array([[_number(entry, np.nan) for entry in row] for row in given])
    lower, upper = table if by_entry else table.T
    if like_sides == by_entry and not (lower > upper).any() and table[0, 1] != table[1, 0]:
        raise ValueError(_AMBIGUOUS.format(given))


def _is_pair(row: Any) -> bool:
    return len(row) == 2 if isinstance(row, list | tuple) else np.shape(row) in ((2,), (2, 1))


def _number(entry: Any, default: float) -> float:
    return default if entry is None else float(entry.item() if hasattr(entry, "item") else entry)


def limits_of(pair: Pair | None, like: Tensor, name: str) -> tuple[Tensor, Tensor]:
    """A parameter's bounds: flat, on the CPU, and rounded inward to values of its dtype."""
    lower, upper = (
        _tensor(default if side is None else side)
        for side, default in zip(pair or (None, None), (-np.inf, np.inf), strict=True)
    )
    if lower.isnan().any() or upper.isnan().any():
        raise ValueError(f"The bounds of {name} hold NaN. For no bound, use None or infinity.")
    try:
        lower, upper = lower.expand(like.shape).reshape(-1), upper.expand(like.shape).reshape(-1)
    except RuntimeError:
        raise ValueError(
            f"The bounds of {name} have shapes {tuple(lower.shape)} and {tuple(upper.shape)}, "
            f"which do not broadcast to its {tuple(like.shape)}. Give it a group of its own."
        ) from None
    if (crossed := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        raise ValueError(
            f"The bounds of {name} cross: no finite value lies from the lower, "
            f"{float(lower[crossed][0]):g}, up to the upper, {float(upper[crossed][0]):g}."
        )
    if like.is_complex():
        if lower.isfinite().any() or upper.isfinite().any():
            raise ValueError(
                f"{name} is complex, and so cannot have bounds. Put it in a group without them, "
                "or train its real and imaginary parts as real parameters."
            )
        return lower.repeat(2), upper.repeat(2)
    low, high = _rounded_up(lower, like.dtype), -_rounded_up(-upper, like.dtype)
    # Where the dtype has no value between them, the nearest must do.
    nearest = lower.to(like.dtype).double()
    return torch.where(low > high, nearest, low), torch.where(low > high, nearest, high)


def same_bounds(first: Pair | None, second: Pair | None) -> bool:
    return all(
        a.shape == b.shape and torch.equal(a.cpu(), b.cpu().to(a.dtype))
        if isinstance(a, Tensor) and isinstance(b, Tensor)
        else type(a) is type(b) and a == b
        for a, b in zip(first or (None, None), second or (None, None), strict=True)
    )


def box_of(limits: Sequence[tuple[Tensor, Tensor]], like: Tensor) -> Box | None:
    """The box of all the parameters, or None if nothing is bounded."""
    lower, upper = (torch.cat(side) for side in zip(*limits, strict=True))
    if not (lower.isfinite().any() or upper.isfinite().any()):
        return None
    return Box(lower.to(like), upper.to(like))


def _plain_side(side: Any, default: float) -> Side:
    if side is None or (isinstance(side, Tensor) and not side.is_complex()):
        return side
    if isinstance(side, Real):
        return float(side)
    if isinstance(side, Tensor) or (array := np.asarray(side)).dtype.kind not in "fiuO":
        raise TypeError(f"{_FORM}; got {side!r}.")
    numbers = array if array.dtype != object else [_number(entry, default) for entry in array.flat]
    return _tensor(np.array(numbers, dtype=np.float64).reshape(array.shape))


def _tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().cpu().double()
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def _rounded_up(values: Tensor, dtype: torch.dtype) -> Tensor:
    near = values.to(dtype)
    return torch.where(near < values, near.nextafter(torch.full_like(near, np.inf)), near).double()
