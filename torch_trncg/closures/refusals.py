"""The closures that cannot be trained on, and what their authors are told."""

from torch import Tensor

from ..graph.graph import Graph
from ..graph.nodes import REENTRANT_CHECKPOINT

HOW_TO_WRITE = """Write the closure like this, with or without zero_grad() and backward():

    def closure():
        return loss_fn(model(x), y)

    opt.step(closure)"""
ACCUMULATION = (
    "The closure calls backward() on top of gradients from outside it, and exact steps evaluate "
    "their whole loss again. Put all the batches in one closure with torch_trncg.chunked. If "
    "those gradients are only stale, call opt.zero_grad() at the top of the closure."
)
REENTRANT = (
    "The model uses reentrant checkpointing, which hides its graph from second derivatives. "
    "Pass use_reentrant=False to torch.utils.checkpoint.checkpoint."
)
STALE = (
    "The closure reuses a stale graph: some part of its loss was computed from the parameters "
    "outside it, and so does not follow them. Move the whole forward pass into the closure. On an "
    "older PyTorch, also write loss.backward() and not torch.autograd.backward(loss)."
)


class Accumulation(RuntimeError):
    """The closure adds to gradients from outside it, which only a stochastic step can use."""


def refuse_reentrant(graph: Graph) -> None:
    if REENTRANT_CHECKPOINT in graph.kinds:
        raise RuntimeError(REENTRANT)


def explain_backward_error(error: RuntimeError, graph: Graph) -> None:
    """Raise a clearer error, where the cause is known."""
    if "backward through the graph a second time" in str(error):
        raise RuntimeError(STALE) from error
    refuse_reentrant(graph)


def check_scalar(loss: Tensor) -> None:
    if loss.numel() != 1 or not loss.is_floating_point():
        raise ValueError(
            f"The loss must be a real scalar, but it is {loss.dtype} with shape "
            f"{tuple(loss.shape)}. Reduce it with mean() or sum(). {HOW_TO_WRITE}"
        )
