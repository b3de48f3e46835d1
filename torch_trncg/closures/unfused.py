"""Fused layers whose higher derivatives PyTorch gets wrong, written out in plain operations.

Their backward passes treat a saved mean or norm as a constant. That falsifies the Hessian of weight
normalisation, and even the gradient of a second-order physics loss through LayerNorm.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ..graph.graph import Graph
from ..graph.kinds import named
from ..graph.nodes import has_own_kernel, is_recomputed
from .switches import PLAIN_ATTENTION, PLAIN_CELLS, eager

_CELLS = torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu


def holds_fused_kernel(graph: Graph) -> bool:
    return any(named(name).is_fused for name in graph.kinds)


def _layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    cudnn_enable: bool = True,
) -> Tensor:
    dims = tuple(range(-len(normalized_shape), 0))
    if tuple(input.shape[dims[0] :]) != tuple(normalized_shape):
        # This raises PyTorch's own error for the wrong shape.
        return torch.layer_norm(input, normalized_shape, weight, bias, eps)
    wide = input if input.itemsize >= 4 else input.float()
    centred = wide - wide.mean(dims, keepdim=True)
    output = centred * (centred.var(dims, correction=0, keepdim=True) + eps).rsqrt()
    output = output if weight is None else output * weight
    output = output if bias is None else output + bias
    return output if output.dtype == input.dtype else output.to(input.dtype)


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    return v * (g / torch.norm_except_dim(v, 2, dim))


def _rms_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    eps: float | None = None,
) -> Tensor:
    dims = tuple(range(-len(normalized_shape), 0))
    if tuple(input.shape[dims[0] :]) != tuple(normalized_shape):
        return torch.rms_norm(input, normalized_shape, weight, eps)
    wide = input if input.itemsize >= 4 else input.float()
    floor = torch.finfo(wide.dtype).eps if eps is None else eps
    output = wide * (wide.square().mean(dims, keepdim=True) + floor).rsqrt()
    return (output if weight is None else output * weight).to(input.dtype)


def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if bias is not None and input.dim() == weight.dim() == 2:
        return torch.addmm(bias, input, weight.t())
    return input @ weight.t() if bias is None else input @ weight.t() + bias


Replacements = dict[Callable[..., Tensor], Callable[..., Tensor]]


def replacements(device: torch.device) -> Replacements:
    """The functions to write out on this device, where one node would hide a weight's rows."""
    found: Replacements = {
        functional.layer_norm: _layer_norm,
        torch.layer_norm: _layer_norm,
        torch._weight_norm: _weight_norm,
    }
    if has_own_kernel("linear", device):
        found[functional.linear] = _linear
    if device.type != "cpu":
        found[functional.rms_norm] = found[torch.rms_norm] = _rms_norm
    return found


class _WrittenOut(TorchFunctionMode):
    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._replacements = replacements(device)

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func in self._replacements and not is_recomputed():
            func = self._replacements[func]
        with PLAIN_CELLS if func in _CELLS else nullcontext():
            return func(*args, **(kwargs or {}))


@contextmanager
def plain_kernels(device: torch.device) -> Iterator[None]:
    """Run a model in operations whose higher derivatives are right."""
    with eager(), PLAIN_ATTENTION, _WrittenOut(device):
        yield
