"""Whether stochastic steps or the others run next, by their losses on rows that they have not seen.

Each kind has a learning curve: that loss against its own work. The kind runs whose curve, continued
as a power law, is lower once the run's work has doubled. Stochastic steps are first tried when the
others are slow, and keep an iterate of their own. The others start again from the best point each
time that the run's work has tripled, since they gain as the error falls.
"""

import math
from dataclasses import dataclass, field, replace

# With more residuals than this in a row, finding J takes many gradients, so stochastic steps start.
MOST_WIDTH = 8
# A window of a curve has this share of its work, and at least this many losses.
_WINDOW, _LEAST_COUNT = 0.12, 3
# A curve's slope is taken from the last window back to this share of its work.
_SPAN = 0.6
# Steps are slow if twice the work would not divide the loss by this.
_SLOW = 3.0
_RETRY = 3.0


@dataclass(frozen=True)
class Curve:
    """The mean loss in each of the last windows, and the work in flops at their middles."""

    marks: tuple[float, ...] = ()
    levels: tuple[float, ...] = ()
    work: float = 0.0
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
        if count < least_count or work - self.opened < _WINDOW * work:
            return replace(self, work=work, total=total, count=count)
        kept = max(sum(mark >= _SPAN * work for mark in self.marks), 2)
        marks, levels = self.marks[-kept:], self.levels[-kept:]
        return Curve((*marks, (self.opened + work) / 2), (*levels, total / count), work, work)

    def forecast(self, flops: float) -> float:
        """After so much more work. A loss that may be negative is continued as a line in log(work)."""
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
    runs_stochastic: bool = False
    # All work so far, and that at which the others are tried again.
    work: float = 0.0
    retry_at: float = math.inf
    # Whether stochastic steps have stopped gaining, for good.
    is_over: bool = False

    @property
    def stochastic_leads(self) -> bool:
        return self.stochastic.level < self.exact.level or not self.exact.levels

    def observe(self, loss: float, flops: float, least_count: int = _LEAST_COUNT) -> bool:
        """A loss of the kind that is running. Returns whether the others are to start again."""
        self.work += flops
        if self.runs_stochastic:
            running = self.stochastic = self.stochastic.after(loss, flops, least_count)
        else:
            running = self.exact = self.exact.after(loss, flops, least_count)
        if running.count or not running.has_slope or self.is_over:
            return False
        if not self.stochastic.has_slope:
            self.runs_stochastic = self.exact.is_slow(_SLOW)
            return False
        if not self.runs_stochastic:
            self.retry_at = _RETRY * self.work
        ahead = self.exact.has_slope and self.exact.forecast(self.work) <= self.stochastic.forecast(
            self.work
        )
        restarts = (
            self.runs_stochastic and self.stochastic_leads and (ahead or self.work >= self.retry_at)
        )
        self.runs_stochastic = not (ahead or restarts)
        if restarts:
            curve = self.stochastic
            self.exact = Curve(curve.marks[-1:], curve.levels[-1:], curve.work, curve.work)
        return restarts
