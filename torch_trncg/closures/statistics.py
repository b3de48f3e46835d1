"""BatchNorm's running statistics, which must suit the averaged weights and not the iterate's."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from torch.nn.modules.batchnorm import _BatchNorm as BatchNorm

from .switches import override

__all__ = ["BatchNorm", "counting_for", "frozen", "tracking"]


def tracking(layers: Sequence[BatchNorm]) -> list[BatchNorm]:
    return [layer for layer in layers if layer.training and layer.track_running_stats]


@contextmanager
def frozen(layers: Sequence[BatchNorm]) -> Iterator[None]:
    """Normalise by each batch as usual, and leave the running statistics alone."""
    with ExitStack() as stack:
        for layer in layers:
            override(stack, layer, "track_running_stats", False)
        yield


@contextmanager
def counting_for(layers: Sequence[BatchNorm], batches: int) -> Iterator[None]:
    """Let one batch count for several, so that `momentum` keeps its meaning."""
    with ExitStack() as stack:
        for layer in layers:
            if layer.momentum is not None:
                override(stack, layer, "momentum", 1 - (1 - layer.momentum) ** batches)
        yield
