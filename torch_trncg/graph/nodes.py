"""Autograd's graph as plain data. Every use of PyTorch's private node attributes is here."""

import functools
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import GradientEdge, Node

from ..errors import is_out_of_memory

Edge = GradientEdge
Path = tuple[int, ...]
F = TypeVar("F", bound=Callable[..., Any])

PLAIN_TYPES = Tensor, nn.Parameter
_NO_END = 2**63 - 1
CUSTOM = "custom "
REENTRANT_CHECKPOINT = CUSTOM + "CheckpointFunction"
# Nodes whose output holds the entries of their one input, at most moved or cast.
RESHAPES = frozenset(
    {"Alias", "Clone", "Permute", "ReshapeAlias", "Squeeze", "T", "ToCopy", "Transpose"}
    | {"UnsafeView", "Unsqueeze", "View"}
)
# Nodes whose output shares the memory of their input.
VIEWS = (RESHAPES - {"Clone", "ToCopy"}) | frozenset(
    {"AsStrided", "Diagonal", "Expand", "Select", "Slice", "Split", "SplitWithSizes", "Unbind"}
    | {"Unfold", "ViewAsComplex", "ViewAsReal"}
)


@functools.cache
def kind_of_type(node_type: type) -> str:
    if node_type.__name__ == "PowBackward2":
        return "ScalarToPower"
    name = re.sub(r"Backward\d*$", "", node_type.__name__)
    return CUSTOM + name if issubclass(node_type, BackwardCFunction) else name


def kind(node: Node) -> str:
    """The operation that made a node: "Mm" for `MmBackward0`."""
    name = kind_of_type(type(node))
    if name == "Slice" and saved(node, "step") == 1 and not saved(node, "start"):
        # Older releases record the colon of `b[:, None]`.
        return "Alias" if saved(node, "end") == _NO_END else name
    return name


def saved(node: Node, name: str) -> Any:
    """An argument or the result of the operation, as kept for the backward pass."""
    value = getattr(node, "_saved_" + name)
    return plain_tensor(value) if isinstance(value, Tensor) else value


def plain_tensor(tensor: Tensor) -> Tensor:
    """The tensor without its subclass, whose methods may need its own library's attributes."""
    return tensor if type(tensor) in PLAIN_TYPES else tensor.as_subclass(Tensor)


def saved_dim(node: Node, name: str = "dim") -> int:
    return as_signed(saved(node, name))


def as_signed(dim: int) -> int:
    """A dimension with its sign. Nodes report a negative one as an unsigned 64-bit number."""
    return dim - 2**64 if dim >= 2**63 else dim


def shape_of(edge: Edge) -> tuple[int, ...]:
    return tuple(edge.node._input_metadata[edge.output_nr].shape)


def dtype_of(edge: Edge) -> torch.dtype:
    return edge.node._input_metadata[edge.output_nr].dtype


def dtypes_of(node: Node) -> list[torch.dtype]:
    return [entry.dtype for entry in node._input_metadata]


def sequence_number(node: Node) -> int:
    """A number that is higher for an operation that ran later."""
    return node._sequence_nr()


def version_of(tensor: Tensor) -> int:
    """A count of the in-place changes to a tensor."""
    return tensor._version


def set_versions(tensors: Sequence[Tensor], versions: Sequence[int]) -> None:
    setter: Any = torch._C._autograd._unsafe_set_version_counter
    try:
        setter(tuple(tensors), tuple(versions))
    except TypeError:  # Older releases take one tensor at a time.
        for tensor, version in zip(tensors, versions, strict=True):
            setter(tensor, version)


def next_sequence_number() -> int:
    return torch._C._autograd._get_sequence_nr()


def reaches(root: Tensor, tensors: Collection[int]) -> bool:
    """Whether the root was computed from a leaf with one of these ids."""
    pending, seen = [torch.autograd.graph.get_gradient_edge(root).node], set()
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            if id(getattr(node, "variable", None)) in tensors:
                return True
            pending += [parent for parent, _ in node.next_functions if parent is not None]
    return False


