"""One update from `.grad`: Adam in each tensor's eigenbases, with an average as the answer."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

import torch
from torch import Tensor

from . import lengths
from .arrays import arrays_of, real, widest_axis
from .buffers import Buffers, Slot, States, buffers_of
from .groups import Group
from .guard import Guard

NAME = "soap (averaged)"
# The lengths and the bases are refreshed after this many calls, or sooner after this share of the
# calls since a parameter last joined.
_REFRESH, _REFRESH_SHARE = 20, 0.2
# The calls between two looks at whether the average trails the iterate.
_SLOPE_INTERVAL = 4


@dataclass
class Progress:
    """The state that belongs to no one parameter."""

    calls: int = 0
    joined_at: int = 0
    refresh_at: int = 0
    # Whether the parameters hold the average, and not the iterate.
    shows_average: bool = False
    # Whether the weights are known to be trained, whatever they look like.
    is_trained: bool = False
    step_length: float | None = None
    guard: Tensor | None = None


class StochasticStep:
    def __init__(self, states: States, progress: Progress | None = None) -> None:
        self.states, self.progress = states, progress or Progress()
        self._buffers: list[Buffers] = []
        self._slots: dict[Tensor, Slot] = {}
        self._guard: Guard | None = None
        # Each group's scale and its parameters that last moved, until that step has been measured.
        self._moved: list[tuple[float, dict[Tensor, Slot]]] = []

    @property
    def has_trained_weights(self) -> bool:
        return any(self.states[parameter]["is_trained"] for parameter in self._with_state())

    @torch.no_grad()
    def follow_edits(self, groups: Sequence[Group]) -> None:
        """Go on from each entry that the program has changed since `load`, within its bounds."""
        self._bind()
        self._moved = []
        for buffers in self._buffers:
            buffers.follow_edits(average=self.progress.shows_average)
        for group in groups:
            group.project(self._slots)

    @torch.no_grad()
    def load(self, *, average: bool) -> None:
        """Put the average or the iterate in the parameters."""
        if not self._buffers:
            self._bind()
        for buffers in self._buffers:
            buffers.load(average=average)
        self.progress.shows_average = average
        torch.clear_autocast_cache()

    @torch.no_grad()
    def update(self, groups: Sequence[Group], factor_memory: int) -> Tensor | None:
        """Move the iterate and the average. Returns the gradient's norm, if there is one."""
        with_grads = [[p for p in g.parameters if p.grad is not None and p.numel()] for g in groups]
        if not any(with_grads):
            return None
        if any(p not in self._slots for own in with_grads for p in own):
            self._admit([p for group in groups for p in group.parameters], factor_memory)
            for group in groups:
                group.project(self._slots)
        pairs = zip(groups, with_grads, strict=True)
        moving = [(group, {p: self._slots[p] for p in own}) for group, own in pairs if own]
        progress = self.progress
        progress.calls += 1
        age, is_due = progress.calls - progress.joined_at, progress.calls >= progress.refresh_at
        self._find_directions(moving, age, is_due=is_due)
        for group, slots in moving:
            group.move(slots)
        self._moved = [(group.scale, slots) for group, slots in moving]
        if is_due:
            progress.refresh_at = progress.calls + min(1 + int(_REFRESH_SHARE * age), _REFRESH)
            for buffers in self._buffers:
                buffers.refresh_bases()
        return self._guarded().norm

    def has_skipped(self) -> bool:
        """Whether any gradient was not finite. Raises after many in a row."""
        calls = self.progress.calls
        return calls > 0 and calls % _REFRESH == 0 and self._guarded().has_skipped(calls)

    def measure(self) -> tuple[float | None, float]:
        """The median tensor's last step over its size, and the last gradient's norm.

        Only this waits for the device.
        """
        shares = [
            scale * slot.length * slot.gradient.square().mean().sqrt() / self.states[p]["size"]
            for scale, slots in self._moved
            for p, slot in slots.items()
        ]
        if shares:
            self.progress.step_length, self._moved = median(map(float, shares)), []
        guard = self.progress.guard
        return self.progress.step_length, torch.nan if guard is None else float(guard[-1])

    @torch.no_grad()
    def retreat(self) -> None:
        """Go back to the average, and on with half the length: the iterate has left the domain."""
        for parameter, slot in self._slots.items():
            slot.iterate.copy_(slot.average)
            self.states[parameter]["size"].mul_(0.5)
        self.progress.refresh_at = self.progress.calls

    def restart(self, *, is_trained: bool) -> None:
        """Begin anew from what the parameters hold."""
        for parameter in self._with_state():
            del self.states[parameter]
        self.progress, self._guard = Progress(is_trained=is_trained), None
        self._bind()

    def _find_directions(
        self, moving: Sequence[tuple[Group, dict[Tensor, Slot]]], age: int, *, is_due: bool
    ) -> None:
        """Leave each direction in its slot, in place of the gradient."""
        gradients = [buffers.gradient for buffers in self._buffers]
        if sum(len(slots) for _, slots in moving) < len(self._slots):
            torch._foreach_zero_(gradients)
        for group, slots in moving:
            group.gather(slots, [slot.gradient for slot in slots.values()])
        is_finite = self._guarded().limit(gradients, self.progress.calls, adapts=is_due)
        for buffers in self._buffers:
            if age % _SLOPE_INTERVAL == 0:
                buffers.observe_slope()
            if is_due:
                buffers.refresh_lengths()
            buffers.find_direction(is_finite, observes=age % 2 == 0 or age < _REFRESH)
            buffers.count([p for _, slots in moving for p in slots], is_finite)
        # The rotations would move the entries that the program masks. They have overwritten the
        # gradient, which is gathered again to save a buffer.
        for group, slots in moving:
            if rotated := {p: slot for p, slot in slots.items() if slot.is_rotated}:
                group.gather(rotated, [slot.scratch for slot in rotated.values()])
        for buffers in self._buffers:
            buffers.mask_direction()

    def _guarded(self) -> Guard:
        if self._guard is None:
            self._bind()
            numbers, like = self.progress.guard, self._buffers[0].gradient
            self.progress.guard = (
                like.new_tensor([1, 0, 0]) if numbers is None else numbers.to(like)
            )
            self._guard = Guard(self.progress.guard, self.progress.calls)
        return self._guard

    def _admit(self, parameters: Sequence[Tensor], factor_memory: int) -> None:
        """Give a state to each parameter that has its first gradient."""
        known, progress = set(self._with_state()), self.progress
        parameters = [p for p in parameters if p in known or (p.grad is not None and p.numel())]
        tensors = [real(p.detach()) for p in parameters]
        looks, sizes = [*map(lengths.looks_random, tensors)], lengths.first_sizes(tensors)
        is_trained = progress.is_trained or lengths.are_trained(tensors, looks)
        # Fine-tuning runs on small batches, beside which only cheap rotations pay.
        entries = 0 if is_trained else sum(tensor.numel() for tensor in tensors)
        widest = widest_axis(arrays_of(parameters), entries, factor_memory)
        for p, size, look in zip(parameters, sizes, looks, strict=True):
            first = {"size": size, "is_trained": is_trained, "is_new": bool(look), "widest": widest}
            # The order of the states is that of the parameters, in which a bias follows its matrix.
            self.states[p] = {**first, **self.states.pop(p, {})}
        progress.joined_at = progress.refresh_at = progress.calls
        self._bind()

    def _with_state(self) -> list[Tensor]:
        return [parameter for parameter, state in self.states.items() if "size" in state]

    def _bind(self) -> None:
        """Lay the states out anew if any was added, loaded or replaced, or the model was moved."""
        parameters = self._with_state()
        if len(parameters) == len(self._slots) and all(b.holds(self.states) for b in self._buffers):
            return
        self._buffers, self._guard = buffers_of(parameters, self.states), None
        self._slots = {p: slot for own in self._buffers for p, slot in own.slots.items()}
