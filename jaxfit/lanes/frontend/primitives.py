"""What each of JAX's primitives does to arrays of nodes.

A rule takes the graph, the jaxpr's equation and the arguments. It returns an array, or a list of arrays if
the primitive has several results.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.lax import RoundingMethod

from jaxfit.lanes.frontend import functions, indexing, random_bits, zeros
from jaxfit.lanes.ir.graph import Graph, Node, checked_dtype, elementwise, node_array

PrimitiveRule = Callable[..., Any]
_Binary = Callable[[Node, Node], Node]
_MAX_SORT_LENGTH = 32  # the number of swaps grows with the square of the length
_MAX_CHAIN_LENGTH, _CHAIN_COUNT = 12, 4  # see `_combine_all`
_SCATTERS = ("add", "sub", "mul", "max", "min")
_GRAPH_OPERATIONS = "add sub mul div neg lt le eq ne and or xor not sqrt floor ceil".split()


def _graph_operation(op: str) -> Callable[..., Node]:
    return lambda first, second=None: first.apply(op, second)


def _shift(op: str) -> _Binary:
    """In LLVM, a shift by the type's width or more is undefined. In JAX, it shifts all bits out."""

    def shift(x: Node, distance: Node) -> Node:
        max_distance = 8 * x.dtype.itemsize - 1
        is_in_range = (distance >= 0) & (distance <= max_distance)
        shifted = x.apply(op, is_in_range.select(distance, max_distance))
        return shifted if op == "ashr" else is_in_range.select(shifted, 0)

    return shift


def _select_n(index: Node, *cases: Node) -> Node:
    if index.dtype.kind == "b":
        return index.select(cases[-1], cases[0])
    return cases[int(index.detail)] if index.is_constant else index.graph.choose(index, list(cases))


def _remainder(x: Node, y: Node) -> Node:
    return functions.from_c_library("fmod", x, y) if x.dtype.kind == "f" else x.apply("rem", y)


def _sorts_before(x: Node, y: Node) -> Node:
    """Return `x < y` in the order of sorting, in which NaN comes last."""
    return (x < y) | (y.apply("ne", y) & x.apply("eq", x))


def _horner(x: Node, *coefficients: Node) -> Node:
    """Evaluate a polynomial whose constant term comes first."""
    return functools.reduce(lambda high, low: high * x + low, coefficients[::-1])


# The primitives that work element by element, each as a function of nodes.
_ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{op: _graph_operation(op) for op in _GRAPH_OPERATIONS},
    **{name: functools.partial(functions.from_c_library, name) for name in functions.FROM_C_LIBRARY},
    **{function.__name__: function for function in functions.NAMED_AS_PRIMITIVES},
    "abs": lambda x: abs(x) if x.dtype.kind == "f" else functions.maximum(x, -x),
    "clamp": lambda low, x, high: functions.clamp(x, low, high),
    "copy": lambda x: x,
    "digamma": lambda x: functions.polygamma(x.coerce(0), x),
    "exp2": lambda x: functions.exp(x * math.log(2)),
    "ge": operator.ge,
    "gt": operator.gt,
    "is_finite": lambda x: abs(x) < math.inf,
    "le_to": lambda x, y: ~_sorts_before(y, x),
    "lt_to": _sorts_before,
    "max": functions.maximum,
    "min": functions.minimum,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": _horner,
    "pow": functions.power,
    "rem": _remainder,
    "select_n": _select_n,
    "shift_left": _shift("shl"),
    "shift_right_arithmetic": _shift("ashr"),
    "shift_right_logical": _shift("lshr"),
    "square": lambda x: x * x,
    "stop_gradient": lambda x: x,
}
# The reductions sum and prod go by other names than their elementwise primitives.
_COMBINE: dict[str, _Binary] = _ELEMENTWISE | {"sum": operator.add, "prod": operator.mul}
_NEUTRAL = {"sum": 0, "or": 0, "prod": 1, "and": 1, "max": -math.inf, "min": math.inf}


def _output(equation: Any) -> Any:
    """Return the shape and type of the equation's first result."""
    return equation.outvars[0].aval


