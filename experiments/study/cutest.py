"""CUTEst's unconstrained problems (Gould, Orban and Toint, 2015), as translated by sif2jax."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Function:
    """NumPy callables with SciPy's signatures."""

    x0: np.ndarray
    fun: Callable
    jac: Callable
    hessp: Callable
    hess: Callable


@functools.cache
def _collection() -> dict[str, Any]:
    """Importing sif2jax takes minutes, so each worker does it once."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import sif2jax

    return {problem.name: problem for problem in sif2jax.unconstrained_minimisation_problems}


def catalogue(
    smallest: int, largest: int, resized_n: int, resized: dict[str, dict[str, int]]
) -> dict[str, dict[str, int]]:
    """The problems of a size in range, each with the fields that resize it, if any."""
    chosen = {}
    for name, problem in sorted(_collection().items()):
        fields = {}
        if problem.y0.size > largest and resized_n:
            size_field = "_n" if "_n" in vars(problem) else "n"
            fields = resized.get(name, {size_field: resized_n})
        if smallest <= _resized(problem, fields).y0.size <= largest:
            chosen[name] = fields
    return chosen


def load(name: str, fields: dict[str, int]) -> Function:
    problem = _resized(_collection()[name], fields)
    import jax

    def objective(x: Any) -> Any:
        return problem.objective(x, problem.args)

    def product(x: Any, v: Any) -> Any:
        return jax.jvp(jax.grad(objective), (x,), (v,))[1]

    def compiled(function: Callable, *example: np.ndarray) -> Callable:
        executable = jax.jit(function).lower(*example).compile()
        return lambda *arguments: np.array(executable(*arguments))

    x0 = np.array(problem.y0, dtype=np.float64)
    value = compiled(objective, x0)
    return Function(
        x0,
        lambda x: float(value(x)),
        compiled(jax.grad(objective), x0),
        compiled(product, x0, x0),
        compiled(jax.hessian(objective), x0),
    )


def _resized(problem: Any, fields: dict[str, int]) -> Any:
    """The classes are frozen, and their constructors do not all take a size."""
    copy = object.__new__(type(problem))
    vars(copy).update({**vars(problem), **fields})
    return copy
