"""`Term` and `LeastSquares`: a loss whose rows the optimizer may choose."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from traceback import walk_stack
from typing import Any

import torch
from torch import Tensor

from ..options import real_number
from .derivatives import Mass, with_found_field

# Without a graph, rows are evaluated at most this many at a time, which fits the cache. A sampler
# is asked for as many when no optimizer has chosen a number.
TILE = 1024
# On a device calls cost more, and a tile has up to this many entries of the first tensor.
_DEVICE_TILE = 2**17
# The most rows that are shuffled to choose a few.
_MOST_SHUFFLED = 2**20

_HIDDEN = (
    "This LeastSquares is called inside a closure, where its samplers, fields and balance cannot "
    "work. Pass it to step or run as it is, and add any other part of the loss as a Term."
)

Rows = tuple[Tensor, ...]


class Term:
    """One term of a `LeastSquares`: `weight * fn(*tensors).square().mean()`.

    Args:
        fn: Gives the residuals, in any shape whose first dimension is the rows'. Row i of the
            result must depend only on row i of the tensors, since `fn` may be given any selection.
        *tensors: Tensors of one length. Their rows require a gradient if they do. With none, the
            term is always evaluated whole. In their place, a sampler `draw(n)` may return n new
            rows, as a tensor or a tuple of them.
        weight: A number, at least 0.
        field: For a differential equation written as u_t - F(u) or -F(u), a function of the same
            rows that gives u, in the residuals' shape. The run then begins with pseudo-time steps,
            which avoid false solutions. For an equation of first order in time it is found when it
            is needed. See docs/hard-equations.md.

    Example:
        >>> x = torch.tensor([1.0, 3.0])
        >>> LeastSquares({"data": Term(lambda x, y: 2 * x - y, x, x, weight=10)})()
        tensor(50.)
    """

    # For terms that an earlier release has pickled.
    field: Callable[..., Tensor] | None = None

    def __init__(
        self,
        fn: Callable[..., Tensor],
        *tensors: Any,
        weight: float = 1,
        field: Callable[..., Tensor] | None = None,
    ) -> None:
        self.fn, self.tensors, self.weight, self.field = fn, tensors, weight, field


class LeastSquares:
    """A sum of named terms. `step`, `run` and `certify` take it in place of a closure.

    The steps then see a sample of the rows, which grows as it must. See docs/least-squares.md.

    Args:
        terms: A `Term` for each name.
        balance: Whether the optimizer multiplies each weight by a factor, so that the terms' units
            do not matter. `loss()` and `certify` then use the last factors too.

    Example:
        >>> from torch_trncg import TRNCG
        >>> t, rate = torch.linspace(0, 1, 50), torch.ones(1, requires_grad=True)
        >>> loss = LeastSquares({"decay": Term(lambda t: (-rate * t).exp() - (-3 * t).exp(), t)})
        >>> report = TRNCG([rate]).run(loss)
        >>> round(rate.item(), 4), loss.values()["decay"] < 1e-12
        (3.0, True)
    """

    def __init__(self, terms: Mapping[str, Term], *, balance: bool = False) -> None:
        if not isinstance(terms, Mapping):
            raise TypeError(f"terms must be a dict of Terms by name; got {type(terms).__name__}.")
        if not terms:
            raise ValueError("LeastSquares needs at least one term.")
        if not isinstance(balance, bool):
            raise TypeError(f"balance must be True or False; got {balance!r}.")
        self.terms, self.balance = dict(terms), balance
        self._factors: dict[str, float] = {}
        checked_terms(self)

    def __call__(self) -> Tensor:
        """The sum on all rows, with its graph. A sampler gives 1,024 new rows."""
        terms = checked_terms(self)
        if (self.balance or any(t.sampler or t.field for t in terms)) and _is_in_a_closure():
            raise TypeError(_HIDDEN)
        parts = [
            term.weight * self._factors.get(term.name, 1) * term.squares(term.all_rows()).mean()
            for term in terms
        ]
        return sum(parts[1:], parts[0])

    def values(self) -> dict[str, float]:
        """Each term's mean square on all rows, without its weight. Only one tile is held."""
        return {term.name: term.mean_square(term.all_rows()) for term in checked_terms(self)}


