"""A box, as limits on a point or on a step from it."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.vectors import widen

# A step that is aimed at a bound misses it by up to this many ulps of its own length.
_AIMING_ULPS = 8


@dataclass(frozen=True)
class Box:
    """Lower and upper limits for each entry. A side with no bound is infinite."""

    lower: Tensor
    upper: Tensor

    @cached_property
    def digest(self) -> int:
        """A checksum of the bounds. It is never 0, which stands for no bounds."""
        return 1 + zlib.crc32(torch.cat([self.lower, self.upper]).cpu().numpy().data)

    @cached_property
    def closed(self) -> Tensor:
        """The entries that cannot move at all."""
        return self.lower == self.upper

    @cached_property
    def is_finite(self) -> bool:
        return bool((self.lower.isfinite() & self.upper.isfinite()).all())

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower.to(x.dtype), self.upper.to(x.dtype))

    def excludes(self, x: Tensor) -> Tensor:
        return (x < self.lower) | (x > self.upper)

    def touches(self, x: Tensor) -> Tensor:
        return (x <= self.lower) | (x >= self.upper)

    def blocks(self, x: Tensor, direction: Tensor) -> Tensor:
        """The entries that are on a bound, and that the direction would take past it."""
        outward = ((x <= self.lower) & (direction < 0)) | ((x >= self.upper) & (direction > 0))
        return outward | self.closed

    def around(self, x: Tensor, active: Tensor) -> "Box":
        """The steps from x that stay inside, and leave the active entries where they are."""
        return Box(
            *((widen(side) - widen(x)).masked_fill(active, 0) for side in (self.lower, self.upper))
        )

    def in_units(self, units: Tensor) -> "Box":
        return Box(self.lower / units, self.upper / units)

    def distance(self, start: Tensor | float, direction: Tensor) -> float:
        """The multiple of the direction at which it first meets a bound."""
        distance = torch.where(direction > 0, self.upper, self.lower) - start
        return float(torch.where(direction != 0, distance / direction, torch.inf).min())

    def add(self, x: Tensor, step: Tensor) -> Tensor:
        """x + step, inside the box. What was aimed at a bound lands exactly on it."""
        target, ahead = x + step, torch.where(step > 0, self.upper, self.lower)
        near = _AIMING_ULPS * torch.finfo(x.dtype).eps * step.abs()
        return self.project(torch.where((target - ahead).abs() < near, ahead, target).to(x.dtype))
