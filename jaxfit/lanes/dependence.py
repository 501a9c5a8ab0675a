"""Finds how a function depends on an argument: its Jacobian's pattern, and whether it is linear."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfit.lanes.frontend.scalarise import Scalariser
from jaxfit.lanes.ir.graph import Graph, Node, Unsupported
from jaxfit.lanes.ir.memory import Memory


def dependence(function: Callable[..., Any], position: int, *examples: Any) -> np.ndarray:
    """Return flags [result, element], which are set where the derivative may be nonzero.

    Args:
        function: A JAX function that returns one vector. If it cannot be analysed, all flags are set.
        position: The number of the argument whose elements are meant.
        *examples: Arguments with the right shapes and types.
    """
    jaxpr = jax.make_jaxpr(function)(*examples)
    result_count, element_count = jaxpr.out_avals[0].size, jaxpr.in_avals[position].size
    try:
        graph, args, results = _scalarised(jaxpr)
    except Unsupported:
        return np.ones((result_count, element_count), bool)
    # For each node, the elements that it depends on, as the bits of an integer.
    masks: dict[Node, int] = {node: 1 << bit for bit, node in enumerate(args[position].flat)}
    for node in graph.nodes.values():  # each comes after its arguments
        if node.args and node.dtype.kind == "f":  # no derivative passes through a flag or an index
            masks[node] = 0
            for arg in node.args:
                masks[node] |= masks.get(arg, 0)
    rows = b"".join(masks.get(node, 0).to_bytes(element_count // 8 + 1, "little") for node in results.flat)
    flags = np.unpackbits(np.frombuffer(rows, np.uint8), bitorder="little")
    return flags.reshape(result_count, -1)[:, :element_count].astype(bool)


def is_linear(function: Callable[..., Any], position: int, *examples: Any) -> bool:
    """Return whether the function is a matrix times that argument, plus a vector, by its form alone."""
    try:
        graph, args, results = _scalarised(jax.make_jaxpr(function)(*examples))
    except Unsupported:
        return False
    # The degree of each node as a polynomial in the argument. All that is not linear counts as 2.
    degrees: dict[Node, int] = dict.fromkeys(args[position].flat, 1)
    for node in graph.nodes.values():
        of_args = [degrees.get(arg, 0) for arg in node.args]
        if not any(of_args):
            continue
        keeps_degree = node.op in ("add", "sub", "neg") or (node.op == "div" and not of_args[1])
        if keeps_degree or (node.op == "select" and not of_args[0]):
            degrees[node] = max(of_args)
        else:
            degrees[node] = min(sum(of_args), 2) if node.op == "mul" else 2
    return all(degrees.get(node, 0) <= 1 for node in results.flat)


def _scalarised(jaxpr: Any) -> tuple[Graph, list[np.ndarray], np.ndarray]:
    """Return the function's graph, with the nodes of its arguments and of its result."""
    memory = Memory(Graph())
    args = [memory.loads(memory.allocate(aval.size), aval) for aval in jaxpr.in_avals]
    [results] = Scalariser(memory, transparent=True).evaluate(jaxpr, args)
    return memory.graph, args, results
