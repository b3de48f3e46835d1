"""`hess_inv` for SciPy's result."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class InverseHessian(NDArrayOperatorsMixin):
    """An array that is computed on first use, since it takes a product for each parameter."""

    def __init__(self, size: int, compute: Callable[[], Any] | None) -> None:
        self.shape, self._compute = (size, size), compute

    def todense(self) -> Any:
        """The array, as programs written for L-BFGS-B ask for it."""
        return self._matrix.copy()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return self._matrix.astype(dtype or np.float64)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(out is self for out in options.get("out", ())):
            del options["out"]
        arrays = [a.todense() if isinstance(a, InverseHessian) else a for a in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        """An array's methods, such as `copy` and `diagonal`."""
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"hess_inv has no attribute {name!r}")
        return getattr(self._matrix, name)

    def __getitem__(self, index: Any) -> Any:
        return self._matrix[index]

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<{len(self)}x{len(self)} array, computed on first use>"

    __hash__ = object.__hash__

    def __deepcopy__(self, memo: object) -> "InverseHessian":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the matrix without the user's function, which may not be picklable."""
        return _unpickled, (len(self), vars(self).get("_matrix"))

    @cached_property
    def _matrix(self) -> Any:
        if self._compute is None:
            raise ValueError(
                "hess_inv is computed when it is first used, which needs the function. Call "
                "hess_inv.todense() before the result is pickled."
            )
        return self._compute()


def _unpickled(size: int, matrix: Any) -> InverseHessian:
    inverse = InverseHessian(size, None)
    if matrix is not None:
        inverse._matrix = matrix
    return inverse
