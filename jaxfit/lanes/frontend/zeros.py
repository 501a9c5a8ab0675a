"""The rules for arrays that are mostly zero, such as the tangents from which a Jacobian is taken.

NumPy finds the zeros, so that only the other elements cost a step in Python.
"""

import operator
from typing import Any

import numpy as np

from jaxfit.lanes.ir.graph import MAX_NODES, Graph, Node, Unsupported, elementwise, node_array

_MIN_SIZE = 32  # below this, looking for zeros takes longer than it saves
_OPERATORS = {"add": operator.add, "add_any": operator.add, "sub": operator.sub, "mul": operator.mul}
# The primitives whose cost in Python does not grow with an array's zeros, so that it may be far larger.
SKIP_ZEROS = frozenset(
    [*_OPERATORS, *"neg signed_sums broadcast_in_dim concatenate split reshape transpose".split()]
)


def _is_not(node: Node, array: np.ndarray) -> np.ndarray:
    """Flag the elements that are not this node. The bytes of an array of objects are their addresses."""
    return np.frombuffer(array.tobytes(), np.uintp).reshape(array.shape) != id(node)


def _check_count(flags: np.ndarray) -> None:
    if np.count_nonzero(flags) > MAX_NODES:
        raise Unsupported("its arrays are too large")


def arithmetic(name: str, graph: Graph, equation: Any, *args: np.ndarray) -> np.ndarray:
    """The rule for a sum, a difference, a product or a negation."""
    function: Any = _OPERATORS.get(name, operator.neg)
    if max(args[0].size, args[-1].size) < _MIN_SIZE or not (args[0].size and args[-1].size):
        return elementwise(function, *args)
    zero = args[0].flat[0].coerce(0)
    has_first, has_last = _is_not(zero, args[0]), _is_not(zero, args[-1])
    *arrays, is_computed = np.broadcast_arrays(*args, has_last if name == "sub" else has_first & has_last)
    _check_count(is_computed)
    if name == "mul":
        result = np.full(is_computed.shape, zero, object)
    else:
        result = np.where(has_first, arrays[0], arrays[-1])
    result[is_computed] = node_array(list(map(function, *(array[is_computed] for array in arrays))))
    return result


def signed_sums(graph: Graph, equation: Any, x: np.ndarray) -> np.ndarray:
    table, output = equation.params["table"], equation.outvars[0].aval
    if table.only_picks:
        return x[..., table.columns]
    zero, vectors = graph.constant(0, output.dtype), x.reshape(-1, x.shape[-1])
    is_term = _is_not(zero, vectors)[:, table.columns]
    _check_count(is_term)
    batches, terms = np.nonzero(is_term)
    positions, nodes = batches * table.shape[0] + table.rows[terms], vectors[batches, table.columns[terms]]
    totals: dict[int, Node] = {}
    for position, node, sign in zip(positions.tolist(), nodes, table.signs[terms].tolist(), strict=True):
        totals[position] = graph.binary("add" if sign > 0 else "sub", totals.get(position, zero), node)
    result = np.full(output.size, zero, object)
    result[list(totals)] = node_array(list(totals.values()))
    return result.reshape(output.shape)
