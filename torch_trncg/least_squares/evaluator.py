"""Evaluate terms between steps: on every rank together, and with the model's state restored."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, cast

import torch
from torch import Tensor, distributed
from torch.distributed import ProcessGroup

from ..bounds.box import Box
from ..budget import LimitReached
from ..closures.model_state import ModelState
from ..closures.parameters import Parameters
from ..closures.replay import seed_globally
from ..objectives.distributed import replica_group
from ..objectives.ranks import Ranks
from ..objectives.trial_errors import is_numerical
from ..report import Status
from .terms import Rows, tiles

T = TypeVar("T")
Compute = Callable[[Rows], Tensor]
Shape = tuple[int, ...]


class Evaluator:
    # The model's state, while a call of `run` is under way.
    model_state: ModelState

    def __init__(self, parameters: Parameters, group: ProcessGroup | None) -> None:
        self.parameters, self.group = parameters, group
        self.box: Box | None = None
        self.deadline = math.inf

    def run(self, compute: Callable[[], T], seed: int, at: Tensor | None = None) -> T:
        """Call `compute` with the global generators seeded, so that samplers repeat, and put back.

        If it raises on one rank, it raises on all.
        """
        try:
            result = self._locally(compute, seed, at)
        except BaseException:
            self.group = self.group or replica_group(self.parameters.parameters)
            if ranks := self.ranks:
                ranks.exchange_failure(failed=True)
            raise
        if ranks := self.ranks:
            ranks.exchange_failure(failed=False)
        return result

    def seed(self, seed: int) -> None:
        """Seed the global generators within `run`, so that each rank draws its own rows."""
        has_ranks = distributed.is_available() and distributed.is_initialized()
        seed_globally(seed + (distributed.get_rank() if has_ranks else 0), self.parameters.devices)

    def tiled(self, compute: Compute, shape: Shape, rows: Rows, tile: int, x: Tensor) -> Tensor:
        """Within `run`: an array of this shape for each row at x, in float64 on the CPU."""
        return torch.cat([*self._by_tiles(compute, shape, rows, tile, x)])

    def mean_of_tiles(self, compute: Compute, rows: Rows, tile: int, x: Tensor) -> Tensor:
        """Like `tiled`, but one entry for the mean of the rows. Only one tile is held."""
        total = sum(
            part.sum(0, keepdim=True) for part in self._by_tiles(compute, (), rows, tile, x)
        )
        return cast(Tensor, total) / (len(rows[0]) if rows else 1)

    def mean(self, numbers: Sequence[float]) -> list[float]:
        """The mean of each number over the ranks."""
        return ranks.mean_of(*numbers) if (ranks := self.ranks) else list(numbers)

    def anywhere(self, flag: bool) -> bool:
        return self.mean([flag])[0] > 0

    @property
    def ranks(self) -> Ranks | None:
        return Ranks.without_limits(self.group, self.parameters.device) if self.group else None

    def check_time(self) -> None:
        """Raise if the deadline has passed on any rank, so that all stop together."""
        if self.deadline < math.inf and self.anywhere(time.perf_counter() >= self.deadline):
            raise LimitReached(Status.MAX_TIME)

    def _by_tiles(
        self, compute: Compute, shape: Shape, rows: Rows, tile: int, x: Tensor
    ) -> Iterator[Tensor]:
        self.parameters.load(x)
        for number, part in enumerate(tiles(rows, tile)):
            # Ranks have different numbers of tiles.
            if number and not self.group:
                self.check_time()
            yield _or_nan(compute, shape, part)

    def _locally(self, compute: Callable[[], T], seed: int, at: Tensor | None) -> T:
        with ModelState(self.parameters, box=self.box) as state, state.first_evaluation():
            self.model_state = state
            self.parameters.load(state.start if at is None else at)
            state.unfuse(True)
            self.seed(seed)
            try:
                with torch.enable_grad(), state.users_autocast():
                    result = compute()
            finally:
                self.parameters.loaded = None  # A term may have clamped them.
        if self.group is None and state.replicated is not None:
            self.group = state.replicated.process_group
        return result


def _or_nan(compute: Compute, shape: Shape, rows: Rows, splits: int = 12) -> Tensor:
    """The rows' results. Parts that raise a numerical error are NaN, as found by bisection."""
    count = len(rows[0]) if rows else 1
    try:
        return compute(rows).detach().cpu().double()
    except Exception as error:
        if not is_numerical(error):
            raise
        if count == 1 or not splits:
            return torch.full((count, *shape), torch.nan, dtype=torch.float64, device="cpu")
        first, second = tiles(rows, (count + 1) // 2)
        head = _or_nan(compute, shape, first, splits - 1)
        tail = _or_nan(compute, shape, second, 0 if head.isnan().any() else splits - 1)
        if not (found := torch.cat([head, tail])).isnan().any():
            raise
        return found
