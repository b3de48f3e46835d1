"""A `LeastSquares` as one closure, in whose graph the noisy terms can be found."""

import math
from collections.abc import Iterable

from torch import Tensor
from torch.autograd.graph import Node

from ..budget import Memory
from ..least_squares.evaluator import Evaluator
from ..least_squares.inspection import inspect
from ..least_squares.subset import Subset
from ..least_squares.terms import TILE, LeastSquares, NamedTerm, Rows, checked_terms
from ..options import suggestion

# The rows that a sampler is asked for.
_DRAWN = 4 * TILE


class TermsClosure:
    """A term that is not noisy only constrains the model, so as many rows as fit stand for all."""

    def __init__(
        self, loss: LeastSquares, noisy: Iterable[str] | None, evaluator: Evaluator, memory: Memory
    ) -> None:
        self._terms = [term for term in checked_terms(loss) if term.weight]
        self._weights = [term.weight * loss._factors.get(term.name, 1) for term in self._terms]
        self._noisy = _noisy_names(self._terms, noisy)
        # The noisy terms' names, by their nodes in every graph so far.
        self.nodes: dict[Node, str] = {}
        parameters, size = evaluator.parameters, memory.graph / len(self._terms)

        def rows_of(term: NamedTerm) -> Rows:
            if term.name in self._noisy or not term.size:
                return term.tensors
            fitting = max(size / (inspect(term, parameters).size + 1), TILE)
            count = min(fitting, _DRAWN if term.sampler else math.inf, term.size)
            return Subset.of(term, count, parameters.home).rows(term, parameters.home)

        self._rows = evaluator.run(lambda: [rows_of(term) for term in self._terms], seed=0)

    def __call__(self) -> Tensor:
        parts = []
        for term, weight, rows in zip(self._terms, self._weights, self._rows, strict=True):
            parts.append(weight * term.residuals(tuple(t[:] for t in rows)).square().mean())
            if term.name in self._noisy and parts[-1].grad_fn:
                self.nodes[parts[-1].grad_fn] = term.name
        return sum(parts[1:], parts[0])


def _noisy_names(terms: list[NamedTerm], noisy: Iterable[str] | None) -> list[str]:
    """By default every term that has fixed rows, or else every term."""
    known = {term.name: term for term in terms}
    if noisy is None:
        noisy = [term.name for term in terms if term.tensors] or list(known)
    names = [noisy] if isinstance(noisy, str) else list(noisy)
    if not names:
        raise ValueError("noisy must name at least one term: the errors come from its noise.")
    for name in names:
        if name not in known:
            raise ValueError(
                f"noisy names {name!r}, and the terms with a weight are {list(known)}."
                f"{suggestion(str(name), known)}"
            )
        if known[name].sampler:
            raise ValueError(
                f"The term {name!r} has a sampler, and so no fixed measurements. Name the terms "
                "that hold them in `noisy`."
            )
    return names
