"""What every method is given, and what it returns."""

from dataclasses import dataclass

import torch

from ..objectives.point import Point
from ..options import Options
from ..report import Status
from .state import MethodState


@dataclass(frozen=True)
class Context:
    options: Options
    state: MethodState
    # For a problem in units of its own: the size of a typical loss, and the least size of x.
    loss_unit: float = 1.0
    least_x_scale: float | None = None

    def products_left(self, point: Point) -> int:
        """The products that the next run of CG or of the oracle may take."""
        return self.options.oracle_budget or point.objective.budget.products_left(
            len(point.x), for_a_tolerance=self.options.requests_certificate
        )

    def generator(self, device: torch.device) -> torch.Generator:
        """A fresh stream for each use, so that one integer is the whole random state."""
        self.state.draws += 1
        # Large odd multipliers, since the CPU generator reads only the low 32 bits of its seed.
        mixed = self.options.seed * 0x9E3779B97F4A7C15 + self.state.draws * 0xBF58476D1CE4E5B9
        return torch.Generator(device).manual_seed(mixed % 2**63)


@dataclass(frozen=True)
class Outcome:
    """Where an iteration ended. `detail` adds to the status's own message."""

    point: Point
    status: Status = Status.RUNNING
    detail: str = ""