@dataclass(frozen=True)
class NamedTerm:
    """A term whose arguments have been checked. Each error gives its name."""

    name: str
    fn: Callable[..., Tensor]
    weight: float
    tensors: Rows = ()
    sampler: Callable[[int], Any] | None = None
    field: Callable[..., Tensor] | None = None
    # In place of a field that was given, the M from which it is found.
    mass: Mass = ()

    @property
    def has_field(self) -> bool:
        return bool(self.field or self.mass)

    @property
    def size(self) -> float:
        """The number of its rows."""
        return math.inf if self.sampler else len(self.tensors[0]) if self.tensors else 0

    def all_rows(self, drawn: int = TILE) -> Rows:
        return self.draw(drawn) if self.sampler else self.tensors

    def draw(self, count: int) -> Rows:
        assert self.sampler is not None
        drawn = self.sampler(count)
        rows = _checked_rows(
            self.name, tuple(drawn) if isinstance(drawn, tuple | list) else (drawn,)
        )
        if not rows or len(rows[0]) != count:
            found = len(rows[0]) if rows else 0
            raise ValueError(
                f"The sampler of the term {self.name!r} gave {found} rows in place of {count}."
            )
        return rows

    def residuals(self, rows: Rows) -> Tensor:
        """The residuals of these rows, as real numbers. A term without rows counts as one row."""
        return self._result(self.fn, rows, "The term")

    def field_on(self, rows: Rows) -> Tensor:
        assert self.field is not None
        return self._result(self.field, rows, "The field of the term")

    def with_field(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The residuals and the field, each as rows × columns."""
        if self.field is None:
            return with_found_field(partial(self.residuals, rows), self.mass)
        return self.residuals(rows).flatten(1), self.field_on(rows).flatten(1)

    def _result(self, function: Callable[..., Tensor], rows: Rows, subject: str) -> Tensor:
        # A function may edit its arguments.
        result = function(*(tensor.clone() for tensor in rows))
        if not isinstance(result, Tensor) or not (
            result.is_floating_point() or result.is_complex()
        ):
            found = result.dtype if isinstance(result, Tensor) else type(result).__name__
            raise TypeError(
                f"{subject} {self.name!r} must return one floating-point tensor; got {found}. Join "
                "several with torch.stack(..., dim=1), or make each a term."
            )
        count = len(rows[0]) if rows else 1
        # One row may have any shape, since `squeeze()` drops its dimension.
        if not result.numel() or (count > 1 and result.shape[:1] != (count,)):
            raise ValueError(
                f"{subject} {self.name!r} returned shape {tuple(result.shape)} for {count} rows. "
                "Return a row for each, and not their sum or mean."
            )
        if result.is_complex():
            # Twice as many entries must have the same mean square.
            result = math.sqrt(2) * torch.view_as_real(result.resolve_conj())
        return result.reshape(count, -1) if count == 1 or result.dim() == 1 else result

    def squares(self, rows: Rows) -> Tensor:
        """The mean square of each row."""
        return self.residuals(rows).square().flatten(1).mean(1)

    def mean_square(self, rows: Rows) -> float:
        """The mean square, a tile at a time. Autograd is on, since a residual may need it."""
        on_device = rows and not rows[0].is_cpu
        tile = max(_DEVICE_TILE // rows[0][0].numel(), TILE) if on_device else TILE
        with torch.enable_grad():
            parts = [self.squares(part).detach() for part in tiles(rows, tile)]
        return float(torch.cat(parts).cpu().double().mean())


def selected(rows: Rows, index: Tensor) -> Rows:
    """Copies of these rows. They keep their graph, since a row may be a parameter."""
    return tuple(tensor[index.to(tensor.device)] for tensor in rows)


def some_places(size: int, count: int) -> Tensor:
    """Up to `count` different places in range(size), at random. Many rows are thinned first."""
    stride = 1 + size // _MOST_SHUFFLED
    return stride * torch.randperm(size // stride, device="cpu")[:count]


def checked_terms(loss: LeastSquares) -> list[NamedTerm]:
    """The terms, checked anew since users may edit or replace them between steps."""
    return [_checked(name, term) for name, term in loss.terms.items()]


def _is_in_a_closure() -> bool:
    """Whether the user's code is running for a `step` of one of our optimizers."""
    frames = (frame for frame, _ in walk_stack(sys._getframe()))
    steps = (frame.f_globals.get("__name__") for frame in frames if frame.f_code.co_name == "step")
    return any(module in ("torch_trncg.optimizer", "torch_trncg.compat") for module in steps)


def _checked(name: str, term: Term) -> NamedTerm:
    if not (isinstance(name, str) and isinstance(term, Term)):
        raise TypeError(
            f"The term {name!r} must be a Term under a name that is a string; got "
            f"{type(term).__name__}. Write Term(fn, *tensors)."
        )
    if not callable(term.fn):
        raise TypeError(
            f"The term {name!r} needs a function that computes its residuals; got "
            f"{type(term.fn).__name__}."
        )
    if not (term.field is None or callable(term.field)):
        raise TypeError(
            f"The field of the term {name!r} must be a function of its rows; got "
            f"{type(term.field).__name__}."
        )
    given: Any = term.weight
    if isinstance(given, Tensor) and given.numel() == 1 and not given.requires_grad:
        given = given.item()
    weight = real_number(
        f"The weight of the term {name!r}", given, lambda v: 0 <= v < math.inf, "finite, at least 0"
    )
    name = "".join(name)  # A subclass of str, such as NumPy's, could not be loaded from a state.
    if len(term.tensors) == 1 and callable(term.tensors[0]):
        return NamedTerm(name, term.fn, weight, sampler=term.tensors[0], field=term.field)
    return NamedTerm(name, term.fn, weight, _checked_rows(name, term.tensors), field=term.field)


def _checked_rows(name: str, tensors: tuple[Any, ...]) -> Rows:
    for tensor in tensors:
        if not (isinstance(tensor, Tensor) and tensor.dim()):
            found = "a scalar" if isinstance(tensor, Tensor) else type(tensor).__name__
            raise TypeError(
                f"The rows of the term {name!r} must be tensors, with a row for each point; got "
                f"{found}. Convert arrays with torch.as_tensor, and give constants inside fn."
            )
    lengths = [len(tensor) for tensor in tensors]
    if len(set(lengths)) > 1:
        raise ValueError(f"The tensors of the term {name!r} differ in length: {lengths}.")
    if 0 in lengths:
        raise ValueError(f"The term {name!r} has no rows. Give it some, or leave it out.")
    return tensors


def tiles(rows: Rows, tile: int) -> Iterator[Rows]:
    for start in range(0, len(rows[0]) if rows else 1, tile):
        yield tuple(tensor[start : start + tile] for tensor in rows)
