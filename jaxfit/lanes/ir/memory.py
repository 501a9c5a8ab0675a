"""A job's workspace, which has one slot for each scalar. Each back end lays the slots out in its own way."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfit.lanes.ir.graph import Graph, Level, Node, checked_dtype, node_array

WORKSPACE = "%workspace"


class Location(NamedTuple):
    """A slot, counted from a pointer: the workspace, or an argument or the results of a routine."""

    base: str  # the pointer's name in the generated code
    slot: int

    def shifted(self, slots: int) -> "Location":
        return Location(self.base, self.slot + slots)


class Store(NamedTuple):
    """Puts a node's value into a slot. If `masked`, it does so only in the lanes that make the move."""

    location: Location
    node: Node
    masked: bool = False


def consecutive_stores(first: Location, nodes: Sequence[Node]) -> list[Store]:
    """Return the stores that put the nodes into the slots from `first` on."""
    return [Store(first.shifted(index), node) for index, node in enumerate(nodes)]


class Memory:
    """Hands out the slots of the workspace, and makes the nodes that read them."""

    def __init__(self, graph: Graph, slots: int = 0, results: dict[Node, Location] | None = None) -> None:
        self.graph, self.slots = graph, slots
        self._results = dict(results or {})

    def copy(self) -> "Memory":
        """Return a copy that can allocate further slots without changing this one."""
        return Memory(self.graph, self.slots, self._results)

    def allocate(self, slots: int = 1) -> Location:
        """Reserve so many consecutive slots, and return the first."""
        self.slots += slots
        return Location(WORKSPACE, self.slots - slots)

    def load(self, location: Location, dtype: np.dtype, level: int = Level.ALWAYS) -> Node:
        """Return the node that reads a slot."""
        return self.graph.node("load", (), checked_dtype(dtype), location, level)

    def loads(self, first: Location, spec: Any, level: int = Level.ALWAYS) -> np.ndarray:
        """Return an array of nodes with the shape and type of `spec`, that read the slots from `first` on."""
        nodes = [self.load(first.shifted(index), spec.dtype, level) for index in range(spec.size)]
        return node_array(nodes, spec.shape)

    def results_of(self, producer: Node) -> Location:
        """Return where a "call" or "keep" node leaves its results. The slots are reserved on first use."""
        if producer not in self._results:
            slots = producer.detail.result_slots if producer.op == "call" else len(producer.args)
            self._results[producer] = self.allocate(slots)
        return self._results[producer]

    def location_of(self, node: Node) -> Location | None:
        """Return where a node already lies in memory, or None if it has to be computed."""
        if node.op == "result":
            return self.results_of(node.args[0]).shifted(node.detail)
        return node.detail if node.op == "load" else None

    def location_of_all(self, nodes: Sequence[Node]) -> Location | None:
        """Return the first of the nodes' slots, if they already lie in memory one after another."""
        first = self.location_of(nodes[0]) if nodes else None
        if first is None or any(node.args != nodes[0].args for node in nodes):  # results of different calls
            return None
        is_consecutive = all(self.location_of(node) == first.shifted(i) for i, node in enumerate(nodes))
        return first if is_consecutive else None
