"""Fused layers whose higher derivatives PyTorch gets wrong, written out in plain operations.

Their backward passes treat a saved mean or norm as a constant. That spoils the Hessian of weight
normalisation, and even the gradient of a second-order physics loss through LayerNorm.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from ..graph.nodes import Graph

# How the names of the nodes begin that would not be there with the layers written out.
_FUSED_NODES = ("ScaledDotProduct", "NativeLayerNorm", "WeightNorm", "Mkldnn", "Cudnn", "Miopen")


def holds_fused_kernel(graph: Graph) -> bool:
    return any(name.startswith(_FUSED_NODES) for name in graph.kinds)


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
        # PyTorch's own error says it best.
        return torch.layer_norm(input, normalized_shape, weight, bias, eps)
    wide = input if input.itemsize >= 4 else input.float()
    centred = wide - wide.mean(dims, keepdim=True)
    output = centred * (centred.var(dims, correction=0, keepdim=True) + eps).rsqrt()
    output = output if weight is None else output * weight
    output = output if bias is None else output + bias
    return output if output.dtype == input.dtype else output.to(input.dtype)


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    return v * (g / torch.norm_except_dim(v, 2, dim))


UNFUSED: dict[Callable[..., Tensor], Callable[..., Tensor]] = {
    functional.layer_norm: _layer_norm,
    torch.layer_norm: _layer_norm,
    torch._weight_norm: _weight_norm,
}
