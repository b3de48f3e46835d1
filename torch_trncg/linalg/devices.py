"""Where the optimizer's own vectors live, and what float64 costs there."""

from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

CPU = torch.device("cpu")
# A flop in float64 over one in float32: on most GPUs, and on the CPU beside a device that has none.
_SLOW_FLOAT64, _ABSENT_FLOAT64 = 32.0, 8.0


def home_of(tensors: Sequence[Tensor]) -> torch.device:
    """The device that holds most of the entries."""
    sizes: Counter[torch.device] = Counter()
    for tensor in tensors:
        sizes[tensor.device] += 1 if torch.nn.parameter.is_lazy(tensor) else tensor.numel()
    return sizes.most_common(1)[0][0] if sizes else CPU


def has_float64(device: torch.device) -> bool:
    try:
        torch.empty((), dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True


def algebra_device(home: torch.device) -> torch.device:
    """The device for the algebra, which needs float64: the model's, or else the CPU."""
    return home if has_float64(home) else CPU


def float64_slowdown(home: torch.device) -> float:
    """How much more expensive the algebra in float64 is than the same flops of a float32 model."""
    if home.type == "cpu":
        return 1.0
    if not has_float64(home):
        return _ABSENT_FLOAT64
    # NVIDIA's data-centre chips are those of capability 6.0 to 10.0, and AMD's have major 9.
    if home.type == "cuda":
        major, minor = torch.cuda.get_device_capability(home)
        if major == 9 or (minor == 0 and 6 <= major <= 10 and not torch.version.hip):
            return 1.0
    return _SLOW_FLOAT64


def moved(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Move and cast a tensor, in the order that keeps float64 off a device that may lack it."""
    if tensor.device == device:
        return tensor.to(dtype)
    return tensor.to(device).to(dtype) if device == CPU else tensor.to(dtype).to(device)