def operand(node: Node, position: int) -> Edge | None:
    """Where one operand came from, or None if it needs no gradient."""
    parent, output = node.next_functions[position]
    return None if parent is None else Edge(parent, output)


def follow(node: Node, path: Path) -> Edge | None:
    """The edge reached by taking these operands in turn, or None in a graph of another shape."""
    edge: Edge | None = Edge(node, 0)
    for position in path:
        if edge is None or position >= len(edge.node.next_functions):
            return None
        edge = operand(edge.node, position)
    return edge


def pass_back(node: Node, delivered: Tensor) -> tuple[Tensor | None, ...]:
    """Run one node's backward alone: the gradient of each of its operands."""
    gradients = node(delivered)  # type: ignore[operator]
    return gradients if isinstance(gradients, tuple) else (gradients,)


def backward(
    outputs: Sequence[Tensor | Edge],
    inputs: Sequence[Tensor | Edge],
    seeds: Sequence[Tensor] | None = None,
    *,
    create_graph: bool = False,
) -> tuple[Tensor | None, ...]:
    """`autograd.grad` that keeps the graph, and gives None for what is not connected."""
    if not outputs or not inputs:
        return (None,) * len(inputs)
    if seeds is not None:
        # The engine checks seeds too. Python's check of them first imports SymPy, for a second.
        return torch.autograd.graph._engine_run_backward(
            tuple(outputs), tuple(seeds), True, create_graph, tuple(inputs), True, False
        )
    return torch.autograd.grad(
        outputs,  # type: ignore[arg-type]
        inputs,  # type: ignore[arg-type]
        retain_graph=True,
        create_graph=create_graph,
        allow_unused=True,
    )


def vectorized_product(product: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor | None:
    """A backward pass for each row, all at once. None if the graph does not allow that."""
    try:
        # An operation with no vectorised form runs in a loop, which is no concern of the user's.
        with ignored_warning("There is a performance drop"):
            return torch.vmap(product)(rows)
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise
        return None


@contextmanager
def ignored_warning(pattern: str) -> Iterator[None]:
    """Ignore one warning. `catch_warnings` would also undo others' changes to the filters."""
    entry = ("ignore", re.compile(pattern), Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)


def is_recomputed() -> bool:
    """Whether a checkpoint may run this code again, unwatched, and expect the same operations."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("This only looks for hooks."):
            return False
    except RuntimeError:
        return True


def has_own_kernel(operation: str, device: torch.device) -> bool:
    """Whether a device overrides a composite operation, and so records one node for all of it."""
    key = torch._C._dispatch_key_for_device(device.type)
    return torch._C._dispatch_has_kernel_for_dispatch_key(f"aten::{operation}", key)


def has_hooks(parameter: Tensor) -> bool:
    return bool(parameter._backward_hooks)


def has_accumulation_hooks(parameter: Tensor) -> bool:
    """Whether it has hooks that may edit `.grad`, and that `autograd.grad` does not run."""
    return bool(parameter._post_accumulate_grad_hooks)


def unwatched_grad(tensor: Tensor) -> Tensor | None:
    """`.grad`, read so that no torch function mode sees it."""
    with torch._C.DisableTorchFunction():
        return tensor.grad


def outside_compiled_graphs(function: F) -> F:
    """Like `torch.compiler.disable`, which would take seconds to import the compiler at once."""
    return cast(F, torch._compile._disable_dynamo(function))


def flatten_all(tensors: Sequence[Any]) -> Tensor:
    return torch._utils._flatten_dense_tensors(tensors)


def unflatten_all(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    return list(torch._utils._unflatten_dense_tensors(vector, like))


def copy_all(targets: list[Tensor], sources: list[Tensor]) -> None:
    torch._foreach_copy_(targets, sources)
