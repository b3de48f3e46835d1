"""Pseudo-transient continuation (Kelley and Keyes, 1998) inside the steps.

Least squares has false minima on differential equations. While the phase lasts, the steps see
`equation + w·(field - anchor)`, where the anchor is the field when the sample was drawn. Each
iteration is then one implicit step of u_τ = -equation, whose only steady state is the solution.
The inertia w is the reciprocal of that step's length.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from ..linalg.vectors import probe_like
from .growth import Trend
from .review import RISE, Evaluation, Review, Verdict, gain_of, weights_of
from .sample import Phase, Sample, TermSample

# From a random network the equation may blow up, so this many plain iterations come first.
PLAIN = 8
# After each step w is multiplied by (q/`_TARGET`)^`_POWER`. q is the share of the step's residual
# that was left, and counts as at least `_LEAST`.
_POWER, _TARGET, _LEAST = 0.2, 0.5, 0.01
# The phase ends once a step changes each unknown by less than this share of its spread.
_SETTLED = 1e-3
# For `_SHORT_PHASE` steps w stays below its first value. After that it also follows each rise of
# the loss, to `_RISE_POWER` and up to `_RAISED` times its first value (Mulder and van Leer, 1985),
# since a step that is longer than the time scale of an unstable state makes that state stable.
_SHORT_PHASE, _RISE_POWER, _RAISED = 60, 0.25, 4.0
# From then on, a step with a large w has failed if it leaves `_UNSOLVED` of its residual. The phase
# is given up after `_PATIENCE` of those without a new least loss, or after `_MOST_STEPS` steps.
# Runs that go on to solve van der Pol's equation have up to 40 such failures.
_UNSOLVED, _PATIENCE, _MOST_STEPS = 0.75, 60, 2000


def judged(review: Review, reached: Evaluation, start: Tensor) -> Verdict:
    """Judge a step and adapt w. It stands in for `Review.judged` until the phase has ended."""
    phase = review.sample.phase
    assert phase is not None
    if (began := phase.start) is None:
        return _before_the_phase(review, phase, reached, start)
    before = review.before(reached, start)
    trend, terms = review.sample.trend, review.sample.terms
    if trend.has_stopped(_PATIENCE) or phase.steps >= _MOST_STEPS:
        if not RISE * before.loss < (first := review.at(began)).loss:
            before, terms = first, tuple(own.resized(own.cost.first_count) for own in terms)
        return Verdict(_drawn(review, terms, None, before, before), before, 0.0)
    anchors = [None if arrays is None else arrays[:, 1] for arrays in before.arrays]
    stepped, best = _with_inertia(review, reached, anchors), reached
    if not stepped.loss <= RISE * before.loss:
        # The phase needs many steps and no exact ones, so only a rejected step enlarges a sample.
        own, best = review.on_the_sample(), before
        fitted = _with_inertia(own, own.at(reached.x), [term.anchor for term in terms])
        terms, _ = review.grown(before, stepped, fitted)
    left = _trimmed_ratio(review, stepped, before)
    share = min(phase.share * (max(left, _LEAST) / _TARGET) ** _POWER, max(phase.share, 1.0))
    if (is_long := phase.steps >= _SHORT_PHASE) and best.loss > before.loss > 0:
        share = min(share * (best.loss / before.loss) ** _RISE_POWER, _RAISED)
    gain = gain_of(before.loss, stepped.loss)
    if best is reached and _change(review, reached, before) < _SETTLED:
        return Verdict(_drawn(review, terms, None, best, reached), best, gain)
    sample = _drawn(
        review, terms, replace(phase, steps=phase.steps + 1, share=share), best, reached
    )
    failed = is_long and left > _UNSOLVED and share >= 1
    trend = trend.after(best.values, weights_of(review.terms, sample), failed=failed)
    return Verdict(replace(sample, trend=trend), best, gain)


def _before_the_phase(review: Review, phase: Phase, reached: Evaluation, start: Tensor) -> Verdict:
    verdict = review.judged(reached, start, was_fitted=True)
    if phase.steps + 1 < PLAIN:
        return replace(verdict, sample=replace(verdict.sample, phase=Phase(phase.steps + 1)))
    phase = Phase(0, _first_inertias(review, start), verdict.best.x)
    return replace(
        verdict, sample=_drawn(review, review.sample.terms, phase, verdict.best, reached)
    )


def _drawn(
    review: Review,
    terms: Sequence[TermSample],
    phase: Phase | None,
    best: Evaluation,
    reached: Evaluation,
) -> Sample:
    """A new sample, anchored at the best point."""
    inertias = [phase.share * first for first in phase.first] if phase else len(terms) * [0.0]
    terms = [replace(own, inertia=w) for own, w in zip(terms, inertias, strict=True)]
    review = replace(review, sample=replace(review.sample, phase=phase, trend=Trend()))
    return review.drawn(terms, best, best, reached)


def _first_inertias(review: Review, start: Tensor) -> tuple[float, ...]:
    """‖Δequation‖/‖Δfield‖ under a small random change of the first parameters, in any units."""
    box, size = review.evaluator.box, start.square().mean().sqrt() or 1.0
    nudge = 0.03 * size * probe_like(start)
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
    """The evaluation with the term w·(field - anchor) added, as the steps see it."""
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
    """q: the equations' residual after the step over that before, without the worst 1%."""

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
    """The largest change of an unknown over its own spread, so that no offset or unit matters."""
    changes = []
    for new, old, pool in zip(reached.arrays, before.arrays, review.pools, strict=True):
        if new is not None and old is not None:
            parts = (new - old)[:, 1], new[:, 1] - pool.weights @ new[:, 1]
            moves, spreads = (
                review.evaluator.mean((pool.weights @ part.square()).tolist()) for part in parts
            )
            changes += [math.sqrt(a / (b or math.inf)) for a, b in zip(moves, spreads, strict=True)]
    return max(changes)
