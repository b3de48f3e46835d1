"""A `LeastSquares` as one closure, in whose graph the noisy terms can be found."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
import torch
from torch import Tensor, distributed
from torch.autograd.graph import Node

from ..budget import Memory
from ..least_squares.evaluator import Evaluator
from ..least_squares.inspection import inspect
from ..least_squares.subset import Subset
from ..least_squares.terms import TILE, LeastSquares, NamedTerm, Rows, checked_terms
from ..options import real_number, suggestion
from .noise import Noise

# The rows that a sampler is asked for.
_DRAWN = 4 * TILE


class TermsClosure:
    """All terms as one closure. An exact term only constrains the model, so a sample will do."""

    def __init__(
        self,
        loss: LeastSquares,
        noisy: Iterable[str] | None,
        sigma: object,
        evaluator: Evaluator,
        memory: Memory,
    ) -> None:
        self._terms = terms = [term for term in checked_terms(loss) if term.weight]
        # The terms' numbers, by their nodes in every graph so far.
        self._nodes: dict[Node, int] = {}
        self.noise = Noise(_sigmas(terms, noisy, sigma), tuple(t.name for t in terms), self._nodes)
        parameters, size = evaluator.parameters, memory.graph / len(terms)

        def rows_of(term: NamedTerm) -> tuple[Rows, float]:
            """The rows to use, and their mean square if they are all of the term's."""
            if term.name in self.noise.sigmas or not term.size:
                residuals = term.residuals(term.tensors).detach()
                if term.size > 1 and term.size in residuals.shape[1:]:
                    inspect(term, parameters)  # It raises if a broadcast has mixed the rows.
                return term.tensors, float(residuals.square().mean())
            fitting = max(size / (inspect(term, parameters).size + 1), TILE)
            count = min(fitting, _DRAWN if term.sampler else math.inf, term.size)
            return Subset.of(term, count, parameters.home).rows(term, parameters.home), 0.0

        self._rows, values = zip(
            *evaluator.run(lambda: [*map(rows_of, terms)], seed=0), strict=True
        )
        self._weights = [
            term.weight * loss._factors.get(term.name, 1) * _share(term, value, evaluator)
            for term, value in zip(terms, values, strict=True)
        ]

    def __call__(self) -> Tensor:
        parts = []
        for term, weight, rows in zip(self._terms, self._weights, self._rows, strict=True):
            parts.append(weight * term.residuals(tuple(t[:] for t in rows)).square().mean())
            if parts[-1].grad_fn:
                self._nodes[parts[-1].grad_fn] = len(parts) - 1
        # A chain of additions would make the path to each term as long as the list.
        return torch.stack([part.to(parts[0].device) for part in parts]).sum()


def checked_sigma(sigma: object, name: str = "sigma") -> float:
    if isinstance(sigma, Tensor | np.ndarray | list):
        if (array := torch.as_tensor(sigma)).numel() != 1:
            raise ValueError(
                f"{name} must be one number. Divide residuals that differ in noise by their own σ, "
                "fit those, and give 1."
            )
        sigma = array.item()
    return real_number(name, sigma, lambda value: 0 < value < math.inf, "positive and finite")


def _share(term: NamedTerm, value: float, evaluator: Evaluator) -> float:
    """This rank's share of the term. Rows that all ranks have in common count only once."""
    if not (ranks := evaluator.ranks):
        return 1.0
    (size,) = ranks.mean_of(term.size)
    if ranks.all_equal(value) and (value or not term.size):
        return ranks.size * (distributed.get_rank(ranks.group) == 0)
    return term.size / size if term.tensors else 1.0


def _sigmas(
    terms: list[NamedTerm], noisy: Iterable[str] | None, sigma: object
) -> dict[str, float | None]:
    """Each noisy term's σ, or None. By default those with fixed rows are noisy, or else all."""
    known, named = {term.name: term for term in terms}, sigma if isinstance(sigma, Mapping) else {}
    if noisy is None:
        noisy = [term.name for term in terms if term.tensors] or list(named or known)
    common = None if sigma is None or sigma is named else checked_sigma(sigma)
    listed = [noisy] if isinstance(noisy, str) else noisy
    sigmas: dict[str, float | None] = dict.fromkeys(listed, common)
    sigmas |= {name: checked_sigma(own, f"sigma[{name!r}]") for name, own in named.items()}
    if not sigmas:
        raise ValueError("noisy must name at least one term: the errors come from its noise.")
    for name in sigmas:
        if name not in known:
            raise ValueError(
                f"{'sigma' if name in named else 'noisy'} names {name!r}, and the terms with a "
                f"weight are {list(known)}.{suggestion(str(name), known)}"
            )
        if known[name].sampler:
            raise ValueError(
                f"The term {name!r} has a sampler, and so no fixed measurements. Name the terms "
                "that hold them in `noisy`."
            )
    return sigmas
