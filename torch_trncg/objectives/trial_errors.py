"""Tell a numerical error, which only rejects a trial, from one that must reach the user."""

from collections.abc import Callable
from typing import TypeVar

from ..errors import AFTER_THE_LOSS, is_out_of_memory

T = TypeVar("T")


class TrialErrors:
    """Rejects a trial whose error comes again at that point, and does not come at a good one."""

    def __init__(self) -> None:
        self.last = ""
        self._confirmed: set[type] = set()

    def guard(
        self,
        attempt: Callable[[], T],
        at_good_point: Callable[[], object],
        warn: Callable[[str], None],
    ) -> T | None:
        try:
            return attempt()
        except Exception as error:
            if not is_numerical(error):
                raise
            if type(error) not in self._confirmed and (
                not _raises(attempt) or _raises(at_good_point)
            ):
                raise
            self._confirmed.add(type(error))
            first_line = str(error).partition("\n")[0][:200]
            self.last = f"{type(error).__name__}: {first_line}"
        warn(self.last)
        return None


def is_numerical(error: Exception) -> bool:
    """Whether the point may have caused this error. Not if the closure had a finite loss.

    PyTorch's factorisations raise RuntimeError, and ODE solvers assert that their step is positive.
    """
    return (
        isinstance(error, ArithmeticError | ValueError | RuntimeError | AssertionError)
        and not isinstance(error, NotImplementedError | RecursionError | LookupError)
        and not (isinstance(error, RuntimeError) and is_out_of_memory(error))
        and not getattr(error, AFTER_THE_LOSS, False)
    )


def _raises(attempt: Callable[[], object]) -> bool:
    try:
        attempt()
    except Exception as error:
        if not is_numerical(error):
            raise
        return True
    return False
