"""Read a TOML file into a dataclass, naming the file and the key of any mistake."""

import argparse
import codecs
import dataclasses
import difflib
import sys
import typing
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

T = TypeVar("T")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class ConfigError(ValueError):
    pass


def load(path: str | Path, kind: type[T]) -> T:
    try:
        raw = Path(path).read_bytes()
        encoding = next(
            (name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig"
        )
        text = raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        return _convert(tomllib.loads(text), kind, "")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}: line {line} is not UTF-8. Save the file as UTF-8.") from None
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None


def from_command_line(kind: type[T], default: str, description: str | None) -> T:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("config", nargs="?", default=default, help=f"a TOML file ({default})")
    try:
        return load(parser.parse_args().config, kind)
    except ConfigError as error:
        parser.exit(2, f"{error}\n")


def require_known(key: str, names: Iterable[str], known: Iterable[str]) -> None:
    choices = list(known)
    for name in names:
        if name not in choices:
            close = difflib.get_close_matches(name, choices, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Use one of: {', '.join(choices)}."
            raise ConfigError(f"unknown {key} {name!r}. {hint}")


def require_positive(config: object, *names: str) -> None:
    for name in names:
        if not getattr(config, name) > 0:
            raise ConfigError(f"{name} must be positive; got {getattr(config, name)!r}.")


def _convert(value: Any, kind: Any, key: str) -> Any:
    origin, arguments = typing.get_origin(kind) or kind, typing.get_args(kind)
    expected = dict if dataclasses.is_dataclass(kind) else origin
    if type(value) is not expected and not (expected is float and type(value) is int):
        raise ConfigError(f"{key} must be of type {expected.__name__}; got {value!r}.")
    if origin is list:
        return [_convert(item, arguments[0], f"{key}[{i}]") for i, item in enumerate(value)]
    if origin is dict:
        return {name: _convert(item, arguments[1], f"{key}.{name}") for name, item in value.items()}
    if expected is not dict:
        return expected(value)
    hints, prefix = typing.get_type_hints(kind), key and f"{key}."
    require_known("key", (prefix + name for name in value), (prefix + name for name in hints))
    for field in dataclasses.fields(kind):
        optional = (field.default, field.default_factory) != (dataclasses.MISSING,) * 2
        if not optional and field.name not in value:
            raise ConfigError(f"the key {prefix + field.name!r} is missing.")
    return kind(
        **{name: _convert(item, hints[name], prefix + name) for name, item in value.items()}
    )
