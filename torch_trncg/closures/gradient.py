"""A flat gradient that remembers which parameters had none."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Gradient:
    vector: Tensor
    # The start and stop of each parameter that the loss did not use.
    unused: tuple[tuple[int, int], ...] = ()

    def times(self, sign: float) -> "Gradient":
        return self if sign == 1 else Gradient(sign * self.vector, self.unused)
