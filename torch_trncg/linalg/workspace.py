"""Large scratch arrays that are kept from step to step.

The system hands out a fresh array of several megabytes one page fault at a time, which costs a
third as much as factoring it.
"""

import math

from torch import Tensor


class Workspace:
    def __init__(self) -> None:
        self._arrays: dict[str, Tensor] = {}

    def array(self, name: str, shape: tuple[int, int], like: Tensor) -> Tensor:
        """An uninitialised array, which is valid until this name is next asked for."""
        size = math.prod(shape)
        held = self._arrays.pop(name, None)
        if held is None or not size <= len(held) <= 2 * size or held.dtype != like.dtype:
            del held
            held = like.new_empty(size)
        self._arrays[name] = held
        return held[:size].view(shape)
