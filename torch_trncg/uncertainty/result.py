"""The covariance as users get it."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Covariance:
    """Standard errors and their covariance. Printing it gives a table of each value ± its error.

    Attributes:
        std: The standard errors, one tensor for each of `of`, in its shape. An entry that the data
            do not determine has an infinite one, and an entry on its bound has NaN.
        matrix: The covariance of all those entries, flattened and joined in order. It is computed
            when it is first used.
        correlation: The same, divided by the errors.
    """

    std: list[Any]
    _rows: tuple[tuple[str, float, float], ...] = field(repr=False)
    # The matrix is root·rootᵀ, and has the dtype and device of `like`. With None it is an array.
    _root: Tensor = field(repr=False)
    _like: Tensor | None = field(repr=False)

    @cached_property
    def matrix(self) -> Any:
        return self._converted(self._product())

    @cached_property
    def correlation(self) -> Any:
        errors = (matrix := self._product()).diagonal().sqrt()
        return self._converted(matrix.div_(errors).div_(errors[:, None]).clamp_(-1, 1))

    def __str__(self) -> str:
        width = max((len(name) for name, _, _ in self._rows), default=0)
        return "\n".join(f"{name:<{width}}  {_with_error(*rest)}" for name, *rest in self._rows)

    def _product(self) -> Tensor:
        """The matrix, with NaN for every pair that has no covariance."""
        errors = self._root.new_tensor([error for _, _, error in self._rows])
        lacking = ~errors.isfinite()
        matrix = (self._root @ self._root.T).masked_fill_(lacking | lacking[:, None], math.nan)
        matrix.diagonal()[lacking] = errors[lacking]
        return matrix

    def _converted(self, matrix: Tensor) -> Any:
        return matrix.numpy() if self._like is None else matrix.to(self._like)


def _with_error(value: float, error: float) -> str:
    """The text value ± error, with two digits of the error and the value to the same place."""
    if not (0 < error < math.inf and value):
        return f"{value:.6g} ± {error:.2g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 2), 17)}g} ± {error:#.2g}"
