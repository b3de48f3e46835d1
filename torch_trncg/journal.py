"""The products of an iteration that a limit cut off.

The next call repeats that iteration from the same state, and so asks for the same products. With
these in hand it goes on from where the last one stopped.
"""

from torch import Tensor

from .linalg.vectors import dot, probe_like

Key = tuple[str, int, float]


class Journal:
    def __init__(self, memory_limit: int) -> None:
        self._room = memory_limit
        self._images: dict[Key, Tensor] = {}
        self._probe: Tensor | None = None

    def __len__(self) -> int:
        return len(self._images)

    def key(self, matrix: str, vector: Tensor) -> Key:
        probe = self._probe
        if probe is None or (probe.shape, probe.dtype) != (vector.shape, vector.dtype):
            self._probe = probe = probe_like(vector)
        return matrix, vector.itemsize, dot(vector, probe)

    def find(self, key: Key) -> Tensor | None:
        image = self._images.get(key)
        return None if image is None else image.clone()

    def keep(self, key: Key, image: Tensor) -> None:
        if image.nbytes <= self._room:
            self._room -= image.nbytes
            self._images[key] = image.clone()
