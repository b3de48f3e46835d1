"""What each group of parameters asks of the step: its scale, its weight decay and its bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .arrays import real
from .buffers import Slot

Slots = Mapping[Tensor, Slot]


@dataclass(frozen=True)
class Group:
    parameters: Sequence[Tensor]
    # Multiplies the step.
    scale: float
    weight_decay: float
    decouples_decay: bool
    # The lower and the upper bounds of the parameters that have any.
    bounds: Mapping[Tensor, tuple[Tensor, Tensor]]
    # What is minimised is the loss times this.
    sign: float

    def gather(self, slots: Slots, targets: list[Tensor]) -> None:
        """Copy the gradients, with any coupled decay, and without what a bound stops."""
        grads = (p.grad for p in slots if p.grad is not None)
        dense = [real(g if g.layout == torch.strided else g.to_dense()) for g in grads]
        torch._foreach_copy_(targets, dense)
        if self.sign < 0:
            torch._foreach_neg_(targets)
        if self.weight_decay and not self.decouples_decay:
            iterates = [slot.iterate for slot in slots.values()]
            torch._foreach_add_(targets, iterates, alpha=self.weight_decay)
        for (parameter, slot), slope in zip(slots.items(), targets, strict=True):
            if sides := self.bounds.get(parameter):
                is_blocked = torch.where(
                    slope > 0, slot.iterate <= sides[0], slot.iterate >= sides[1]
                )
                # A product, unlike a fill, keeps a NaN for the guard to find.
                slope.mul_(~is_blocked)

    def move(self, slots: Slots) -> None:
        """Step against the direction, and take the new iterate into the average."""
        own = list(slots.values())
        iterates, directions = [s.iterate for s in own], [s.gradient for s in own]
        if self.weight_decay and self.decouples_decay:
            torch._foreach_add_(directions, iterates, alpha=self.weight_decay)
        torch._foreach_addcmul_(iterates, directions, [s.length for s in own], -self.scale)
        self.project(slots)
        torch._foreach_lerp_([s.average for s in own], iterates, [s.weight for s in own])

    def project(self, slots: Slots) -> None:
        """Put both points within the bounds. Interpolation between them then stays within."""
        for parameter, sides in self.bounds.items():
            if slot := slots.get(parameter):
                slot.iterate.clamp_(*sides)
                slot.average.clamp_(*sides)