def _combine_all(combine: _Binary, terms: list[Node]) -> Node:
    """Reduce terms to one. Many terms go into several chains, which a processor can run side by side."""
    terms = sorted(terms, key=lambda term: term.level)  # what changes seldom can then be computed ahead
    count = _CHAIN_COUNT if len(terms) > _MAX_CHAIN_LENGTH else 1
    chains = [functools.reduce(combine, terms[first::count]) for first in range(count)]
    return functools.reduce(combine, chains)


def _rows(array: np.ndarray, axes: Any) -> list[list[Node]]:
    """For each position along the other axes, list the elements along `axes`."""
    moved = np.moveaxis(array, axes, range(-len(axes), 0))
    outer_rank = array.ndim - len(axes)
    return moved.reshape(math.prod(moved.shape[:outer_rank]), math.prod(moved.shape[outer_rank:])).tolist()


def _reduce(reduction: str, graph: Graph, equation: Any, x: np.ndarray) -> np.ndarray:
    output = _output(equation)
    totals = [
        _combine_all(_COMBINE[reduction], row) if row else graph.constant(_NEUTRAL[reduction], output.dtype)
        for row in _rows(x, equation.params["axes"])
    ]
    return node_array(totals, output.shape)


def _accumulate(reduction: str, graph: Graph, equation: Any, x: np.ndarray) -> np.ndarray:
    axis, step = equation.params["axis"], -1 if equation.params["reverse"] else 1
    rows = [list(itertools.accumulate(row[::step], _COMBINE[reduction]))[::step] for row in _rows(x, [axis])]
    shape = np.moveaxis(x, axis, -1).shape
    return np.moveaxis(node_array(list(itertools.chain(*rows)), shape), -1, axis)


def _arg_extreme(beats: _Binary, graph: Graph, equation: Any, x: np.ndarray) -> np.ndarray:
    """The rule for argmax and argmin. The first NaN beats every number."""
    output = _output(equation)

    def best_index_of(row: list[Node]) -> Node:
        best, best_index = row[0], graph.constant(0, output.dtype)
        for index, other in enumerate(row[1:], 1):
            wins = beats(other, best) | (other.apply("ne", other) & best.apply("eq", best))
            best, best_index = wins.select(other, best), wins.select(index, best_index)
        return best_index

    return node_array([best_index_of(row) for row in _rows(x, equation.params["axes"])], output.shape)


