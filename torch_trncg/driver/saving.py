"""The run's state as plain containers and tensors, which `weights_only=True` can load.

A saved run has a stable part, `state`: its report and the warnings given. Any change to that needs
a new `FORMAT_VERSION`, a migration, and a file in tests/saved/. All else is a `cache`, from which
the run resumes bit for bit. A release whose state has other fields builds the cache anew.
"""

import functools
import io
import types
import typing
import zlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import Any

import torch
from torch import Tensor

from ..budget import Counts
from ..objectives.base import CheckResults
from ..report import Report
from .migrations import MIGRATIONS
from .state import State

FORMAT_VERSION = 3
KEY = "trncg"

# For each parameter of the optimizer: its shape, its dtype, and whether it was being trained.
Description = list[tuple[list[int], str, bool]]


def pack(state: State, report: Report, description: Description) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "parameters": description,
        "state": {**_plain(report), "warned": list(state.checks.warned)},
        "cache": {"schema": _schema(), "fields": _plain(state)},
    }


def unpack(
    state_dict: Mapping[str, Any], present: Description, device: torch.device
) -> tuple[State, Description]:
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
        state = _state_of(saved, device)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"This state_dict is damaged: {error!r}.") from error
    theirs, ours = ([shape for shape, _, _ in entry] for entry in (description, present))
    if theirs != ours:
        raise ValueError(
            f"This state_dict is from another model: its parameters have shapes {theirs}, and "
            f"this optimizer's have {ours}."
        )
    return state, description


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
    if not groups or KEY not in groups[0]:
        return state_dict
    rest = torch.load(io.BytesIO(groups[0][KEY]), map_location="cpu", weights_only=True)
    names = [name for group in groups for name in group["params"]]
    first = {name: value for name, value in groups[0].items() if name != KEY}
    state = {names[index]: entry for index, entry in rest["state"].items()}
    return {"state": state, "param_groups": [first, *groups[1:]], KEY: rest[KEY]}


def _state_of(saved: Mapping[str, Any], device: torch.device) -> State:
    if (version := saved["format_version"]) in MIGRATIONS:
        return _typed(MIGRATIONS[version](saved["state"]), State, device)
    stable = dict(saved["state"])
    checks = CheckResults(warned=tuple(stable.pop("warned")))
    report = _typed(stable, Report, device)
    if (cache := saved.get("cache")) and cache["schema"] == _schema():
        return _typed(cache["fields"], State, device)
    counts = Counts(**{field.name: getattr(report, field.name) for field in fields(Counts)})
    return State(report.status, counts=counts, checks=checks, loaded_report=report)


@functools.cache
def _schema() -> int:
    """A digest of the names and types of all the state's fields."""

    def described(kind: Any) -> str:
        if isinstance(kind, type) and is_dataclass(kind):
            return str({name: described(own) for name, own in typing.get_type_hints(kind).items()})
        return ",".join(map(described, typing.get_args(kind))) or getattr(kind, "__name__", "")

    return zlib.crc32(described(State).encode())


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
