"""When progress is slow, let a rival proposal try, and keep the one that gains more for its work.

No reading of a graph can tell whether the curvature that a model leaves out matters. Trying can.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..objectives.base import Point
from .stages.state import AutoContext, RivalryState

Proposal = Callable[[Point, AutoContext], Point | None]


@dataclass(frozen=True)
class Rules:
    """policy.py gives the values, and their reasons."""

    window: int
    least_work: float
    share_of_run: float
    slow: float
    pace: float
    margin: float
    first_respite: float
    most_doublings: int
    stale_gain: float


@dataclass(frozen=True)
class Rivalry:
    state: RivalryState
    rules: Rules
    favourite: Proposal
    rival: Proposal
    # Whether the ledger can pay for a challenge now, and whether one is due even at a good pace.
    affordable: bool = True
    doubted: bool = False

    def play(self, point: Point, context: AutoContext) -> Point | None:
        state, rules, ledger = self.state, self.rules, context.state.ledger
        before = point.objective.work
        trial = (self.rival if state.swapped != state.challenging else self.favourite)(
            point, context
        )
        work = max(point.objective.work - before, 1.0)
        state.steps += 1
        state.work += work
        state.gain += _gain(point.value, trial.value) if trial else 0.0
        if state.challenging:
            if trial is None or state.steps >= rules.window or state.work > state.respite:
                self._end_challenge()
            return trial
        state.respite -= work
        spent = ledger.spent + work
        long = state.work > max(rules.least_work, rules.share_of_run * spent)
        if stale := state.swapped and state.gain > rules.stale_gain * 2**state.defences:
            state.respite = 0.0
        if long or stale or state.steps >= rules.window:
            self._end_window(spent)
        return trial

    def _end_window(self, spent: float) -> None:
        state, rules = self.state, self.rules
        slow = state.gain < max(rules.slow, rules.pace * state.work / spent)
        due = state.respite <= 0 and (state.swapped or slow or self.doubted)
        rate = state.gain / state.work
        to_beat = rate / rules.margin if state.swapped else rate * rules.margin
        if self.affordable and (due or (slow and to_beat * rules.margin < state.other_rate)):
            state.challenging, state.rate_to_beat, state.other_rate = True, to_beat, rate
            state.respite = state.work / 2
        state.steps, state.gain, state.work = 0, 0.0, 0.0

    def _end_challenge(self) -> None:
        state, rules = self.state, self.rules
        won = state.gain > state.rate_to_beat * state.work
        state.swapped ^= won
        if not won:
            state.other_rate = state.gain / state.work
        state.defences = 0 if won else min(state.defences + 1, rules.most_doublings)
        state.respite = rules.first_respite * 2**state.defences * state.work
        state.challenging, state.steps, state.gain, state.work = False, 0, 0.0, 0.0


def _gain(before: float, after: float) -> float:
    """Relative, so that a loss which falls by decades can be compared with itself a moment ago."""
    if after > 0:
        return math.log1p((before - after) / after)
    return (before - after) / (max(abs(before), -after) or 1.0) if after > -math.inf else 1.0
