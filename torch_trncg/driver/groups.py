"""Parameter groups form one problem, so they must agree on all but the options of a group."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy

from ..bounds.box import Box
from ..bounds.reading import Pair, Side, box_of, limits_of, plain_pair, same_bounds
from ..closures.parameters import Parameters
from ..options import OPTION_NAMES, Options, real_number, suggestion

# The options that each group may set for itself, besides `lr`, and their defaults.
GROUP_DEFAULTS = {
    "bounds": None,
    "weight_decay": 0.0,
    "decoupled_weight_decay": False,
    "step_scale": 1.0,
}
_KNOWN = (*OPTION_NAMES, *GROUP_DEFAULTS)
_ONLY_STOCHASTIC = "which only stochastic steps can take. Call opt.step() in a loop, or"


def check_group(group: Mapping[str, Any]) -> None:
    """Refuse a bad or misspelt option. Unknown keys are allowed, since trainers add their own."""
    for name in ("lr", "weight_decay", "step_scale"):
        number_of(group, name)
    if not isinstance(decoupled := group.get("decoupled_weight_decay", False), bool):
        raise TypeError(f"decoupled_weight_decay must be True or False; got {decoupled!r}.")
    for name in group.keys() - set(_KNOWN):
        if hint := suggestion(str(name), _KNOWN, cutoff=0.85):
            raise TypeError(f"Unknown option {name!r} in a parameter group.{hint}")


def number_of(group: Mapping[str, Any], name: str) -> float:
    """A group's number, or 0 if it has none."""
    given = group.get(name)
    given = given.item() if isinstance(given, Tensor) else 0.0 if given is None else given
    return real_number(name, given, lambda value: 0 <= value < math.inf, "finite, at least 0")


def refusal_of(groups: Sequence[Mapping[str, Any]], flat: Parameters) -> str:
    """Why exact steps cannot train these groups, or nothing."""
    if any(g.get("decoupled_weight_decay") and g.get("weight_decay") for g in groups):
        return (
            f"decoupled_weight_decay=True gives steps that minimise no loss, {_ONLY_STOCHASTIC} "
            "leave it out."
        )
    for name, parameter in zip(flat.names, flat.parameters, strict=True):
        if parameter.dtype.to_real().itemsize < 4:
            return (
                f"{name} is {parameter.dtype}, {_ONLY_STOCHASTIC} call model.float() and use "
                "torch.autocast inside the closure."
            )
    return ""


def decays_of(groups: Sequence[Mapping[str, Any]], parameters: Sequence[Tensor]) -> list[float]:
    """Each parameter's coupled weight decay, or an empty list if all are 0."""
    coupled = [g for g in groups if g.get("weight_decay") and not g.get("decoupled_weight_decay")]
    decays = {id(p): number_of(group, "weight_decay") for group in coupled for p in group["params"]}
    found = [decays.get(id(p), 0.0) for p in parameters] if decays else []
    return found if any(found) else []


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


def check_bounds(group: dict[str, Any], number: int, options: Options) -> None:
    """Check a group's bounds, and put them in the form in which they are saved."""
    group["bounds"] = pair = plain_pair(group.get("bounds"))
    for param_index, parameter in enumerate(group["params"] if pair else ()):
        if not is_lazy(parameter):
            name = (
                group["param_names"][param_index]
                if "param_names" in group
                else f"parameter {param_index} of group {number}"
            )
            if any(side.isfinite().any() for side in limits_of(pair, parameter, name)):
                options.check_bounds()


def pairs_of(groups: Sequence[dict[str, Any]], parameters: Sequence[Tensor]) -> list[Pair | None]:
    """Each parameter's bounds, read anew since users may edit them between steps."""
    for group in groups:
        group["bounds"] = plain_pair(group.get("bounds"))
    pairs = {id(p): group["bounds"] for group in groups for p in group["params"]}
    return [pairs[id(p)] for p in parameters]


class BoundsCache:
    """Builds the box again only when some bound has changed, in place or otherwise."""

    def __init__(self) -> None:
        self._pairs: list[Pair | None] = []
        self._box: Box | None = None

    def box(self, pairs: Sequence[Pair | None], flat: Parameters) -> Box | None:
        if not any(pairs):
            return None
        if not (self._pairs and all(map(same_bounds, pairs, self._pairs))):
            limits = list(map(limits_of, pairs, flat.parameters, flat.names))
            self._box = box_of(limits, flat.zeros())
            self._pairs = [pair and copied(pair) for pair in pairs]
        return self._box


def copied(pair: Pair) -> Pair:
    return _copy(pair[0]), _copy(pair[1])


def _copy(side: Side) -> Side:
    return side.detach().clone() if isinstance(side, Tensor) else side


def listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, Tensor) else list(given)


def groups_of(params: Any, bounds: Any) -> tuple[list[dict[str, Any]], dict[int, str]]:
    """The groups, from any form that an optimizer takes, and the given names by id."""
    groups, names = [], {}
    for group in (g if isinstance(g, dict) else {"params": [g]} for g in listed(params)):
        entries = listed(group["params"])
        names.update({id(entry[1]): entry[0] for entry in entries if isinstance(entry, tuple)})
        tensors = [entry[1] if isinstance(entry, tuple) else entry for entry in entries]
        groups.append({"bounds": bounds, **group, "params": tensors})
    return groups, names