def _dot(graph: Graph, equation: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    (left_summed, right_summed), (left_batch, right_batch) = equation.params["dimension_numbers"]
    output = _output(equation)
    batch_count = math.prod(output.shape[: len(left_batch)])

    def sparse_rows(operand: np.ndarray, summed: Any, batch: Any) -> list[list[dict[int, Node]]]:
        """List the rows of each batch without their zeros, so that a matrix costs what its entries do."""
        free = [axis for axis in range(operand.ndim) if axis not in (*summed, *batch)]
        typed = elementwise(lambda node: node.convert(output.dtype), operand)
        rows = _rows(typed.transpose([*batch, *free, *summed]), range(-len(summed), 0))
        sparse = [{k: node for k, node in enumerate(row) if not node.equals(0)} for row in rows]
        size = len(sparse) // max(batch_count, 1)
        return [sparse[number * size : (number + 1) * size] for number in range(batch_count)]

    def inner_product(a: dict[int, Node], b: dict[int, Node]) -> Node:
        terms = [a[k] * b[k] for k in sorted(a.keys() & b.keys())]
        return _combine_all(operator.add, terms) if terms else graph.constant(0, output.dtype)

    left_batches = sparse_rows(left, left_summed, left_batch)
    batches = zip(left_batches, sparse_rows(right, right_summed, right_batch), strict=True)
    products = [inner_product(a, b) for batch in batches for a, b in itertools.product(*batch)]
    return node_array(products, output.shape)


def _convolve(graph: Graph, equation: Any, signal: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    params, output = equation.params, _output(equation)
    signal_axes, kernel_axes, result_axes = params["dimension_numbers"]
    # From here on, each has the axes [batch or output feature, input feature, position...].
    signal, kernel = signal.transpose(signal_axes), kernel.transpose(kernel_axes)
    ends_and_steps = zip(params["padding"], params["lhs_dilation"], strict=True)
    padding = [(low, high, step - 1) for (low, high), step in ends_and_steps]
    zero = graph.constants(np.zeros((), output.dtype))
    signal = indexing.pad(signal, zero, [(0, 0, 0), (0, 0, 0), *padding])
    result = np.empty(output.shape, object)
    result_view = result.transpose(result_axes)

    def product(a: Node, b: Node) -> Node:
        return a.convert(output.dtype) * b.convert(output.dtype)

    for batch, feature, *position in np.ndindex(result_view.shape):
        starts = np.multiply(position, params["window_strides"])
        slices = map(slice, starts, signal.shape[2:], params["rhs_dilation"])
        window = signal[batch, :, *slices][tuple(map(slice, kernel.shape[1:]))]
        terms = elementwise(product, window, kernel[feature])
        result_view[batch, feature, *position] = _combine_all(operator.add, list(terms.flat))
    return result


def _sort(graph: Graph, equation: Any, *operands: np.ndarray) -> list[np.ndarray]:
    """Sort by the first operand, in an odd-even transposition sort, which keeps equal keys in order."""
    axis = equation.params["dimension"]
    arrays = [np.moveaxis(operand, axis, 0).copy() for operand in operands]
    keys = arrays[0]
    for sweep in range(len(keys)):
        left, right = slice(sweep % 2, -1, 2), slice(sweep % 2 + 1, None, 2)
        swaps = elementwise(_sorts_before, keys[right], keys[left])
        for array in arrays:
            lower = elementwise(Node.select, swaps, array[right], array[left])
            upper = elementwise(Node.select, swaps, array[left], array[right])
            array[left], array[right] = lower, upper
    return [np.moveaxis(array, 0, axis) for array in arrays]


def _search_sorted(graph: Graph, equation: Any, table: np.ndarray, queries: np.ndarray) -> list[np.ndarray]:
    """A binary search. Newer versions of JAX keep `searchsorted`, and so `interp`, as one operation."""
    entries, is_left = list(table), equation.params["_prim"].side == "left"

    def position(query: Node) -> Node:
        count = graph.constant(0, _output(equation).dtype)  # of the entries known to come before the query
        for bit in reversed(range(len(entries).bit_length())):
            probe = functions.minimum(count + 2**bit, count.coerce(len(entries)))
            entry = _select_n(probe - 1, *entries)
            comes_before = _sorts_before(entry, query) if is_left else ~_sorts_before(query, entry)
            count = comes_before.select(probe, count)
        return count

    return [elementwise(position, queries)]


def _broadcast(graph: Graph, equation: Any, x: np.ndarray) -> np.ndarray:
    shape, axes = _output(equation).shape, equation.params["broadcast_dimensions"]
    expanded = [x.shape[axes.index(axis)] if axis in axes else 1 for axis in range(len(shape))]
    order = sorted(range(len(axes)), key=lambda position: axes[position])
    return np.broadcast_to(x.transpose(order).reshape(expanded), shape)


def _reshape(graph: Graph, equation: Any, x: np.ndarray) -> np.ndarray:
    order = equation.params["dimensions"]
    return (x if order is None else x.transpose(order)).reshape(_output(equation).shape)


def _slice(graph: Graph, equation: Any, x: np.ndarray) -> np.ndarray:
    params = equation.params
    strides = params["strides"] or [1] * x.ndim
    window: Any = (*map(slice, params["start_indices"], params["limit_indices"], strides), ...)
    return x[window]


def _round(graph: Graph, equation: Any, x: np.ndarray) -> np.ndarray:
    to_even = equation.params["rounding_method"] == RoundingMethod.TO_NEAREST_EVEN
    return elementwise(_graph_operation("rint") if to_even else functions.round_away, x)


def _cast(cast: Callable[[Node, np.dtype], Node], graph: Graph, equation: Any, x: np.ndarray) -> np.ndarray:
    return elementwise(lambda node: cast(node, checked_dtype(_output(equation).dtype)), x)


def _integer_power(graph: Graph, equation: Any, x: np.ndarray) -> np.ndarray:
    return elementwise(lambda node: functions.integer_power(node, equation.params["y"]), x)


def _iota(graph: Graph, equation: Any) -> np.ndarray:
    output = _output(equation)
    return graph.constants(np.indices(output.shape, output.dtype)[equation.params["dimension"]])


def _unstack(graph: Graph, equation: Any, x: np.ndarray) -> list[np.ndarray]:
    axis, shape = equation.params["axis"], _output(equation).shape
    return [x.take([index], axis).reshape(shape) for index in range(len(equation.outvars))]


def _split(graph: Graph, equation: Any, x: np.ndarray) -> list[np.ndarray]:
    return np.split(x, np.cumsum(equation.params["sizes"])[:-1], equation.params["axis"])


def _of_elements(function: Callable[..., Node], graph: Graph, equation: Any, *args: np.ndarray) -> np.ndarray:
    return elementwise(function, *args)


RULES: dict[str, PrimitiveRule] = {
    **{name: functools.partial(_of_elements, function) for name, function in _ELEMENTWISE.items()},
    **{f"reduce_{name}": functools.partial(_reduce, name) for name in _NEUTRAL},
    **{f"cum{name}": functools.partial(_accumulate, name) for name in "sum prod max min".split()},
    **{f"scatter-{op}": functools.partial(indexing.scatter, _COMBINE[op]) for op in _SCATTERS},
    **{name: functools.partial(zeros.arithmetic, name) for name in "add add_any sub mul neg".split()},
    **random_bits.RULES,
    "argmax": functools.partial(_arg_extreme, operator.gt),
    "argmin": functools.partial(_arg_extreme, operator.lt),
    "bitcast_convert_type": functools.partial(_cast, Node.bitcast),
    "broadcast_in_dim": _broadcast,
    "call_hi_primitive": _search_sorted,
    "concatenate": lambda _, equation, *arrays: np.concatenate(arrays, equation.params["dimension"]),
    "conv_general_dilated": _convolve,
    "convert_element_type": functools.partial(_cast, Node.convert),
    "dot_general": _dot,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "gather": indexing.gather,
    "integer_pow": _integer_power,
    "iota": _iota,
    "optimization_barrier": lambda _, equation, *arrays: list(arrays),
    "pad": lambda _, equation, x, filler: indexing.pad(x, filler, equation.params["padding_config"]),
    "reshape": _reshape,
    "rev": lambda _, equation, x: np.flip(x, equation.params["dimensions"]),
    "round": _round,
    "scatter": functools.partial(indexing.scatter, indexing.replace),
    "signed_sums": zeros.signed_sums,
    "slice": _slice,
    "sort": _sort,
    "split": _split,
    "squeeze": lambda _, equation, x: x.reshape(_output(equation).shape),
    "stack": lambda _, equation, *arrays: np.stack(arrays, equation.params["axis"]),
    "tile": lambda _, equation, x: np.tile(x, equation.params["reps"]),
    "transpose": lambda _, equation, x: x.transpose(equation.params["permutation"]),
    "unstack": _unstack,
}


def rule_for(equation: Any) -> PrimitiveRule | None:
    """Return the rule for an equation. Some rules cover only the usual forms of their primitive."""
    name, params = equation.primitive.name, equation.params
    match name:
        case "bitcast_convert_type":
            is_covered = equation.invars[0].aval.shape == _output(equation).shape
        case "call_hi_primitive":
            is_search = type(params.get("_prim")).__name__ == "SearchSorted"
            is_covered = is_search and equation.invars[0].aval.ndim == 1 and not params["_prim"].batch_dims
        case "conv_general_dilated":
            is_covered = params["feature_group_count"] == params["batch_group_count"] == 1
        case "scatter":
            is_covered = params.get("update_jaxpr") is None  # `x.at[i].apply(f)` has such a function
        case "sort":
            length = _output(equation).shape[params["dimension"]]
            is_covered = params["num_keys"] == 1 and length <= _MAX_SORT_LENGTH
        case _:
            is_covered = True
    return RULES.get(name) if is_covered else None
