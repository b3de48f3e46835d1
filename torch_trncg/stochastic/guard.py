"""Keep an outlier, or a gradient that is not finite, from undoing a run."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# A gradient's norm is limited to this many times the recent ones.
LIMIT = 5.0
# The weight of a new norm in their running geometric mean.
_WEIGHT = 0.2
# So many calls in a row without a finite gradient are an error.
MOST_SKIPPED = 40

ALL_SKIPPED = (
    f"At least {MOST_SKIPPED} gradients in a row were NaN or infinite, so nothing is being "
    "trained. They changed no parameter. Look for NaN in the data or the weights, or a log, sqrt "
    "or division at zero."
)


class Guard:
    """Scales each gradient and tests it, on the device."""

    def __init__(self, numbers: Tensor, calls: int) -> None:
        # The limit on the norm, the count of finite gradients, and the last norm.
        self.numbers = numbers
        self._ceiling, self._taken, self.norm = numbers
        self._is_finite = torch.zeros_like(self.norm)
        # The count of skipped gradients, as it last arrived on the host.
        self._skipped = torch.zeros_like(self.norm, device="cpu", pin_memory=numbers.is_cuda)
        # The highest count of finite gradients seen from the host, and the call at which it was.
        self._seen, self._seen_at = 0.0, calls

    def limit(self, parts: Sequence[Tensor], calls: int, *, adapts: bool) -> Tensor:
        """Scale a gradient's parts in place. Returns 1, or 0 if it was not finite and is now 0.

        No norm is left above 1, and ordinary ones are near 1/`LIMIT`, so that no moment overflows
        or underflows. If it `adapts`, this norm joins the mean, unless it is 0.
        """
        if len(parts) == 1:
            torch.linalg.vector_norm(parts[0], out=self.norm)
        else:
            norms = [torch.linalg.vector_norm(part).to(self.norm) for part in parts]
            torch.linalg.vector_norm(torch.stack(norms), out=self.norm)
        if adapts:
            rise = (LIMIT * self.norm / self._ceiling).log_().nan_to_num_(0, 0, 0)
            rise = rise.clamp_(max=math.log(LIMIT)) if calls > 1 else rise
            self._ceiling.mul_(rise.mul_(max(_WEIGHT, 1 / calls)).exp_())
        divisor = torch.maximum(self.norm, self._ceiling)
        for part in parts:
            part.div_(divisor.to(part.device)).nan_to_num_(0, 0, 0)
        self._taken.add_(torch.lt(self.norm, math.inf, out=self._is_finite))
        return self._is_finite

    def has_skipped(self, calls: int) -> bool:
        """Whether any gradient was skipped. Raises `FloatingPointError` after many in a row.

        It does not wait for a GPU, whose answer may therefore be that to the last call.
        """
        self._skipped.copy_(calls - self._taken, non_blocking=self.numbers.is_cuda)
        skipped = float(self._skipped.numpy())
        if calls - skipped > self._seen:
            self._seen, self._seen_at = calls - skipped, calls
        elif calls - self._seen_at >= MOST_SKIPPED:
            self._seen_at = calls
            raise FloatingPointError(ALL_SKIPPED)
        return skipped > 0
