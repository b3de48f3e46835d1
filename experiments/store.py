"""Results as one JSON file a run, so that an interrupted experiment takes up where it stopped."""

import json
import multiprocessing
import os
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any


class Store:
    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        (self.folder / "runs").mkdir(parents=True, exist_ok=True)

    def get(self, *key: object) -> Any:
        path = self._path(key)
        return json.loads(path.read_text()) if path.exists() else None

    def put(self, result: Any, *key: object) -> None:
        """Written whole or not at all."""
        draft = self._path(key).with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(result))
        draft.replace(self._path(key))

    def _path(self, key: tuple[object, ...]) -> Path:
        name = re.sub(r"[^\w.=+-]+", "_", "--".join(map(str, key)))
        return self.folder / "runs" / f"{name}.json"


def in_new_process(function: Callable[..., Any], *arguments: object) -> Any:
    """So that its peak memory is its own, and its changes to the process do not last."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def markdown_table(header: list[str], rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
