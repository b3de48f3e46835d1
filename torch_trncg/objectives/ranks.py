"""Means over a process group that no single rank's failure can hang."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, distributed
from torch.distributed import ProcessGroup

from ..budget import Budget, Counts, LimitReached, Memory, Work
from ..report import Status

T = TypeVar("T")


class Ranks:
    """Sums over the ranks. Each carries two flags: that a rank has failed, and that time is up."""

    def __init__(self, group: ProcessGroup, device: torch.device, budget: Budget) -> None:
        self.group, self.size = group, distributed.get_world_size(group)
        self._budget = budget
        self._flags = torch.zeros(2, dtype=torch.float64, device=device)

    @classmethod
    def without_limits(cls, group: ProcessGroup, device: torch.device) -> "Ranks":
        return cls(group, device, Budget(Counts(), Work(), Memory(0)))

    def together(self, compute: Callable[[], T]) -> T:
        """Run something on every rank. If it raises on one, it raises on all."""
        try:
            result = compute()
        except BaseException:
            self.exchange_failure(failed=True)
            raise
        self.exchange_failure(failed=False)
        return result

    def exchange_failure(self, *, failed: bool) -> None:
        """Raises on the ranks that have not failed, if some other has."""
        self._exchange(self._flags[:0], failed=failed)

    def mean(self, compute: Callable[[], Tensor], like: Tensor) -> Tensor:
        """The mean of a vector, in one message. A rank that fails sends zeros like `like`."""
        try:
            local = compute()
        except BaseException:
            self.send_failure(like)
            raise
        return self._exchange(local.to(like.dtype), failed=False) / self.size

    def send_failure(self, like: Tensor) -> None:
        """Report a failure in place of this rank's part of a mean."""
        self._exchange(torch.zeros_like(like), failed=True)

    def mean_of(self, *numbers: float) -> list[float]:
        vector = self._flags.new_tensor(numbers)
        return self.mean(lambda: vector, vector).tolist()

    def average_in_place(self, tensor: Tensor) -> None:
        """Average a matrix that is too large to copy. Call `together` first, for the checking."""
        distributed.all_reduce(tensor.div_(self.size), group=self.group)

    def total(self, tensor: Tensor) -> Tensor:
        """The sum, on the tensor's own device. Like the next three, it does no checking."""
        result = tensor.to(self._flags.device, copy=True).contiguous()
        distributed.all_reduce(result, group=self.group)
        return result.to(tensor.device)

    def gathered(self, tensor: Tensor) -> list[Tensor]:
        """Each rank's tensor, whatever its shape."""
        tensors = self.size * [tensor]
        distributed.all_gather_object(tensors, tensor, group=self.group)
        return tensors

    def largest(self, vector: Tensor) -> Tensor:
        result = vector.clone()
        distributed.all_reduce(result, distributed.ReduceOp.MAX, group=self.group)
        return result

    def all_equal(self, *numbers: float) -> bool:
        vector = self._flags.new_tensor(numbers)
        most, negated_least = self.largest(torch.stack([vector, -vector]))
        return torch.equal(most, -negated_least)

    def _exchange(self, payload: Tensor, *, failed: bool) -> Tensor:
        message = torch.cat([payload, payload.new_tensor([failed, self._budget.expired])])
        distributed.all_reduce(message, group=self.group)
        failures, expiries = message[-2:].tolist()
        if failures and not failed:
            raise RuntimeError(
                "The closure raised on another rank; see that rank's error. Every rank is back "
                "at the last accepted point."
            )
        if expiries and not failed:
            raise LimitReached(Status.MAX_TIME)
        return message[:-2]
