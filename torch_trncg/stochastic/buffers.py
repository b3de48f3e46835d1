"""The state of the parameters of one device and dtype, as views of six flat buffers."""

from collections import defaultdict
from collections.abc import MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import averaging, lengths
from .arrays import Array, Shape, arrays_of, real
from .stack import Stack

States = MutableMapping[Tensor, dict[str, Any]]

# The weight of a new gradient in the running means of itself and of its square.
# The root of the second must decay no faster than the first, or idle entries' steps would grow.
_MEAN, _SQUARE = 0.04, 0.07
# What `refresh_lengths` sets. A step that is skipped applies zeros in their place.
_RATES = "length", "average_weight", "mean_weight", "square_weight"


@dataclass(frozen=True, eq=False)
class Slot:
    """One parameter's views of the buffers."""

    iterate: Tensor
    average: Tensor
    # The gradient, and then the direction that is made from it.
    gradient: Tensor
    scratch: Tensor
    count: Tensor
    # The length of this step and its weight in the average. Both are 0 if the step is skipped.
    length: Tensor
    weight: Tensor
    is_rotated: bool


def buffers_of(parameters: Sequence[Tensor], states: States) -> list["Buffers"]:
    alike = defaultdict(list)
    for parameter in parameters:
        alike[_kind(parameter)].append(parameter)
    # `eval` may be the first call after loading, and come from within `inference_mode`.
    with torch.inference_mode(False), torch.no_grad():
        return [Buffers(own, states) for own in alike.values()]


class Buffers:
    """Takes over the parameters' states, and leaves in their place views of its own tensors."""

    def __init__(self, parameters: Sequence[Tensor], states: States) -> None:
        first, count = parameters[0], len(parameters)
        like = first.new_empty((), dtype=torch.promote_types(first.dtype.to_real(), torch.float32))
        size = sum(real(p).numel() for p in parameters)
        self._points, self._means = like.new_zeros((2, size)), like.new_zeros((2, size))
        self.gradient, self.scratch = like.new_zeros(size), like.new_zeros(size)
        self._mean, self._square = self._means
        self._tiny = like.new_full((), torch.finfo(like.dtype).tiny ** 0.5)
        self._counts = like.new_zeros(count, dtype=torch.float32)
        self._sizes, self._trained, self._new, self._began, self._lag = like.new_zeros((5, count))
        self._start = like.new_zeros((count, lengths.SAMPLED))
        self._rates, self._applied = like.new_zeros((2, len(_RATES), count))
        self._weights = self._applied[2:, 0].unbind()
        self.slots: dict[Tensor, Slot] = {}
        self._stacks: list[Stack] = []
        for (shape, axes), arrays in _by_shape(arrays_of(parameters), states).items():
            offset = sum(stack.size for stack in self._stacks)
            stack = Stack(len(arrays), shape, axes, offset, (self.gradient, self.scratch))
            self._stacks.append(stack)
            for place, array in enumerate(arrays):
                self._adopt_points(array, stack, place, states)
                self._adopt_moments(states[array.parameters[0]], stack, place)
        end = sum(stack.size for stack in self._stacks if stack.axes)
        self._rotated, self._kind = (self.gradient[:end], self.scratch[:end]), _kind(first)
        places = [_sampled_places(slot.iterate) for slot in self.slots.values()]
        self._sampled = torch.stack(places).to(first.device)
        for row in zip(self.slots, self._start, self._points.take(self._sampled), strict=True):
            _take_over(states[row[0]], "start", *row[1:])

    def holds(self, states: States) -> bool:
        """Whether the states are still these views, of parameters of this device and dtype."""
        return all(
            states.get(p, {}).get("iterate") is slot.iterate and _kind(p) == self._kind
            for p, slot in self.slots.items()
        )

    def load(self, *, average: bool) -> None:
        """Put the average or the iterate in the parameters."""
        sources = [slot.average if average else slot.iterate for slot in self.slots.values()]
        torch._foreach_copy_([*map(real, self.slots)], sources)

    def follow_edits(self, *, average: bool) -> None:
        """Set both points to each entry that the program has changed since `load`."""
        now, is_edited, loaded = self.gradient, self.scratch, self._points[int(average)]
        parameters = [*map(real, self.slots)]
        torch._foreach_copy_([slot.gradient for slot in self.slots.values()], parameters)
        if parameters[0].dtype != loaded.dtype:
            loaded = is_edited.copy_(loaded.to(parameters[0].dtype))
        # On a CPU this is several times faster than `where`.
        self._points.lerp_(now, torch.ne(now, loaded, out=is_edited))

    def observe_slope(self) -> None:
        towards_average = torch.sub(self._points[1], self._points[0], out=self.scratch)
        averaging.observe_slope(self._lag, torch.dot(self.gradient, towards_average))

    def refresh_lengths(self) -> None:
        counts, now = self._counts.to(self._sizes) + 1, self._points.take(self._sampled)
        distances = lengths.distances(now, self._start, self._sizes)
        ages = averaging.ages(counts, self._began, self._lag)
        own = self._sizes * lengths.shares(
            counts, ages, distances, self._trained > 0, self._new > 0
        )
        # At first the means weigh all gradients alike.
        equal = counts.max().reciprocal().expand_as(counts)
        means = equal.clamp(min=_MEAN), equal.clamp(min=_SQUARE)
        torch.stack([own, averaging.weights(ages), *means], out=self._rates)

    def count(self, parameters: Sequence[Tensor], is_finite: Tensor) -> None:
        """Count this update for those of these parameters that are here, unless it is skipped."""
        if counts := [self.slots[p].count for p in parameters if p in self.slots]:
            flags = [is_finite.to(self._counts)] * len(counts)
            torch._foreach_add_(counts, flags)

    def refresh_bases(self) -> None:
        with torch.autocast(self._kind[0].type, enabled=False):
            for stack in self._stacks:
                stack.refresh(self._mean, self._square)

    def find_direction(self, is_finite: Tensor, *, observes: bool) -> None:
        """Replace the gradient with Adam's direction in the bases, whose entries are up to 1."""
        gradient, scratch = self.gradient, self.scratch
        torch.mul(self._rates, is_finite.to(gradient.device), out=self._applied)
        for stack in self._stacks:
            stack.rotate(observes=observes)
        self._mean.lerp_(gradient, self._weights[0])
        torch.addcmul(self._tiny, gradient, gradient, out=scratch)
        torch.sqrt(self._square.lerp_(scratch, self._weights[1]), out=scratch)
        # Nesterov's momentum, as in Dozat (2016).
        gradient.lerp_(self._mean, 1 - _MEAN).div_(scratch)
        for stack in self._stacks:
            stack.rotate_back()

    def mask_direction(self) -> None:
        """Zero the rotated arrays' direction wherever `scratch` is zero."""
        direction, gradient = self._rotated
        direction.mul_(gradient.ne_(0))

    def _adopt_points(self, array: Array, stack: Stack, place: int, states: States) -> None:
        flat = *self._points, self.gradient, self.scratch
        views = [array.views(stack.arrays(buffer)[place]) for buffer in flat]
        for parameter, iterate, average, gradient, scratch in zip(
            array.parameters, *views, strict=True
        ):
            state, number = states[parameter], len(self.slots)
            rates, applied = self._rates[:, number], self._applied[:, number]
            self.slots[parameter] = Slot(
                iterate,
                average,
                gradient,
                scratch,
                self._counts[number],
                applied[0],
                applied[1],
                bool(stack.axes),
            )
            _take_over(state, "iterate", iterate, real(parameter))
            _take_over(state, "average", average, real(parameter))
            _take_over(state, "step", self._counts[number])
            _take_over(state, "size", self._sizes[number])
            _take_over(state, "is_trained", self._trained[number])
            _take_over(state, "is_new", self._new[number])
            _take_over(state, "averaged_from", self._began[number])
            _take_over(state, "lag", self._lag[number])
            for name, rate in zip(_RATES, rates, strict=True):
                _take_over(state, name, rate)

    def _adopt_moments(self, state: dict[str, Any], stack: Stack, place: int) -> None:
        """A matrix's state holds the moments of its bias too."""
        _take_over(state, "exp_avg", stack.part(self._mean)[place])
        _take_over(state, "exp_avg_sq", stack.part(self._square)[place].copy_(self._tiny))
        for axis, moments, bases in zip(stack.axes, stack.moments, stack.bases, strict=True):
            _take_over(state, f"moment_{axis}", moments[place])
            _take_over(state, f"basis_{axis}", bases[place])


