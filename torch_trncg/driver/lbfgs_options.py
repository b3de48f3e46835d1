"""The options of `torch.optim.LBFGS`, and the work that a step of it does with them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..budget import CALL, STREAMED
from ..objectives.point import Point
from ..options import real_number

DEFAULT_GRAD, DEFAULT_CHANGE = 1e-7, 1e-9


@dataclass(frozen=True)
class LBFGSOptions:
    max_iter: int
    max_eval: int
    tolerance_grad: float
    tolerance_change: float
    history_size: int
    searches: bool

    @classmethod
    def of(cls, group: Mapping[str, Any]) -> "LBFGSOptions":
        grad, change = (
            real_number(name, _plain(group[name]), lambda value: not math.isnan(value), "a number")
            for name in ("tolerance_grad", "tolerance_change")
        )
        iterations, evaluations, history = (
            count_of(name, group[name]) for name in ("max_iter", "max_eval", "history_size")
        )
        return cls(iterations, evaluations, grad, change, history, bool(group["line_search_fn"]))

    def shortened(self, share: float) -> "LBFGSOptions":
        """The options for this share of a step."""
        iterations, calls = math.ceil(share * self.max_iter), math.ceil(share * self.max_eval)
        return replace(self, max_iter=iterations, max_eval=calls)

    @property
    def evaluations(self) -> float:
        """About how many evaluations LBFGS makes in a step that its tolerances do not end."""
        if self.searches:
            # A line search takes about 1.1 evaluations.
            return min(1 + 1.1 * self.max_iter, self.max_eval + 1)
        return max(min(self.max_iter, self.max_eval), 1)

    def iteration_work(self, point: Point, pairs: float) -> float:
        """One LBFGS iteration, in gradients. Each pair takes five calls, and is read twice."""
        budget, pairs = point.objective.budget, min(pairs, self.history_size)
        algebra = 40 * CALL + pairs * (2.5 * CALL + STREAMED * point.x.nbytes / 2)
        return budget.work.gradient.fused_share + budget.overhead(algebra)


def count_of(name: str, value: object) -> int:
    """A count as an int. LBFGS takes any number, since it only compares with it."""
    return math.ceil(min(real_number(name, _plain(value), lambda v: v >= 0, "at least 0"), 1e18))


def _plain(value: object) -> object:
    return value.item() if isinstance(value, Tensor) else value
