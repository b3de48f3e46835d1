"""The stochastic step: one cheap update for each batch, and a running average as the answer.

Its length follows the size of each tensor, and falls as 1/√k, so it needs neither a rate nor the
run's end. Averaging the iterates (Polyak and Juditsky, 1992) removes the noise that is left.
"""

import math
from dataclasses import dataclass, field, replace
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor

from ..bounds.box import Box
from ..budget import Memory
from ..closures.parameters import Parameters
from ..kronecker.soap import Shape, Soap, Stacks, groups_of, widest_axis
from ..linalg.vectors import is_finite
from ..objectives.batch import Batch, Calling

NAME = "soap (averaged)"
# A step's length over its tensor's size, the updates of the warm-up, and the count of updates from
# which the length falls as 1/√k.
_LENGTH, _WARM_UP, _DECAY = 0.1, 20, 200
# The average covers about the last 1/`_TAIL` of the iterates.
_TAIL = 10
# The most updates between two batches on which the average is evaluated too.
_PROBE_INTERVAL = 8
# Steps are shortened while the iterate's loss is more than this many times the average's.
_MOST_RATIO = 3.0


class Update(NamedTuple):
    """The next state, and the batch's loss and gradient before it."""

    state: "Stochastic"
    value: float
    gradient: Tensor


@dataclass(frozen=True)
class Stochastic:
    x: Tensor
    average: Tensor
    soaps: tuple[Soap, ...]
    widest: int
    # For each entry, the root mean square of its tensor at the start.
    sizes: Tensor
    # The updates so far, and the count from which the average is taken.
    count: int = 0
    averaged_from: int = 0
    # The share of the full length that steps take, and running means of the two losses that set it.
    share: float = 1.0
    value: float = 0.0
    average_value: float = 0.0
    # The last batch's point and loss, by which a repeated batch is recognised.
    last_x: Tensor | None = None
    last_value: float = 0.0
    # All batches so far, also those that were skipped.
    batches: int = 0
    learnt: Calling = field(default_factory=Calling)

    @classmethod
    def start(cls, x: Tensor, flat: Parameters, flops: float, memory: Memory) -> "Stochastic":
        """The state at x, for a loss whose gradient takes these flops."""
        widest = widest_axis(_shapes(flat), x, flops, memory.kronecker_factors)
        soaps = tuple(Soap.start(own, x) for own in groups_of(_shapes(flat), widest, x.device))
        return cls(x, x, soaps, widest, _sizes(x, flat))

    @property
    def probe_interval(self) -> int:
        """The updates between evaluations of the average, which changes fastest at the start."""
        return min(1 + self.count // _WARM_UP, _PROBE_INTERVAL)

    @property
    def probes(self) -> bool:
        return self.count % self.probe_interval == 0

    @property
    def calling(self) -> Calling:
        """How to call the closure. Calls at the average are watched, in case it has changed."""
        return replace(self.learnt, is_plain=False) if self.probes else self.learnt

    @property
    def unseen_value(self) -> float:
        """The last batch's loss, scaled to the average by the ratio at the last probes."""
        if min(self.value, self.average_value) > 0:
            return self.last_value * self.average_value / self.value
        return self.last_value + self.average_value - self.value

    def update_flops(self, flat: Parameters) -> float:
        return sum(stacks.flops for stacks in self._groups(flat))

    def moved_to(self, x: Tensor) -> "Stochastic":
        """The state after the program has edited the parameters. The average starts anew."""
        return replace(self, x=x, average=x, averaged_from=self.count)

    def after(self, batch: Batch, flat: Parameters, box: Box | None) -> Update | None:
        """The update on this batch, or None if it is NaN or infinite at the average too."""
        state = self
        value, gradient, x = batch.first_order(self.x, is_trial=self.x is not self.average)
        if not (math.isfinite(value) and is_finite(gradient)):
            if self.x is self.average:
                return None
            # The iterate may have left the domain of the loss.
            state = replace(self, x=self.average, share=self.share / 2)
            return state.after(batch, flat, box)
        if self.probes:
            average_value = value if self.x is self.average else batch.value(self.average)
            state = self._probed(value, average_value) if math.isfinite(average_value) else self
        state = replace(state, x=x, last_x=x, last_value=value, learnt=batch.next_calling)
        return Update(state._updated(gradient, flat, box), value, gradient)

    def _probed(self, value: float, average_value: float) -> "Stochastic":
        """Adapt the step's length to the losses of the iterate and the average on one batch."""
        early = _WARM_UP / (_WARM_UP + self.count)
        weight = max(0.2, early)
        value = self.value + weight * (value - self.value)
        level = self.average_value + weight * (average_value - self.average_value)
        ratio = 1 + max(value - level, 0.0) / (abs(level) or math.inf)
        change = (_MOST_RATIO / ratio) ** (early if ratio > _MOST_RATIO else 0.05)
        return replace(self, share=min(self.share * change, 1.0), value=value, average_value=level)

    def _updated(self, gradient: Tensor, flat: Parameters, box: Box | None) -> "Stochastic":
        if box is not None:
            gradient = gradient.masked_fill(box.blocks(self.x, -gradient), 0)
        count, groups, x, soaps = self.count + 1, self._groups(flat), self.x.clone(), []
        length = self.share * _LENGTH * min(count / _WARM_UP, 1) / math.sqrt(1 + count / _DECAY)
        pieces = (v.split([stacks.size for stacks in groups]) for v in (x, gradient, self.sizes))
        for stacks, soap, part, slope, sizes in zip(groups, self.soaps, *pieces, strict=True):
            soap, direction = soap.step(stacks, slope, count)
            # The rotations would otherwise move the entries that the program masks.
            part.addcmul_(direction.masked_fill_(slope == 0, 0), sizes, value=-length)
            soaps.append(soap)
        average = x = flat.representable(box.project(x) if box else x)
        if (averaged := count - self.averaged_from) > _TAIL:
            average = flat.representable(self.average.lerp(x, _TAIL / averaged))
            average = box.project(average) if box else average
        return replace(self, x=x, average=average, soaps=tuple(soaps), count=count)

    def _groups(self, flat: Parameters) -> list[Stacks]:
        return groups_of(_shapes(flat), self.widest, self.x.device)


def _shapes(flat: Parameters) -> tuple[Shape, ...]:
    return tuple((*p.shape, 2) if p.is_complex() else tuple(p.shape) for p in flat.parameters)


def _sizes(x: Tensor, flat: Parameters) -> Tensor:
    """Each entry's scale: its matrix's root mean square, and at least the median matrix's."""
    pieces = x.split(flat.sizes)
    own = [float(piece.square().mean().sqrt()) if len(piece) else 0.0 for piece in pieces]
    matrices = [size * (p.dim() > 1) for size, p in zip(own, flat.parameters, strict=True)]
    typical = median([*filter(None, matrices)] or [*filter(None, own)] or [1.0])
    pairs = zip(pieces, matrices, strict=True)
    return torch.cat([torch.full_like(piece, max(size, typical)) for piece, size in pairs])
