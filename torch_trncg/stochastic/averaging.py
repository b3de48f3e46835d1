"""How many iterates the average covers (Polyak and Juditsky, 1992).

It removes the noise that a schedule would remove. But it trails an iterate that is still on its
way, as after a shift in the data, and then it is shortened.
"""

import torch
from torch import Tensor

# The average covers about the last 1/`_TAIL` of the iterates since it began.
_TAIL = 10
# The weight of a new sign in the running mean `lag`, and the mean from which the average trails.
_WEIGHT, _TRAILS = 0.15, 0.5


def observe_slope(lag: Tensor, slope: Tensor) -> None:
    """Take in the slope from the iterate towards the average. Near a minimum it is negative."""
    lag.lerp_(slope.sign_(), _WEIGHT)


def ages(counts: Tensor, began: Tensor, lag: Tensor) -> Tensor:
    """The updates since each average `began`, which is moved on if it trails."""
    return counts - began.lerp_(counts, (lag - _TRAILS).clamp_(min=0))


def weights(ages: Tensor) -> Tensor:
    """The weight of a new iterate in the average."""
    return torch.div(_TAIL, ages).clamp_(max=1)
