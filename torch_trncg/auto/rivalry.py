"""When progress is slow, let a rival proposal try, and keep the one that gains more for its work.

No reading of a graph can tell whether the curvature that a model leaves out matters. Trying can.
"""

from collections.abc import Callable

from ..methods.base import Context
from ..methods.state import RivalryState
from ..objectives.base import Point

Proposal = Callable[[Point, Context], Point | None]

_WINDOW = 10
# A window that lowers the loss by less than this fraction is slow.
_SLOW = 0.03
# The rival must be this many times faster than the favourite to take its place.
_MARGIN = 2.0
# After each lost challenge the wait doubles, so challenges take a vanishing share of the work.
_FIRST_RESPITE, _MOST_DOUBLINGS = 4.0, 10


class Rivalry:
    def __init__(self, state: RivalryState) -> None:
        self._state = state

    def play(
        self, point: Point, context: Context, favourite: Proposal, rival: Proposal
    ) -> Point | None:
        state, before = self._state, point.objective.work
        trial = (rival if state.swapped != state.challenging else favourite)(point, context)
        work = max(point.objective.work - before, 1.0)
        state.steps += 1
        state.work += work
        state.gain += point.value - trial.value if trial else 0.0
        if state.challenging:
            if trial is None or state.steps >= _WINDOW or state.work > state.respite:
                self._end_challenge()
        else:
            state.respite -= work
            if state.steps >= _WINDOW:
                self._end_window(point.value)
        return trial

    def _end_window(self, value: float) -> None:
        state = self._state
        if state.respite <= 0 and (state.swapped or state.gain < _SLOW * abs(value)):
            handicap = 1 / _MARGIN if state.swapped else _MARGIN
            state.challenging, state.rate_to_beat = True, handicap * state.gain / state.work
            state.respite = state.work
        state.steps, state.gain, state.work = 0, 0.0, 0.0

    def _end_challenge(self) -> None:
        state = self._state
        won = state.gain > state.rate_to_beat * state.work
        state.swapped ^= won
        state.defences = 0 if won else min(state.defences + 1, _MOST_DOUBLINGS)
        state.respite = _FIRST_RESPITE * 2**state.defences * state.work
        state.challenging, state.steps, state.gain, state.work = False, 0, 0.0, 0.0
