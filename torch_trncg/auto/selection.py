"""Which step runs next. The rule sees only costs and progress, and never a step's state.

A step is available once the run has done as much work as its set-up costs, and the first available
one in `Steps` becomes the current step. Its rate is the fall in log(loss) per unit of work, over a
window of proposals, and on unseen rows where the loss has some. After a slow window an alternative
gets a trial. It takes over if it beats the current step's rate after the trial, since a rate also
rises by itself as a plateau ends, and the geometric mean of its rates before and after, since it
falls near a minimum. Each failed trial doubles the wait for the next.
"""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

from ..budget import Budget
from ..objectives.point import Point
from .steps import Steps
from .steps.base import Step, StepContext

# Single proposals gain too unevenly to be compared, so a window has this many. It ends sooner once
# it has cost this many gradients and half of the run's work.
_PROPOSALS, _LEAST_WORK = 10, 50.0
# L-BFGS lowers a loss about as 1/work. A window is slow if it has under this share of that rate.
_SLOW_RATE = 0.3


class Phase(Enum):
    CURRENT = auto()
    TRIAL = auto()
    AFTER_TRIAL = auto()


@dataclass
class Window:
    """A few proposals of one step."""

    most_work: float = _LEAST_WORK
    proposals: int = 0
    work: float = 0.0
    decrease: float = 0.0
    # The last proposal's part of the decrease.
    last: float = 0.0

    def add(self, point: Point, trial: Point | None, work: float) -> None:
        self.proposals += 1
        self.work += max(work, 1.0)
        self.last = _relative_decrease(point.value, trial.value) if trial else 0.0
        self.decrease += self.last

    @property
    def is_full(self) -> bool:
        return self.proposals >= _PROPOSALS or self.work > self.most_work

    @property
    def rate(self) -> float:
        return self.decrease / self.work


@dataclass
class Selection:
    """The state of the rule. It refers to each step by its name in `Steps`."""

    steps: Steps = field(default_factory=Steps)
    preferred: str = ""
    current: str = "quasi_newton"
    alternative: str = ""
    phase: Phase = Phase.CURRENT
    window: Window = field(default_factory=Window)
    before: Window = field(default_factory=Window)
    trial: Window = field(default_factory=Window)
    failures: int = 0
    # The run's work from which the next trial may start.
    next_trial: float = 0.0

    def step(self, name: str) -> Step:
        return getattr(self.steps, name)

    def available(self, point: Point, context: StepContext) -> dict[str, float]:
        """The set-up cost of each available step, in order of preference."""
        costs = {name: step.setup_cost(point, context) for name, step in vars(self.steps).items()}
        allowance = point.objective.budget.setup_allowance
        return {name: cost for name, cost in costs.items() if cost <= allowance}

    def propose(self, point: Point, context: StepContext) -> Point | None:
        """Ask the step whose turn it is for a lower point, and if it finds none, the others."""
        budget, asked = point.objective.budget, []
        for _ in vars(self.steps):
            # A proposal can show that a step does not apply, so the list is made anew each time.
            available = list(self.available(point, context))
            if self.window.is_full:
                self._end_window(available, budget.total)
            due = self._due(available, budget)
            if (name := next((n for n in (due, *available) if n not in asked), None)) is None:
                break
            asked.append(name)
            spent = budget.spent
            trial = self.step(name).propose(point, context)
            if name == due:
                self.window.add(point, trial, budget.spent - spent)
                if trial is None and self.phase is Phase.TRIAL:
                    self._end_window(available, budget.total)
            if trial is not None:
                return trial
        return None

    def revise(self, decrease: float) -> None:
        """Judge the last proposal by this fall in log(loss) on unseen rows, not on its sample."""
        window = self.window
        if window.proposals:
            window.decrease += decrease - window.last
            window.last = 0.0

    def _due(self, available: list[str], budget: Budget) -> str:
        """The step whose turn it is."""
        due = self.alternative if self.phase is Phase.TRIAL else self.current
        if available[0] != self.preferred or due not in available:
            self.preferred = self.current = due = available[0]
            # A set-up that is made in advance would make the first windows look slow.
            self.failures, self.next_trial = 0, budget.setup_allowance
            self._begin(Phase.CURRENT, max(_LEAST_WORK, budget.total / 2))
        return due

    def _end_window(self, available: list[str], total: float) -> None:
        window, others = self.window, [name for name in available if name != self.current]
        if self.phase is Phase.TRIAL:
            self.trial = window
            return self._begin(Phase.AFTER_TRIAL, window.work)
        if self.phase is Phase.AFTER_TRIAL:
            won = self.trial.rate > max(window.rate, math.sqrt(self.before.rate * window.rate))
            self.current = self.alternative if won else self.current
            self.failures = 0 if won else self.failures + 1
            self.next_trial = total + 2.0**self.failures * self.trial.work
        slow = window.decrease < _SLOW_RATE * window.work / total
        if others and total >= self.next_trial and (slow or self.current != self.preferred):
            self.before, self.alternative = window, others[self.failures % len(others)]
            return self._begin(Phase.TRIAL, window.work / 2)
        return self._begin(Phase.CURRENT, max(_LEAST_WORK, total / 2))

    def _begin(self, phase: Phase, most_work: float) -> None:
        self.phase, self.window = phase, Window(most_work)


def _relative_decrease(before: float, after: float) -> float:
    """The fall in log(loss), or for a loss that is not positive the fall over its size."""
    if not after < before:
        return 0.0
    if after > 0:
        return math.log1p((before - after) / after)
    return (before - after) / (max(abs(before), -after) or 1.0) if after > -math.inf else 1.0
