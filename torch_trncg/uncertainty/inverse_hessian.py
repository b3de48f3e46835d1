"""`hess_inv` for SciPy's result."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.sparse.linalg import LinearOperator

_ARITHMETIC = np.add, np.subtract, np.multiply, np.divide, np.negative, np.power
_AMBIGUOUS = (
    "torch-trncg reads * and ** on hess_inv as matrix products, as L-BFGS-B's operator does. Write "
    "@ for those, or hess_inv.todense() to work entry by entry."
)


class InverseHessian(NDArrayOperatorsMixin, LinearOperator):  # type: ignore[misc]
    """An inverse Hessian that is computed on first use, and serves as an operator or an array."""

    def __init__(self, size: int, compute: Callable[[], Any] | None) -> None:
        LinearOperator.__init__(self, np.float64, (size, size))
        self._compute = compute

    def todense(self) -> Any:
        return self._matrix.copy()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return self._matrix.astype(dtype or self.dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        """Arithmetic gives another of these, so that an operator's methods still work."""
        if any(out is self for out in options.get("out", ())):
            del options["out"]
        are_operators = [isinstance(given, LinearOperator) for given in inputs]
        arrays = [a.dot(np.eye(len(self))) if isinstance(a, LinearOperator) else a for a in inputs]
        is_power = ufunc is np.power and isinstance(inputs[1], int) and inputs[1] >= 0
        is_product = ufunc is np.multiply and method == "__call__" and all(map(np.ndim, arrays))
        if is_power or is_product:
            warnings.warn(_AMBIGUOUS, stacklevel=3)
            result = (np.linalg.matrix_power if is_power else np.matmul)(*arrays)
        else:
            result = getattr(ufunc, method)(*arrays, **options)
        stays = (ufunc in _ARITHMETIC and not is_product) or (
            len(inputs) > 1 and all(are_operators)
        )
        is_square = np.shape(result) == self.shape and "out" not in options
        return _unpickled(len(self), result) if stays and is_square else result

    def __getattr__(self, name: str) -> Any:
        """An array's methods, such as `copy` and `diagonal`."""
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"hess_inv has no attribute {name!r}")
        return getattr(self._matrix, name)

    def __getitem__(self, index: Any) -> Any:
        return self._matrix[index]

    def __len__(self) -> int:
        return self.shape[0]

    __hash__ = object.__hash__

    def __deepcopy__(self, memo: object) -> "InverseHessian":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the matrix without the user's function, which may not be picklable."""
        return _unpickled, (self.shape[0], vars(self).get("_matrix"))

    def _matvec(self, vector: Any) -> Any:
        return self._matrix @ vector

    def _matmat(self, matrix: Any) -> Any:
        return self._matrix @ matrix

    def _adjoint(self) -> "InverseHessian":
        return _unpickled(len(self), self._matrix.T)

    _transpose = _adjoint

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
