"""The nodes under one loss, and what can be asked of them together."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn
from torch.autograd.graph import Node

from .nodes import RESHAPES, VIEWS, Edge, dtypes_of, kind, kind_of_type, saved, sequence_number


class Graph:
    """The nodes under a loss, and how they lead to the parameters."""

    def __init__(self, loss: Tensor, parameters: Sequence[Tensor]) -> None:
        self.loss = loss
        self.root = torch.autograd.graph.get_gradient_edge(loss)
        self.operands: dict[Node, tuple[tuple[Node | None, int], ...]] = {}
        # The index of the parameter that each leaf stands for.
        self.leaves: dict[Node, int] = {}
        # Whether a parameter that is not ours would get a gradient too.
        self.has_other_leaves = False
        numbers = {id(parameter): number for number, parameter in enumerate(parameters)}
        pending = [self.root.node]
        for node in pending:
            if node in self.operands:
                continue
            self.operands[node] = parents = node.next_functions
            pending += [parent for parent, _ in parents if parent is not None]
            if parents:
                continue
            if id(leaf := getattr(node, "variable", None)) in numbers:
                self.leaves[node] = numbers[id(leaf)]
            elif isinstance(leaf, nn.Parameter):
                self.has_other_leaves = True

    @classmethod
    def of(cls, loss: Tensor, parameters: Sequence[Tensor]) -> "Graph | None":
        return cls(loss, parameters) if loss.requires_grad else None

    @functools.cached_property
    def signature(self) -> int:
        """A hash of the operations and their order, which is valid within one process."""
        return hash((*map(type, self.operands), *self.leaves.values()))

    @functools.cached_property
    def kinds(self) -> frozenset[str]:
        return frozenset(map(kind_of_type, set(map(type, self.operands))))

    @functools.cached_property
    def consumers(self) -> dict[Node, list[tuple[Node, int]]]:
        """For each node, the nodes that read it and the position at which they do."""
        readers = defaultdict(list)
        for node, parents in self.operands.items():
            for position, (parent, _) in enumerate(parents):
                if parent is not None:
                    readers[parent].append((node, position))
        return readers

    @functools.cached_property
    def trainable(self) -> set[Node]:
        """The nodes whose output depends on a parameter."""
        found = set(self.leaves)
        pending = list(found)
        for node in pending:
            for reader, _ in self.consumers[node]:
                if reader not in found:
                    found.add(reader)
                    pending.append(reader)
        return found

    def trainable_operands(self, node: Node) -> list[tuple[int, Edge]]:
        return [
            (position, Edge(parent, output))
            for position, (parent, output) in enumerate(self.operands[node])
            if parent is not None and parent in self.trainable
        ]

    def under(self, tops: Iterable[Node]) -> set[Node]:
        """These nodes and all that they were computed from."""
        found = set(tops)
        pending = list(found)
        for node in pending:
            for parent, _ in self.operands.get(node) or node.next_functions:
                if parent is not None and parent not in found:
                    found.add(parent)
                    pending.append(parent)
        return found

    def made_before(self, number: int) -> set[Node]:
        """The trainable nodes, other than views, that are older than this sequence number."""
        old = [n for n in self.operands if sequence_number(n) < number and kind(n) not in VIEWS]
        return {node for node in old if node in self.trainable and node not in self.leaves}

    def padding_rows(self) -> set[tuple[int, int]]:
        """Each embedding's padding row, as its parameter's index and the row's."""
        found: set[tuple[int, int]] = set()
        tables = {name for name in self.kinds if name.startswith("Embedding")}
        for node, parents in self.operands.items() if tables else ():
            if kind(node) in tables and 0 <= saved(node, "padding_idx") < 2**63:
                table = parents[0][0]
                while table is not None and kind(table) in RESHAPES:
                    table = self.operands[table][0][0]
                if table is not None and table in self.leaves:
                    found.add((self.leaves[table], saved(node, "padding_idx")))
        return found

    def coarsest_eps(self) -> float:
        """The rounding unit of the least precise tensor on the way, as under autocast."""
        dtypes = {dtype for node in self.operands for dtype in dtypes_of(node)}
        return max(torch.finfo(d).eps for d in dtypes if d.is_floating_point or d.is_complex)
