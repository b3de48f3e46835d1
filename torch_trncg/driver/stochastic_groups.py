"""The optimizer's groups, as stochastic steps take them."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy

from ..bounds.reading import Pair, limits_of, plain_pair, same_bounds
from ..stochastic.groups import Group
from .groups import copied, number_of

Sides = dict[Tensor, tuple[Tensor, Tensor]]


def largest_lr(groups: Sequence[dict[str, Any]]) -> float:
    """The largest rate, or the largest that a scheduler has put aside during its warm-up."""
    return max(number_of(group, name) for group in groups for name in ("lr", "initial_lr"))


class StochasticGroups:
    """Reads the groups at each step, and puts bounds on the device only when they change."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Pair, list[object], Sides]] = {}

    def of(self, groups: Sequence[dict[str, Any]], largest: float, sign: float) -> list[Group]:
        return [
            Group(
                list(dict.fromkeys(group["params"])),
                number_of(group, "step_scale") * number_of(group, "lr") / (largest or 1.0),
                number_of(group, "weight_decay"),
                group["decoupled_weight_decay"],
                self._sides(number, group),
                sign,
            )
            for number, group in enumerate(groups)
        ]

    def _sides(self, number: int, group: dict[str, Any]) -> Sides:
        if (pair := plain_pair(group["bounds"])) is None:
            return {}
        parameters = [p for p in group["params"] if not (is_lazy(p) or p.is_complex())]
        kinds: list[object] = [(id(p), p.dtype, p.device) for p in parameters]
        known = self._known.get(number)
        if not (known and known[1] == kinds and same_bounds(pair, known[0])):
            sides = {p: _sides_of(pair, p, f"a parameter of group {number}") for p in parameters}
            known = self._known[number] = copied(pair), kinds, sides
        return known[2]


def _sides_of(pair: Pair, parameter: Tensor, name: str) -> tuple[Tensor, Tensor]:
    lower, upper = limits_of(pair, parameter, name)
    return lower.view(parameter.shape).to(parameter), upper.view(parameter.shape).to(parameter)
