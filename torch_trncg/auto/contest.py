"""Which kind of step runs on terms: stochastic steps, or "exact" ones, which are all the others.

Each kind has a learning curve: its loss on unseen rows against its own work. The kind runs whose
curve, continued as a power law, is lower once the run's work has doubled. Stochastic steps are
first tried when exact ones are slow, and keep an iterate of their own. Exact steps gain as the
error falls, so they restart from the best point once it has fallen far.
"""

import math
from dataclasses import dataclass, field, replace

from ..budget import GradientCost

# Stochastic steps run first if a row has more residuals than this, since J takes many gradients.
MOST_WIDTH = 8
# A loop tries no exact steps if a gradient takes more flops than this: a few milliseconds.
_COSTLY = 1e8
# On terms, exact steps still run first with up to this many parameters, where solves are cheap.
SMALL = 500
# A window holds this share of a curve's work. Its slope is measured from `_SPAN` of that work on.
_WINDOW, _SPAN = 0.12, 0.6
# Steps count as slow, or as level, if twice the work would not divide the loss by this factor.
_SLOW, _LEVEL = 3.0, 1.5
# Exact steps restart once the loss is `_FALL` times below its first value. After a restart, the
# next waits until the run's work has grown `_WAIT` times.
_FALL, _WAIT = 1e3, 10.0


def is_equation(differentiates: float, width: float) -> bool:
    """Whether a row holds a few residuals with derivatives, as in a physics-informed loss."""
    return bool(differentiates) and width <= MOST_WIDTH


def is_costly(cost: GradientCost) -> bool:
    """Whether a network is too large for Gauss-Newton steps on batches to pay."""
    return cost.layered and cost.flops > _COSTLY and not cost.differentiates


@dataclass(frozen=True)
class Curve:
    """The mean loss in each of the last windows, and the work in flops at their middles."""

    marks: tuple[float, ...] = ()
    levels: tuple[float, ...] = ()
    # The work now, and at the curve's start.
    work: float = 0.0
    start: float = 0.0
    # Of the window that is open: the work at its start, and the sum and the number of its losses.
    opened: float = 0.0
    total: float = 0.0
    count: int = 0

    @property
    def level(self) -> float:
        return self.levels[-1] if self.levels else math.inf

    @property
    def has_slope(self) -> bool:
        return len(self.levels) > 2

    def after(self, loss: float, flops: float, least_count: int) -> "Curve":
        work, total, count = self.work + flops, self.total + loss, self.count + 1
        if count < least_count or work - self.opened < _WINDOW * (work - self.start):
            return replace(self, work=work, total=total, count=count)
        kept = max(sum(mark >= _SPAN * work for mark in self.marks), 2)
        marks, levels = self.marks[-kept:], self.levels[-kept:]
        return Curve(
            (*marks, (self.opened + work) / 2), (*levels, total / count), work, self.start, work
        )

    def forecast(self, flops: float) -> float:
        """The loss after these further flops: a power law, or if negative linear in log(work)."""
        first, last = self.levels[0], self.level
        if not last < first:
            return last
        spans = math.log(1 + flops / self.work) / math.log(self.marks[-1] / self.marks[0])
        return last * (last / first) ** spans if last > 0 else last - (first - last) * spans

    def is_slow(self, factor: float) -> bool:
        """Whether twice the work would not divide the loss by this factor."""
        gain = self.level - self.forecast(self.work)
        return self.has_slope and gain < (1 - 1 / factor) * abs(self.level)


@dataclass
class Contest:
    exact: Curve = field(default_factory=Curve)
    stochastic: Curve = field(default_factory=Curve)
    # Whether stochastic steps run next, and whether the model holds their average.
    runs_stochastic: bool = False
    stochastic_leads: bool = False
    # Whether the kind that is running will do so from now on.
    is_over: bool = False
    # All work so far, and the first loss.
    work: float = 0.0
    first_loss: float = 0.0
    # The work at which exact steps last restarted.
    restarted_at: float = 0.0
    # The batches so far, and whether stochastic steps have an iterate to go on from.
    batches: int = 0
    keeps_iterate: bool = False

    def end(self) -> None:
        self.is_over, self.runs_stochastic = True, False

    def observe(self, loss: float, flops: float, least_count: int, patience: float) -> bool:
        """Record a loss of the running kind. Returns whether exact steps are to restart.

        A window has `least_count` losses. After a restart, exact steps may add `patience` times
        the run's work before they are judged.
        """
        self.work, self.first_loss = self.work + flops, self.first_loss or loss
        if self.runs_stochastic:
            running = self.stochastic = self.stochastic.after(loss, flops, least_count)
        else:
            running = self.exact = self.exact.after(loss, flops, least_count)
        if running.level < (self.exact if self.runs_stochastic else self.stochastic).level:
            self.stochastic_leads = self.runs_stochastic
        if running.count or not running.has_slope or self.is_over:
            return False
        if not self.stochastic.has_slope:
            self.runs_stochastic = self.exact.is_slow(_SLOW)
        elif self.runs_stochastic and self.stochastic_leads:
            return self._restarts()
        elif self.work >= (1 + patience) * self.restarted_at:
            ours, theirs = (curve.forecast(self.work) for curve in (self.stochastic, self.exact))
            # A short curve gives a poor forecast, and little is lost by pausing one that is level.
            shares_work = self.exact.is_slow(_LEVEL) and self.stochastic.work < self.exact.work
            self.runs_stochastic = ours < theirs or shares_work
        return False

    def _restarts(self) -> bool:
        curve = self.stochastic
        has_fallen = abs(curve.level) < abs(self.first_loss) / _FALL
        if not (has_fallen and self.work > _WAIT * self.restarted_at):
            return False
        self.exact = Curve(curve.marks[-1:], curve.levels[-1:], curve.work, curve.work, curve.work)
        self.runs_stochastic, self.restarted_at = False, self.work
        return True
