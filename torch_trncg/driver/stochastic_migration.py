"""Format 3's stochastic state, which was flat, as a state for each parameter."""

import math
from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from ..stochastic.arrays import Array, arrays_of, real
from ..stochastic.guard import LIMIT
from ..stochastic.step import Progress
from .migrations import Saved

# The entries after which format 3 began a new group of tensors.
_GROUP_3 = 2**19


def states_from_3(old: Saved, parameters: Sequence[Tensor]) -> tuple[dict[Tensor, Saved], Progress]:
    """The states, with the moments scaled as the guard scales gradients."""
    states: dict[Tensor, Saved] = {}
    parameters = [p for p in parameters if p.numel()]
    flat = (
        old[name].split([real(p).numel() for p in parameters]) for name in ("x", "average", "sizes")
    )
    for parameter, x, average, sizes in zip(parameters, *flat, strict=True):
        states[parameter] = {
            "iterate": x.view(real(parameter).shape).clone(),
            "average": average.view(real(parameter).shape).clone(),
            "step": old["count"],
            "size": old["share"] * float(sizes[0]),
            "is_trained": False,
            "widest": old["widest"],
        }
    level = LIMIT**2 * sum(float(soap["square"].sum()) for soap in old["soaps"]) or 1.0
    for soap, arrays in zip(old["soaps"], _groups_of_3(arrays_of(parameters)), strict=True):
        offset, factors = 0, zip(soap["moments"], soap["bases"], strict=True)
        for stack in _stacks_of_3(arrays, old["widest"]):
            own = [next(factors) for _ in stack[0][1]]
            for place, (array, axes) in enumerate(stack):
                state, span = (
                    states[array.parameters[0]],
                    slice(offset, offset + math.prod(array.shape)),
                )
                state["exp_avg"] = soap["mean"][span] / math.sqrt(level)
                state["exp_avg_sq"], offset = soap["square"][span] / level, span.stop
                for axis, (moments, bases) in zip(axes[::-1], own, strict=True):
                    # A moment was a mean with a weight of 0.05, and is now a sum.
                    state[f"moment_{axis}"] = moments[place] / (0.05 * level)
                    state[f"basis_{axis}"] = bases[place].clone()
    guard = torch.tensor([math.sqrt(level), old["count"], math.nan], device="cpu")
    return states, Progress(old["count"], shows_average=True, guard=guard)


def _groups_of_3(arrays: Sequence[Array]) -> list[list[Array]]:
    groups: list[list[Array]] = [[]]
    for array in arrays:
        first, before = real(array.parameters[0]), sum(math.prod(a.shape) for a in groups[-1])
        if first.dim() > 1 and before and before + first.numel() > _GROUP_3:
            groups.append([])
        groups[-1].append(array)
    return groups


def _stacks_of_3(arrays: Sequence[Array], widest: int) -> list[list[tuple[Array, list[int]]]]:
    """Each array with its rotated axes. A stack had one shape, once those axes were put last."""
    stacks = defaultdict(list)
    for array in arrays:
        axes = [axis for axis, length in enumerate(array.shape) if 1 < length <= widest]
        shape = sorted(array.shape, key=lambda length: 1 < length <= widest)
        is_scalar = shape == [1] and array.parameters[0].dim() != 1
        stacks[() if is_scalar else tuple(shape)].append((array, axes))
    return list(stacks.values())
