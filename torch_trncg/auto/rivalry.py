"""When progress is slow, let a rival proposal try, and keep the one that gains more for its work.

No reading of a graph can tell whether the curvature that a model leaves out matters. Trying can.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ..objectives.base import Point
from .stages.state import AutoContext, RivalryState

Proposal = Callable[[Point, AutoContext], Point | None]


@dataclass(frozen=True)
class Rules:
    """policy.py gives the values, and their reasons."""

    window: int
    slow: float
    margin: float
    first_respite: float
    most_doublings: int


class Rivalry:
    def __init__(self, state: RivalryState, rules: Rules) -> None:
        self._state, self._rules = state, rules

    def play(
        self, point: Point, context: AutoContext, favourite: Proposal, rival: Proposal
    ) -> Point | None:
        state, before = self._state, point.objective.work
        trial = (rival if state.swapped != state.challenging else favourite)(point, context)
        work = max(point.objective.work - before, 1.0)
        state.steps += 1
        state.work += work
        state.gain += point.value - trial.value if trial else 0.0
        if state.challenging:
            if trial is None or state.steps >= self._rules.window or state.work > state.respite:
                self._end_challenge()
        else:
            state.respite -= work
            if state.steps >= self._rules.window:
                self._end_window(point.value)
        return trial

    def _end_window(self, value: float) -> None:
        state, rules = self._state, self._rules
        if state.respite <= 0 and (state.swapped or state.gain < rules.slow * abs(value)):
            handicap = 1 / rules.margin if state.swapped else rules.margin
            state.challenging, state.rate_to_beat = True, handicap * state.gain / state.work
            state.respite = state.work
        state.steps, state.gain, state.work = 0, 0.0, 0.0

    def _end_challenge(self) -> None:
        state, rules = self._state, self._rules
        won = state.gain > state.rate_to_beat * state.work
        state.swapped ^= won
        state.defences = 0 if won else min(state.defences + 1, rules.most_doublings)
        state.respite = rules.first_respite * 2**state.defences * state.work
        state.challenging, state.steps, state.gain, state.work = False, 0, 0.0, 0.0
