"""Weighted rows of one term: a pool of new ones, the sample drawn from it, and hard ones."""

from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from .terms import NamedTerm, Rows, selected

# A row is hard while its score is above this. A score is its square over the mean square, or this
# share of its last score if that is more, so that a row is still watched after it has been fitted.
_HARD, _MEMORY = 4.0, 0.9


@dataclass(frozen=True)
class Subset:
    """Some rows of a term. The weighted sum of their squares estimates its mean square."""

    weights: Tensor
    scores: Tensor
    # The rows' places in the term's tensors, or else what its sampler drew.
    index: Tensor | None = None
    tensors: tuple[Tensor, ...] = ()
    # For each drawn tensor. These are kept apart, since loading a state detaches and moves it.
    requires_grad: tuple[bool, ...] = ()
    with_model: tuple[bool, ...] = ()

    def __post_init__(self) -> None:
        for name in ("weights", "scores", "index"):
            if (tensor := getattr(self, name)) is not None:
                object.__setattr__(self, name, tensor.cpu())

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def is_all(self) -> bool:
        """Whether it stands for all fixed rows. It then has one entry, for their mean square."""
        return self.index is None and not self.tensors

    @property
    def everything(self) -> Tensor:
        """The places of all its rows."""
        return torch.arange(len(self), device="cpu")

    @classmethod
    def of_all(cls) -> "Subset":
        return cls(*_even(1))

    @classmethod
    def of(cls, term: NamedTerm, count: float, home: torch.device) -> "Subset":
        """This many rows at random, or all if there are no more. A term without rows has one."""
        if not term.sampler:
            index = _stratified(int(min(count, term.size)), int(term.size))
            return cls(*_even(max(len(index), 1)), index)
        rows = term.draw(int(count))
        flags = tuple(t.requires_grad for t in rows), tuple(t.device == home for t in rows)
        return cls(*_even(int(count)), None, tuple(t.detach().clone() for t in rows), *flags)

    def rows(self, term: NamedTerm, home: torch.device) -> Rows:
        if self.is_all:
            return term.tensors
        if self.index is not None:
            return selected(term.tensors, self.index)
        return tuple(
            tensor.to(home if with_model else "cpu").detach().requires_grad_(requires_grad)
            for tensor, requires_grad, with_model in zip(
                self.tensors, self.requires_grad, self.with_model, strict=True
            )
        )

    def at(self, places: Tensor) -> "Subset":
        index = None if self.index is None else self.index[places]
        weights, scores, tensors = self.weights[places], self.scores[places], self.tensors
        return Subset(
            weights, scores, index, selected(tensors, places), self.requires_grad, self.with_model
        )

    def with_hard(self, hard: "Subset | None", population: float) -> "Subset":
        """This pool with the hard rows added. Each of those has the weight 1/population."""
        if hard is None or len(self) >= population:
            return self
        if [t.shape[1:] for t in hard.tensors] != [t.shape[1:] for t in self.tensors]:
            return self
        new, index = self, None
        if self.index is not None and hard.index is not None:
            new = self.at((~torch.isin(self.index, hard.index)).nonzero()[:, 0])
            index = torch.cat([hard.index, cast(Tensor, new.index)])
        rest = (1 - len(hard) / population) / max(len(new), 1)
        weights = torch.cat([0 * hard.weights + 1 / population, 0 * new.weights + rest])
        pairs = zip(hard.tensors, new.tensors, strict=True)
        tensors = tuple(torch.cat([old.to(fresh), fresh]) for old, fresh in pairs)
        scores = torch.cat([hard.scores, new.scores])
        return Subset(weights, scores, index, tensors, self.requires_grad, self.with_model)

    def scored(self, squares: Tensor) -> "Subset":
        """These rows with new scores. One that has been NaN or infinite is in every sample."""
        finite = squares.nan_to_num(0.0, 0.0)
        ratios = (finite / (finite @ self.weights)).nan_to_num_(0.0)
        ratios.masked_fill_(~squares.isfinite(), torch.inf)
        return replace(self, scores=ratios.maximum(_MEMORY * self.scores))

    def hardest(self, most: int) -> "Subset | None":
        """The rows to keep in the next pool, as in retain-resample-release (Daw et al., 2023)."""
        count = min(int((self.scores > _HARD).sum()), most)
        return self.at(self.scores.topk(count).indices) if count else None

    def by_importance(self, count: int, generator: torch.Generator) -> tuple["Subset", Tensor]:
        """A sample, and its places. Each weight is divided by its chance, so there is no bias."""
        count, scores = min(count, len(self)), self.scores.nan_to_num(posinf=0.0)
        shares = (part / (part @ self.weights) for part in (scores.sqrt(), scores))
        importance = self.weights * (1 + sum(shares, 0 * scores).nan_to_num_(0.0) / 2)
        chances = _inclusion_chances(importance + 1e3 * self.scores.isinf(), count)
        # Systematic sampling (Madow, 1949), in a random order since a stride could fit a grid.
        order = torch.randperm(len(chances), generator=generator, device="cpu")
        marks = torch.arange(count, device="cpu") + chances.new_empty(1).uniform_(
            generator=generator
        )
        found = torch.searchsorted(chances[order].cumsum(0), marks).clamp_(max=len(order) - 1)
        places = order[found].sort().values
        return replace(self.at(places), weights=self.weights[places] / chances[places]), places


def _even(count: int) -> tuple[Tensor, Tensor]:
    """Equal weights, and no scores."""
    zeros = torch.zeros(count, dtype=torch.float64, device="cpu")
    return zeros + 1 / count, zeros


def _inclusion_chances(importance: Tensor, count: int) -> Tensor:
    """Chances that add up to the count, in proportion to the importance but capped at 1."""
    largest = importance.sort(descending=True).values
    rests = largest.flip(0).cumsum(0).flip(0)[:count]
    # With the k largest capped, the others share count - k. The right k gives the largest scale.
    scale = ((count - torch.arange(count, device="cpu")) / rests).max()
    return (scale * importance).clamp_(max=1)


def _stratified(count: int, size: int) -> Tensor:
    """Places in range(size), one from each of `count` equal parts, so sorted rows are covered."""
    if count >= size:
        return torch.arange(size, device="cpu")
    offsets = torch.rand(count, dtype=torch.float64, device="cpu")
    places = (torch.arange(count, device="cpu") + offsets) * (size / count)
    return places.long().clamp(max=size - 1)
