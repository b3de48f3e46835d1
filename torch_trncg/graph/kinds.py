"""The one table of the operations that are layers. To read a new one, add its line here."""

from dataclasses import dataclass
from enum import Enum, auto

from torch.autograd.graph import Node

from .nodes import kind


class Family(Enum):
    """How a layer's rows are read. uses.py has a function for each but the last two."""

    PRODUCT = auto()
    CONVOLUTION = auto()
    EMBEDDING = auto()
    NORMALISATION = auto()
    # A GPU's recurrent cell. It takes two products, the old state, and a bias for each product.
    CELL = auto()
    # A layer whose rows cannot be read, and an operation that is no layer.
    OPAQUE = auto()
    NONE = auto()


@dataclass(frozen=True)
class LayerKind:
    family: Family
    # The positions of the operands that may be a matrix of weights, and that of the bias.
    weights: tuple[int, ...] = ()
    bias: int | None = None
    # For a product, the names under which its two operands are saved.
    saved: tuple[str, ...] = ()
    # Whether it would not be there with the layers written out, and whether it is a whole loop.
    is_fused: bool = False
    is_loop: bool = False


_NORMALISATION = LayerKind(Family.NORMALISATION, bias=2)
_FUSED = LayerKind(Family.OPAQUE, is_fused=True)
_RECURRENT = LayerKind(Family.OPAQUE, is_fused=True, is_loop=True)
_NONE = LayerKind(Family.NONE)

KINDS = {
    "Mm": LayerKind(Family.PRODUCT, (0, 1), None, ("self", "mat2")),
    "Bmm": LayerKind(Family.PRODUCT, (0, 1), None, ("self", "mat2")),
    "Mv": LayerKind(Family.PRODUCT, (0, 1), None, ("self", "vec")),
    "Addmm": LayerKind(Family.PRODUCT, (1, 2), 0, ("mat1", "mat2")),
    "Addmv": LayerKind(Family.OPAQUE, (1, 2)),
    "Baddbmm": LayerKind(Family.OPAQUE, (1, 2)),
    "Linear": LayerKind(Family.OPAQUE, (1,), is_fused=True),
    "Convolution": LayerKind(Family.CONVOLUTION, (1,), 2),
    "Embedding": LayerKind(Family.EMBEDDING, (0,)),
    "BatchNormWithUpdate": _NORMALISATION,
    "CudnnBatchNorm": _NORMALISATION,
    "MiopenBatchNorm": _NORMALISATION,
    "NativeBatchNorm": _NORMALISATION,
    "NativeBatchNormLegit": _NORMALISATION,
    "NativeGroupNorm": _NORMALISATION,
    "NativeLayerNorm": _FUSED,
    "FusedRmsNorm": _FUSED,
    "WeightNormInterface": _FUSED,
    "ThnnFusedGruCell": LayerKind(Family.CELL),
    "ThnnFusedLstmCell": LayerKind(Family.CELL),
    "CudnnRnn": _RECURRENT,
    "MiopenRnn": _RECURRENT,
    "MkldnnRnnLayer": _RECURRENT,
    "LstmMps": LayerKind(Family.OPAQUE, is_loop=True),
}


def named(name: str) -> LayerKind:
    """The kind of an operation. Attention goes by its prefix, since each device renames it."""
    return _FUSED if name.startswith("ScaledDotProduct") else KINDS.get(name, _NONE)


def layer_kind(node: Node) -> LayerKind:
    return named(kind(node))
