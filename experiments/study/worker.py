"""What one worker process does: every run of one problem that is not yet on disk."""

import zlib

from ..store import Store
from . import cutest, solvers
from .settings import Settings


def catalogue_key(settings: Settings) -> tuple[object, ...]:
    sizes = repr((settings.smallest, settings.largest, settings.resized_n, settings.resized))
    return "catalogue", zlib.crc32(sizes.encode())


def list_problems(settings: Settings) -> dict[str, dict[str, int]]:
    return cutest.catalogue(
        settings.smallest, settings.largest, settings.resized_n, settings.resized
    )


def run_key(
    settings: Settings, name: str, fields: dict[str, int], solver: str, pair: list[float]
) -> tuple[object, ...]:
    limits = settings.max_iterations, settings.max_products_per_variable
    return name, *fields.values(), solver, *pair, *limits


def missing_runs(
    settings: Settings, name: str, fields: dict[str, int]
) -> list[tuple[str, list[float]]]:
    """Those never made, and those cut short by a time limit that has since been raised."""
    store, missing = Store(settings.output), []
    for pair in settings.tolerances:
        for solver in settings.solvers:
            old = store.get(*run_key(settings, name, fields, solver, pair))
            if old is None or (
                old["ending"] == "time limit" and old["seconds"] < settings.time_limit
            ):
                missing.append((solver, pair))
    return missing


def solve(settings: Settings, name: str, fields: dict[str, int]) -> None:
    function, store = cutest.load(name, fields), Store(settings.output)
    products = settings.max_products_per_variable * len(function.x0)
    for solver, pair in missing_runs(settings, name, fields):
        limits = settings.time_limit, settings.max_iterations, products
        result = solvers.run(solver, function, pair, *limits)
        store.put(result, *run_key(settings, name, fields, solver, pair))
