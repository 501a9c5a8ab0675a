"""Where the lanes keep their values: one slot for each scalar, with the lanes side by side in it."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxfit.lanes.graph import Graph, Level, Node, checked_dtype, node_array

WORKSPACE = "%workspace"


class Place(NamedTuple):
    base: str  # the name of a pointer in the generated code
    slot: int

    def shifted(self, slots: int) -> "Place":
        return Place(self.base, self.slot + slots)


class Store(NamedTuple):
    place: Place
    node: Node
    masked: bool = False  # only in the lanes that make the move


class Memory:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.slots = 0

    def allocate(self, slots: int = 1) -> Place:
        self.slots += slots
        return Place(WORKSPACE, self.slots - slots)

    def load(self, place: Place, dtype: np.dtype, level: int = Level.ALWAYS) -> Node:
        return self.graph.node("load", (), checked_dtype(dtype), place, level)

    def loads(self, first: Place, like: Any, level: int) -> np.ndarray:
        """An array with the shape and type of `like`, that lies in the slots from `first` on."""
        nodes = [self.load(first.shifted(index), like.dtype, level) for index in range(math.prod(like.shape))]
        return node_array(nodes, like.shape)
