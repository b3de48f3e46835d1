"""What `auto` carries from one iteration to the next, by the rules of methods/state.py."""

from dataclasses import dataclass, field

from torch import Tensor

from ...kronecker.factors import Factor
from ...methods.base import Context
from ...methods.state import MethodState, RegionState


@dataclass
class FactorState:
    """Kronecker factors, two for each layer of the layout that `key` describes."""

    key: str = ""
    factors: tuple[Factor, ...] = ()
    ages: tuple[int, ...] = ()
    # The running averages from which they are made.
    moments: tuple[Tensor, ...] = ()
    # Whether steps are measured in stretched coordinates. The first step decides.
    stretched: bool | None = None


@dataclass
class GaussNewtonState:
    damping: float | None = None
    # The mean of G's diagonal, when last seen.
    scale: float | None = None
    # Of stage one: the Rayleigh quotient of its last solution, and its last steps.
    step_curvature: float = 0.0
    last_steps: tuple[Tensor, ...] = ()
    dense: bool = False
    # About how many of G's eigenvalues exceed λ: by the last sketch, or a low guess.
    rank: float = 0.0
    recent_products: tuple[int, ...] = ()
    factors: FactorState = field(default_factory=FactorState)


@dataclass
class SecantState:
    """An inverse Hessian: dense, or as the last steps and their changes in gradient."""

    inverse: Tensor | None = None
    steps: tuple[Tensor, ...] = ()
    changes: tuple[Tensor, ...] = ()
    # The length of the last step, for a step with no curvature to go by.
    length: float | None = None


@dataclass
class RivalryState:
    """Which of two proposals is in use, and the record by which that is decided."""

    swapped: bool = False
    challenging: bool = False
    steps: int = 0
    gain: float = 0.0
    work: float = 0.0
    rate_to_beat: float = 0.0
    # The work left until the next challenge; during one, the most that it may do.
    respite: float = 0.0
    defences: int = 0


@dataclass
class AnnealingState:
    """The share of each step that is taken, and sums over the present window of batches."""

    fraction: float = 1.0
    first_value: float | None = None
    count: int = 0
    total: float = 0.0
    squares: float = 0.0
    opposition: float = 0.0
    last_mean: float | None = None
    last_step: Tensor | None = None


@dataclass
class AveragedState:
    """Running averages over batches, for the layout that `key` describes."""

    steps: int = 0
    # The multiple of the preconditioned gradient that has lately been best on its own batch.
    best_length: float = 1.0
    key: str = ""
    moments: tuple[Tensor, ...] = ()
    factors: tuple[Factor, ...] = ()
    samples: int = 0
    sampled_at: int = 0
    inverted_at: int = 0


@dataclass
class AutoState(MethodState):
    hand_over: bool = False
    gauss_newton: GaussNewtonState = field(default_factory=GaussNewtonState)
    secant: SecantState = field(default_factory=SecantState)
    newton_region: RegionState = field(default_factory=RegionState)
    rivalry: RivalryState = field(default_factory=RivalryState)
    annealing: AnnealingState = field(default_factory=AnnealingState)
    averaged: AveragedState = field(default_factory=AveragedState)


@dataclass(frozen=True)
class AutoContext(Context):
    state: AutoState
