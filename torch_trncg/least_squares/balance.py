"""Factors that make the trace of JᵀJ equal for all terms (Wang, Yu and Perdikaris, 2022).

Equal values would not do: a network then meets its equation with the solution zero.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import median

import torch
from torch import Tensor

from ..gauss_newton.jacobian import images_of
from ..graph.layout import Flattener
from ..graph.nodes import backward
from ..linalg.vectors import norm, probe_like
from .sample import TermSample
from .subset import Subset
from .terms import NamedTerm

# A trace is measured on this many rows, by as many products.
_ROWS = 20
# The factors stay as they are until one is off by more than this ratio.
_TOLERANCE = 1.5


def trace_of(term: NamedTerm, flat: Flattener, batch_size: int = 1) -> float:
    """The trace of JᵀJ for the term's mean square, estimated from products with random signs.

    A term that barely responds gets the trace of one that a very long step could solve, since its
    factor would otherwise drown the other terms in its rounding.
    """
    residuals = term.residuals(Subset.of(term, _ROWS, flat.home).rows(term, flat.home)).flatten()
    if not residuals.requires_grad:
        return 0.0
    signs = probe_like(residuals).sign_()
    product_of = torch.arange(len(residuals), device=residuals.device) % _ROWS

    def squared_length(unit: Tensor) -> Tensor:
        pulled = flat.join(backward([residuals], flat.parameters, [signs * unit[product_of]]))
        return pulled.double().square().sum(0, keepdim=True)

    lengths = images_of(squared_length, signs.new_zeros(_ROWS), product_of[:_ROWS], batch_size)
    least = (
        flat.eps**0.5 * norm(residuals.detach()) ** 2 / (1 + norm(flat.join(flat.parameters)) ** 2)
    )
    trace = float(lengths.sum())
    return max(trace, least) / len(residuals) if trace else 0.0


def amplification(derivatives: int, fall: float) -> float:
    """How many times its trace a term counts, once the loss has fallen by this factor.

    A trace comes from the smoothest changes of a model, while the last errors are fine ones, which
    derivatives amplify. Early on, a low weight would let a network ignore its equation.
    """
    return min((1 + derivatives) ** 2, math.sqrt(max(fall, 1)))


def balanced(
    terms: Sequence[TermSample], traces: Sequence[float], *, keeps_scale: bool = False
) -> tuple[TermSample, ...]:
    """New factors, which give each term the median term's trace, or at first a trace of 1.

    With `keeps_scale` the median term has a factor of 1, so that weight decay keeps its meaning.
    """
    pairs = list(zip(terms, traces, strict=True))
    logs = {t.name: math.log(t.factor) + math.log(own) for t, own in pairs if 0 < own < math.inf}
    known = [logs[t.name] for t in terms if t.has_trace and t.name in logs]
    plain = [math.log(own) for own in traces if 0 < own < math.inf]
    middle = median((plain if keeps_scale else known) or [0.0])
    is_off = any(abs(middle - log) > math.log(_TOLERANCE) for log in known)

    def moved(term: TermSample) -> TermSample:
        miss = middle - logs[term.name] if is_off or not term.has_trace else 0.0
        return replace(term, factor=term.factor * math.exp(miss), has_trace=True)

    return tuple(moved(term) if term.name in logs else term for term in terms)
