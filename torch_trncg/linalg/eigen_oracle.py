"""What every minimum eigenvalue oracle (the paper's Algorithm 3) is asked, and answers."""

import math
from dataclasses import dataclass
from enum import Enum, auto

import torch
from torch import Tensor


@dataclass(frozen=True)
class Query:
    """Is H ⪰ -εI? The answer may be wrong with probability `failure_probability`."""

    epsilon: float
    failure_probability: float
    budget: int
    memory_limit: int
    # The relative error of one product.
    precision: float
    # Whether to stop as soon as what the iteration has seen proves the answer.
    sharp: bool = False

    def proven_count(self, n: int, hessian_norm: float) -> float:
        """Krylov iterations after which a random start has found any eigenvalue below -ε.

        Kuczyński and Woźniakowski (1992), in the form of Royer, O'Neill and Wright (2020).
        """
        logarithm = math.log(2.75 * n) - 2 * math.log(self.failure_probability)
        return 1 + math.ceil(min(logarithm * math.sqrt(hessian_norm / self.epsilon) / 2, 1e18))

    def warm_up_count(self, n: int) -> int:
        """Iterations after which twice the largest Ritz value in size bounds ‖H‖."""
        return 1 + math.ceil((math.log(25 * n) - 2 * math.log(self.failure_probability)) / 2)

    def resolves(self, smallest: float, hessian_norm: float) -> bool:
        """Whether an eigenvalue estimate stays above -ε when rounding is counted against it."""
        return smallest - self.precision * hessian_norm >= -self.epsilon


class Finding(Enum):
    NEGATIVE_CURVATURE = auto()
    CERTIFIED = auto()
    OUT_OF_BUDGET = auto()
    STOPPED_EARLY = auto()
    TOO_IMPRECISE = auto()


@dataclass(frozen=True)
class Answer:
    """What the oracle found. With negative curvature, a unit v and its vᵀHv ≤ -ε/2."""

    finding: Finding
    eigenvalue: float | None
    direction: Tensor | None = None
    # With `OUT_OF_BUDGET`, the least ε for which H ⪰ -εI was proved, if there is one.
    proved: float | None = None

    @classmethod
    def none_found(cls, query: Query, smallest: float, hessian_norm: float) -> "Answer":
        resolved = query.resolves(smallest, hessian_norm)
        return cls(Finding.CERTIFIED if resolved else Finding.TOO_IMPRECISE, smallest)


def exact_oracle(hessian: Tensor, query: Query) -> Answer:
    """The oracle by a full eigendecomposition. It cannot fail by chance."""
    values, vectors = torch.linalg.eigh(hessian)
    smallest = float(values[0])
    if smallest < -query.epsilon:
        return Answer(Finding.NEGATIVE_CURVATURE, smallest, vectors[:, 0].clone())
    return Answer.none_found(query, smallest, float(values.abs().max()))
