"""What a loop of closures has shown of its data, and so which kind of step it gets.

A step that solves one batch fits that batch's noise, and can ruin a trained model or a policy. So
a network takes stochastic steps until its loss is known to be fixed. On data that changes, exact
steps run only while the loss on unseen batches shows that they are far ahead.
"""

import math
from dataclasses import dataclass, replace

from torch import Tensor

# The repeats of a loss that show it to be fixed: on fresh weights whose data has never changed,
# and otherwise. The second is more than the usual epochs on one batch of a policy gradient.
_FEW_REPEATS, MANY_REPEATS = 2, 16
# Once the data has changed, the next test for a repeat waits for this many steps, or for a quarter
# of the steps so far.
_TEST_INTERVAL = 32
# Exact steps get a trial once the loss is `_FALL` times below its first value. The next waits until
# the run's work has grown `_WAIT` times.
_FALL, _WAIT = 2, 10
# A trial wins with a loss that is `_MARGIN` times lower. It has at most this many batches, and this
# many gradients' work or a quarter of the run's.
_MARGIN, _TRIAL_STEPS, _TRIAL_WORK = 10, 12, 500


@dataclass(frozen=True)
class Trial:
    """Exact steps on batches, against the loss that stochastic ones had when they began."""

    x: Tensor
    rival: float
    started_at: float
    # The running mean of their loss on batches that they have not seen, and the count of steps.
    level: float
    steps: int = 0

    def after(self, loss: float, *, is_unseen: bool) -> "Trial":
        level = (self.level + loss) / 2 if is_unseen else self.level
        return replace(self, level=level, steps=self.steps + 1)

    def is_ahead(self, work: float, margin: float = 1.0) -> bool:
        """Stochastic steps are credited with a loss that would have fallen as 1/work²."""
        return 0 <= margin * self.level < self.rival * (self.started_at / work) ** 2

    def has_won(self, work: float) -> bool:
        return self.is_ahead(work, _MARGIN)

    def has_lost(self, work: float) -> bool:
        is_spent = work - self.started_at > max(_TRIAL_WORK, self.started_at / 4)
        # The first steps only find their damping.
        return is_spent or self.steps >= (_TRIAL_STEPS if 2 * self.level < self.rival else 4)


@dataclass
class Batches:
    # Whether stochastic steps run, and the last one's loss and gradient.
    is_on: bool = False
    loss: float = math.nan
    grad_norm: float = math.nan
    # Whether the loss has ever changed, and for how many steps in a row it has not.
    has_changed: bool = False
    repeats: int = 0
    # The iteration from which the loss is tested for a repeat, and whether that is under way.
    test_at: int = 0
    is_testing: bool = False
    # Where exact steps began and the loss there, until the loss is known to be fixed.
    origin: Tensor | None = None
    origin_loss: float = 0.0
    # The first loss of stochastic steps, and the running mean of the recent ones.
    first_loss: float = 0.0
    level: float = 0.0
    trial: Trial | None = None
    tried_at: float = 0.0
    # How the closure is called. `fill_gradients` describes these.
    differentiates: bool = False
    trusts_backward: bool = True
    # Whether the closure changes the parameters, as a clamp does.
    writes: bool = False
    # The model holds the iterate up to this iteration, since gradients are being accumulated.
    accumulates_until: int = 0
    # Whether `eval` has put the average in a model that holds the iterate.
    is_evaluating: bool = False
    # The batches in a row on which exact steps found NaN.
    skipped: int = 0

    def for_new_parameters(self) -> "Batches":
        return replace(self, is_testing=False, origin=None, trial=None)

    def is_fixed(self, *, is_trained: bool) -> bool:
        return self.repeats >= (MANY_REPEATS if self.has_changed or is_trained else _FEW_REPEATS)

    def note_change(self, iterations: int) -> None:
        self.has_changed, self.repeats, self.is_testing = True, 0, False
        self.test_at = iterations + max(_TEST_INTERVAL, iterations // 4)

    def note_loss(self, loss: float) -> None:
        self.loss = loss
        if math.isfinite(loss):
            self.level += (loss - self.level) * (0.2 if self.first_loss else 1.0)
            self.first_loss = self.first_loss or loss

    def deserves_trial(self, work: float) -> bool:
        return 0 < _FALL * self.level < self.first_loss and work > _WAIT * self.tried_at
