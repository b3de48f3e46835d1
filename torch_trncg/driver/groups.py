"""Parameter groups form one problem, so they must agree on every option."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from ..options import OPTION_NAMES, Options, suggestion


def check_group(group: Mapping[str, Any]) -> None:
    """Trainers add keys of their own, so only those that are surely mistakes are refused."""
    if group.get("weight_decay"):
        raise ValueError(
            "weight_decay is not an option. Add the penalty to the loss, as in "
            "loss + 1e-4 * sum(p.square().sum() for p in model.parameters())."
        )
    for name in group.keys() - set(OPTION_NAMES):
        if hint := suggestion(str(name), OPTION_NAMES, cutoff=0.85):
            raise TypeError(f"Unknown option {name!r} in a parameter group.{hint}")


def common_options(groups: Sequence[Mapping[str, Any]]) -> Options:
    first = groups[0]
    conflicts = [
        f"{name} is {first[name]!r} in group 0 and {group[name]!r} in group {number}"
        for number, group in enumerate(groups[1:], start=1)
        for name in OPTION_NAMES
        if group[name] != first[name]
    ]
    if conflicts:
        raise ValueError(
            f"All parameter groups form one problem, but their options conflict: "
            f"{'; '.join(conflicts)}. Pass each option once, to TRNCG itself."
        )
    return _validated(*(first[name] for name in OPTION_NAMES))


@lru_cache(maxsize=16, typed=True)
def _validated(*values: Any) -> Options:
    return Options(*values)