def _by_shape(arrays: Sequence[Array], states: States) -> dict[tuple[Shape, Shape], list[Array]]:
    """The arrays of each shape and choice of rotated axes. Those with none come last."""
    found = defaultdict(list)
    for array in arrays:
        widest = states[array.parameters[0]]["widest"]
        axes = tuple(axis for axis, length in enumerate(array.shape) if 1 < length <= widest)
        found[array.shape, axes].append(array)
    return dict(sorted(found.items(), key=lambda item: not item[0][1]))


def _kind(parameter: Tensor) -> tuple[torch.device, torch.dtype]:
    return parameter.device, parameter.dtype.to_real()


def _take_over(state: dict[str, Any], name: str, view: Tensor, first: Tensor | None = None) -> None:
    """Copy a value into its view, which replaces it in the state.

    A matrix's moments start anew if it has gained or lost a bias, which changes their shape.
    """
    known = state.get(name, first)
    if (
        known is not None
        and (known := torch.as_tensor(known, dtype=view.dtype)).shape == view.shape
    ):
        view.copy_(known)
    state[name] = view


def _sampled_places(view: Tensor) -> Tensor:
    """Where in its buffer a view has some entries. The golden ratio favours no row or column."""
    turns = torch.arange(lengths.SAMPLED, dtype=torch.float64, device="cpu") * (1 + 5**0.5) / 2
    indices = torch.unravel_index((turns % 1 * view.numel()).long(), view.shape or (1,))
    steps = (index * stride for index, stride in zip(indices, view.stride() or (1,), strict=True))
    return sum(steps, torch.tensor(view.storage_offset(), device="cpu"))
