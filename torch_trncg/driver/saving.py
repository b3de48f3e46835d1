"""The run's state as plain containers and tensors, which `weights_only=True` can load.

Every field is saved, so a run resumes bit for bit. A field that is added needs only a default. One
that is renamed or removed needs a new `FORMAT_VERSION`, a migration, and files in tests/saved/.
"""

import io
import types
import typing
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from enum import Enum
from typing import Any

import torch
from torch import Tensor

from ..stochastic.step import Progress
from .migrations import MIGRATIONS
from .state import State

FORMAT_VERSION = 4
KEY = "trncg"

# For each parameter of the optimizer: its shape, its dtype, and whether it was being trained.
Description = list[tuple[list[int], str, bool]]


@dataclass(frozen=True)
class Run:
    state: State
    description: Description
    progress: Progress = field(default_factory=Progress)
    # Format 3 kept the stochastic step's state here, and not by parameter.
    old_stochastic: dict[str, Any] | None = None


def pack(run: Run) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "parameters": run.description,
        "state": _plain(run.state),
        "stochastic": _cloned(_plain(run.progress)),
    }


def unpack(state_dict: Mapping[str, Any], present: Description, device: torch.device) -> Run:
    """The saved run. Raises `ValueError` unless it is of this model, in a known format."""
    saved = state_dict.get(KEY)
    if not isinstance(saved, Mapping) or not isinstance(saved.get("format_version"), int):
        raise ValueError(
            "This state_dict was not saved by TRNCG. To go on from another optimizer's run, load "
            "the model's weights alone and start a new TRNCG."
        )
    if saved["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This state_dict has format version {saved['format_version']}, and this release "
            f"reads up to {FORMAT_VERSION}. Upgrade torch-trncg."
        )
    try:
        description = [
            (list(shape), dtype, trained) for shape, dtype, trained in saved["parameters"]
        ]
        run = _run_of(saved, description, device)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"This state_dict is damaged: {error!r}.") from error
    theirs, ours = ([shape for shape, _, _ in entry] for entry in (description, present))
    if theirs != ours:
        raise ValueError(
            f"This state_dict is from another model: its parameters have shapes {theirs}, and "
            f"this optimizer's have {ours}."
        )
    return run


def move_into_group(state_dict: dict[str, Any]) -> None:
    """Store the run in the first group: `torch.distributed.checkpoint` keeps only the usual keys.

    It loads into what a new optimizer gives it, so the run and the counts go as one opaque value.
    """
    torch.save({KEY: state_dict.pop(KEY), "state": state_dict["state"]}, file := io.BytesIO())
    groups = state_dict["param_groups"]
    groups[0][KEY] = file.getvalue()
    state_dict["state"] = {index: {KEY: 0} for group in groups for index in group["params"]}


def moved_out_of_group(state_dict: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `move_into_group`. Any other dictionary is returned as it is."""
    groups = state_dict.get("param_groups")
    if not groups or not groups[0].get(KEY):
        return state_dict
    rest = torch.load(io.BytesIO(groups[0][KEY]), map_location="cpu", weights_only=True)
    names = [name for group in groups for name in group["params"]]
    state = {names[index]: entry for index, entry in rest["state"].items()}
    return {"state": state, "param_groups": [{**groups[0], KEY: None}, *groups[1:]], KEY: rest[KEY]}


def parameter_states(
    state_dict: Mapping[str, Any], groups: Sequence[Mapping[str, Any]]
) -> dict[Tensor, dict[str, Any]]:
    """A copy of each parameter's saved state, in the saved order and dtypes."""
    keys = (key for group in state_dict["param_groups"] for key in group["params"])
    by_key = dict(zip(keys, (p for group in groups for p in group["params"]), strict=False))
    states = state_dict["state"].items()
    return {by_key[key]: _cloned(state) for key, state in states if key in by_key}


def _cloned(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: v.clone() if isinstance(v, Tensor) else v for name, v in values.items()}


def _run_of(saved: Mapping[str, Any], description: Description, device: torch.device) -> Run:
    if (version := saved["format_version"]) in MIGRATIONS:
        state = MIGRATIONS[version](dict(saved))
        old = state.pop("stochastic", None)
        return Run(_typed(state, State, device), description, old_stochastic=old)
    progress = _typed(saved["stochastic"], Progress, device)
    return Run(_typed(saved["state"], State, device), description, progress)


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value.name if isinstance(value, Enum) else value


def _typed(value: Any, kind: Any, device: torch.device) -> Any:
    """The inverse of `_plain`. A field that an earlier release lacked takes its default."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _typed(value, arguments[0], device)
    if origin is dict:
        return dict(value)
    if origin is tuple:
        return tuple(_typed(item, arguments[0], device) for item in value)
    if isinstance(kind, type) and is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(**{name: _typed(item, hints[name], device) for name, item in value.items()})
    if issubclass(kind, Enum):
        return kind[value]
    if not isinstance(value, (int, float) if kind is float else kind):
        raise TypeError(f"expected {kind.__name__}, found {type(value).__name__}")
    return value.to(device, copy=True) if isinstance(value, Tensor) else value
