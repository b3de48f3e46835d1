"""Pseudo-transient continuation (Kelley and Keyes, 1998) inside the steps.

Least squares has false minima on differential equations. While the phase lasts, the steps see
`equation + w·(field - anchor)`, where the anchor is the field when the sample was drawn. Each
iteration is then one implicit step of u_τ = -equation, whose only steady state is the solution.
The inertia w is the reciprocal of that step's length.
"""

import math
import os
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from ..linalg.vectors import probe_like
from ..objectives.base import CheckResults
from .growth import Trend
from .review import RISE, Evaluation, Review, Verdict, gain_of
from .sample import Phase

E = lambda n, d: float(os.environ.get(n, d))
# From a random network the equation may blow up, so this many plain iterations come first.
_PLAIN = E("PLAIN", 8)
# w changes by exp(rate·(q - target)), where q is the share of a step's residual that was left.
_RATE, _TARGET = E("RATE", 0.3), E("TARGET", 0.5)
# The phase ends once a step changes the field by less than this share, and after this many steps.
_SETTLED, _MOST_STEPS = E("SETTLED", 1e-3), 2000
_DIVERGED = 1e4

WRONG_SIGN = (
    "has given up pseudo-time stepping on the term {}, where it diverged, and goes on from where it "
    "began. Check the signs: write the equation as u_t - F(u), with diffusion as -Δu, and give "
    "`field` a column for each of its columns."
)


def judged(review: Review, reached: Evaluation, start: Tensor, checks: CheckResults) -> Verdict:
    """In place of `Review.judged`, from a run's start until the end of the phase."""
    assert (phase := review.sample.phase) is not None
    if not phase.is_on:
        verdict = review.judged(reached, start, was_fitted=True)
        if phase.steps + 1 < _PLAIN:
            phase = replace(phase, steps=phase.steps + 1)
            return replace(verdict, sample=replace(verdict.sample, phase=phase))
        best, first = verdict.best, _first_inertias(review, start)
        phase = Phase(0, first, best.x, tuple(best.values))
        return replace(verdict, sample=_next(review, review.sample.terms, phase, best, reached))
    before = review.before(reached, start)
    stepped = _with_inertia(
        review, reached, [None if a is None else a[:, 1] for a in before.arrays]
    )
    own = review.on_the_sample()
    fitted = _with_inertia(own, own.at(reached.x), [term.anchor for term in review.sample.terms])
    terms, _ = review.grown(before, stepped, fitted)
    is_accepted = stepped.loss <= E("PRISE", RISE) * before.loss
    best = reached if is_accepted else before
    left = _trimmed_ratio(review, stepped, before)
    share = min(phase.share * math.exp(_RATE * (min(left, 1.0) - _TARGET)), E("CAP", 1.0))
    change = _change(review, reached, before)
    if os.environ.get("V"):
        print(
            f"  {phase.steps} w={[round(t.inertia, 2) for t in terms]} q={left:.2f} change={change:.1e} loss={best.loss:.1e} step={stepped.loss / before.loss:.2f} rows={[t.count for t in terms]}",
            [f"{v:.1e}" for v in best.values],
        )
    following: Phase | None = replace(phase, steps=phase.steps + 1, share=share)
    if phase.steps >= _MOST_STEPS or (is_accepted and change < _SETTLED):
        following = None
    sample = _next(review, terms, following, best, reached)
    return Verdict(sample, best, gain_of(before.loss, stepped.loss))


def _next(review: Review, terms, phase: Phase | None, best: Evaluation, reached: Evaluation):
    inertias = [phase.share * first for first in phase.first] if phase else len(terms) * [0.0]
    terms = [replace(own, inertia=w) for own, w in zip(terms, inertias, strict=True)]
    sample = replace(review.sample, phase=phase, trend=Trend())
    return replace(review, sample=sample).drawn(terms, best, best, reached)


def _first_inertias(review: Review, start: Tensor) -> tuple[float, ...]:
    """‖Δequation‖/‖Δfield‖ under a small random change of the first parameters, in any units."""
    box, nudge = (
        review.evaluator.box,
        0.03 * probe_like(start) * (start.square().mean().sqrt() or 1.0),
    )
    first, second = (review.at(box.project(x) if box else x) for x in (start, start + nudge))

    def inertia(a: Tensor | None, b: Tensor | None) -> float:
        if a is None or b is None:
            return 0.0
        equation, field = review.evaluator.mean((a - b).square().nansum((0, 2)).tolist())
        return math.sqrt(equation / field) if 0 < field < math.inf > equation else 0.0

    return tuple(map(inertia, first.arrays, second.arrays))


def _with_inertia(
    review: Review, found: Evaluation, anchors: Sequence[Tensor | None]
) -> Evaluation:
    """The loss that the steps see."""
    squares = [
        plain
        if arrays is None or anchor is None
        else (arrays[:, 0] + own.inertia * (arrays[:, 1] - anchor.cpu())).square().mean(1)
        for own, plain, arrays, anchor in zip(
            review.sample.terms, found.squares, found.arrays, anchors, strict=True
        )
    ]
    return review.of_squares(found.x, squares)


def _trimmed_ratio(review: Review, stepped: Evaluation, before: Evaluation) -> float:
    """Of the equations' residuals, without the worst hundredth, which a corner may hold for good."""

    def trimmed(found: Evaluation) -> float:
        total = 0.0
        for own, squares, pool in zip(
            review.sample.terms, found.squares, review.pools, strict=True
        ):
            ordered, order = squares.sort()
            kept = pool.weights[order] * (pool.weights[order].cumsum(0) <= 0.99 + 1 / len(pool))
            total += float(ordered @ kept) / (own.inertia**2 or math.inf)
        return total

    after, earlier = review.evaluator.mean([trimmed(stepped), trimmed(before)])
    return math.sqrt(after / earlier) if after < earlier else 1.0


def _change(review: Review, reached: Evaluation, before: Evaluation) -> float:
    """The largest relative change of a field."""
    changes = []
    for new, old, pool in zip(reached.arrays, before.arrays, review.pools, strict=True):
        if new is not None and old is not None:
            parts = (
                part.square().mean(1) @ pool.weights for part in ((new - old)[:, 1], new[:, 1])
            )
            difference, size = review.evaluator.mean([*map(float, parts)])
            changes.append(math.sqrt(difference / (size or math.inf)))
    return max(changes)
