"""A traced function of time as one flat graph, in which each array knows how it depends on the time.

Calls are inlined, branches become selections, and loops of a fixed length are unrolled. Each function of
time that jumps or has a kink, such as `max` or `round`, is rewritten with comparisons and `floor`, so that
those are the only operations that jump.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, jaxpr_as_fun

from jaxfit.core.jaxprs import bind

COMPARISONS = frozenset("lt le gt ge eq ne lt_to le_to".split())
KINKS = frozenset("abs max min clamp reduce_max reduce_min".split())
# These are linear in all of their real operands together.
_LINEAR = frozenset(
    "add add_any sub neg broadcast_in_dim reshape squeeze slice concatenate stack unstack split transpose "
    "rev tile pad select_n gather dynamic_slice dynamic_update_slice scatter scatter-add reduce_sum cumsum "
    "copy convert_element_type stop_gradient signed_sums".split()
)
# For each kind of call, the parameter that holds the function.
_CALLS = {"jit": "jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_MAX_UNROLLED_TURNS = 10_000


class Variation(IntEnum):
    """How an array changes with time between two jumps, while the state is held."""

    CONSTANT = 0
    LINEAR = 1
    CURVED = 2


@dataclass(eq=False)
class GraphValue:
    """An array of the graph: an argument, a constant, or one result of an operation."""

    aval: Any  # its shape and type
    operation: "GraphOperation | None" = None
    constant: Any = None
    variation: Variation = Variation.CONSTANT
    reads_state: bool = False
    reads_parameters: bool = False


@dataclass(eq=False)
class GraphOperation:
    """One equation of a jaxpr, linked to the values of the graph. Calling it applies it to arrays."""

    equation: Any
    inputs: list[GraphValue]
    origin: str  # the name of the operation that was rewritten into it, or else its own
    outputs: list[GraphValue] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def varying(self) -> list[int]:
        """The positions of the inputs that change between jumps."""
        return [position for position, value in enumerate(self.inputs) if value.variation]

    @property
    def is_linear(self) -> bool:
        """Whether it is linear in the inputs that vary."""
        if self.name in ("mul", "dot_general"):
            return len(self.varying) < 2
        if self.name == "integer_pow":
            return self.equation.params["y"] == 1
        return self.name in _LINEAR or (self.name == "div" and 1 not in self.varying)

    @property
    def is_test_for_nan(self) -> bool:
        """Whether it compares a value with itself."""
        return self.name in COMPARISONS and self.inputs[0] is self.inputs[1]

    @property
    def can_jump(self) -> bool:
        """Whether it is a comparison or a `floor` of something that varies."""
        is_discrete = self.name in COMPARISONS or self.name == "floor"
        return is_discrete and bool(self.varying) and not self.is_test_for_nan

    @property
    def jumps(self) -> bool:
        """Whether it jumps at times that do not depend on the state."""
        return self.can_jump and not self.outputs[0].reads_state

    def __call__(self, *arrays: Any) -> list[Any]:
        return bind(self.equation, arrays)


class TimeGraph:
    """The graph of a function whose first argument is the time, second the state, and last the parameters.

    Args:
        function: The function, which returns a list of arrays.
        examples: The shapes of its arguments.
        keeps_rules: Whether calls with a custom derivative are not inlined, so that they keep it.
        moves_state: Whether the state counts as varying with the time. Then the functions of the state that
            jump are rewritten too, and those that only have a kink are left as they are.

    Attributes:
        arguments: A value for each of the function's arguments.
        operations: All operations, each after those that give its inputs.
        results: A value for each array that the function returns.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *examples: Any,
        keeps_rules: bool = False,
        moves_state: bool = False,
    ) -> None:
        closed = jax.make_jaxpr(function)(*examples)
        self.operations: list[GraphOperation] = []
        self._keeps_rules, self._moves_state = keeps_rules, moves_state
        self.arguments = time, state, *_, parameters = [GraphValue(aval) for aval in closed.in_avals]
        time.variation = Variation.LINEAR
        state.variation = Variation.CURVED if moves_state else Variation.CONSTANT
        state.reads_state = parameters.reads_parameters = True
        self.results = self._add(closed, self.arguments)

    def needed_for(self, values: Iterable[GraphValue]) -> list[GraphOperation]:
        """The operations that those values are computed with, in order."""
        needed_values, operations = set(values), []
        for operation in reversed(self.operations):
            if needed_values.intersection(operation.outputs):
                needed_values.update(operation.inputs)
                operations.append(operation)
        return operations[::-1]

    def evaluate(self, operations: Iterable[GraphOperation], *args: Any, into: Any = None) -> "GraphArrays":
        """Compute those operations and all that they need, `into` a new or an empty `GraphArrays`."""
        arrays = GraphArrays() if into is None else into
        arrays.update(zip(self.arguments, args, strict=True))
        for operation in self.needed_for(operation.outputs[0] for operation in operations):
            arrays.compute(operation)
        return arrays

    def add_zero_crossing(self, value: GraphValue, function: Callable[[Array], Array]) -> GraphOperation:
        """Add the comparison `function(value) > 0`, and return it."""
        self._add(_traced(lambda x: function(x) > 0, [value]), [value])
        return self.operations[-1]

    def body_of(self, loop: GraphOperation) -> list[GraphOperation]:
        """The operations in one turn of a `while` loop. They do not become a part of the graph."""
        params, first = loop.equation.params, len(self.operations)
        self._add(params["body_jaxpr"], loop.inputs[params["cond_nconsts"] :])
        body, self.operations = self.operations[first:], self.operations[:first]
        return body

    def _add(self, closed: Any, arguments: Sequence[GraphValue], origin: str = "") -> list[GraphValue]:
        """Add the operations of a traced function, and return its results. `origin` is what it replaces."""
        jaxpr = getattr(closed, "jaxpr", closed)  # some of JAX's calls hold a jaxpr without constants
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, constant in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            values[variable] = GraphValue(variable.aval, constant=constant)

        def read(atom: Any) -> GraphValue:
            return GraphValue(atom.aval, constant=atom.val) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            inputs = [*map(read, equation.invars)]
            operation = GraphOperation(equation, inputs, origin or equation.primitive.name)
            values.update(zip(equation.outvars, self._results_of(operation, origin), strict=True))
        return [*map(read, jaxpr.outvars)]

    def _results_of(self, operation: GraphOperation, origin: str) -> list[GraphValue]:
        """Add the operation, or simpler ones that compute the same."""
        name, params, inputs = operation.name, operation.equation.params, operation.inputs
        reads_state = any(value.reads_state for value in inputs)
        if name in _CALLS:
            return self._add(params[_CALLS[name]], inputs, origin)
        if operation.varying:
            if name in CUSTOM_RULES and not self._keeps_rules:
                return self._add(params["call_jaxpr"], inputs, name if self._moves_state else origin)
            if control_flow := _without_control_flow(operation):
                return self._add(_traced(control_flow, inputs), inputs, origin)
            may_rewrite = name not in KINKS if self._moves_state else not reads_state
            if may_rewrite and (simpler := _by_comparisons(operation)):
                return self._add(_traced(simpler, inputs), inputs, operation.origin)
        variation = max((value.variation for value in inputs), default=Variation.CONSTANT)
        if variation and not operation.is_linear:
            variation = Variation.CURVED
        reads_parameters = any(value.reads_parameters for value in inputs)
        for variable in operation.equation.outvars:
            output = GraphValue(variable.aval, operation, None, variation, reads_state, reads_parameters)
            if name == "floor" or not jnp.issubdtype(variable.aval.dtype, jnp.inexact):
                output.variation = Variation.CONSTANT  # whole numbers and flags change only by jumps
            operation.outputs.append(output)
        self.operations.append(operation)
        return operation.outputs


class GraphArrays(dict[GraphValue, Any]):
    """The values of a graph at one time. A constant needs no entry."""

    def __missing__(self, value: GraphValue) -> Any:
        return value.constant

    def inputs(self, operation: GraphOperation) -> list[Any]:
        return [self[value] for value in operation.inputs]

    def compute(self, operation: GraphOperation) -> None:
        self.update(zip(operation.outputs, operation(*self.inputs(operation)), strict=True))


def _traced(function: Callable[..., Any], inputs: Sequence[GraphValue]) -> Any:
    return jax.make_jaxpr(function)(*(value.aval for value in inputs))


def _without_control_flow(operation: GraphOperation) -> Callable[..., Any] | None:
    """The same function as a `cond` or a short `scan`, in straight code. None for any other operation."""
    params = operation.equation.params
    if operation.name == "cond":
        return functools.partial(_all_branches, params["branches"])
    if operation.name == "scan" and 0 < params["length"] <= _MAX_UNROLLED_TURNS:
        return functools.partial(_unrolled, operation.equation)
    return None


def _all_branches(branches: Sequence[Any], index: Array, *operands: Array) -> list[Array]:
    results = [jaxpr_as_fun(branch)(*operands) for branch in branches]
    return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]


def _unrolled(equation: Any, *operands: Array) -> list[Array]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    # The operands are constants, the carry and the scanned arrays, in that order. Scanned operands and
    # stacked results have one axis more than the body sees.
    operand_pairs = zip(operands, body.in_avals, strict=True)
    carry_end = sum(operand.ndim == aval.ndim for operand, aval in operand_pairs)
    result_pairs = zip(equation.outvars, body.out_avals, strict=True)
    carry_size = sum(result.aval.ndim == aval.ndim for result, aval in result_pairs)
    constants, carry = operands[: carry_end - carry_size], operands[carry_end - carry_size : carry_end]
    step, rows = jax.jit(jaxpr_as_fun(body)), [()] * length
    for index in reversed(range(length)) if equation.params["reverse"] else range(length):
        slices = (lax.index_in_dim(array, index, keepdims=False) for array in operands[carry_end:])
        results = step(*constants, *carry, *slices)
        carry, rows[index] = results[:carry_size], results[carry_size:]
    return [*carry, *map(jnp.stack, zip(*rows, strict=True))]


# The rest of the file rewrites operations that jump or have a kink. As JAX's own do, these pass a NaN on.


def _larger(a: Array, b: Array) -> Array:
    return jnp.where((a < b) | jnp.isnan(b), b, a)


def _smaller(a: Array, b: Array) -> Array:
    return jnp.where((b < a) | jnp.isnan(b), b, a)


def _truncated(x: Array) -> Array:
    return jnp.where(x < 0, -lax.floor(-x), lax.floor(x))


def _remainder(a: Array, b: Array) -> Array:
    whole = _truncated(a / b)
    return a - jnp.where(whole == 0, 0, b) * whole  # the divisor may be infinite


def _rounded(x: Array, to_even: bool) -> Array:
    if not to_even:
        return jnp.where(x < 0, -lax.floor(0.5 - x), lax.floor(x + 0.5))
    # The two differ only at a tie.
    above, below = lax.floor(x + 0.5), -lax.floor(0.5 - x)
    return jnp.where(above % 2 == 0, above, below)


def _extreme(choose: Callable[[Array, Array], Array], axes: Sequence[int], x: Array) -> Array:
    """The greatest or least element along those axes, found by comparing elements in pairs."""
    size = math.prod(x.shape[axis] for axis in axes)
    x = jnp.moveaxis(x, axes, range(len(axes)))
    x = x.reshape(size, *x.shape[len(axes) :])
    while len(x) > 1:
        half = (len(x) + 1) // 2
        x = choose(x[:half], x[-half:])
    return x[0]


def _index_of_extreme(choose: Callable[[Array, Array], Array], params: dict, x: Array) -> Array:
    [axis] = params["axes"]
    is_extreme = x == jnp.expand_dims(_extreme(choose, [axis], x), axis)
    return lax.argmax(is_extreme.astype(np.int32), axis, params["index_dtype"])


def _entries_before(operation: GraphOperation, ordered: Array, queries: Array) -> Array:
    """The result of `searchsorted`, as a count of comparisons."""
    compare = jnp.less if operation.equation.params["_prim"].side == "left" else jnp.less_equal
    return compare(ordered, queries[..., None]).sum(axis=-1, dtype=operation.equation.outvars[0].aval.dtype)


_BY_COMPARISONS: dict[str, Callable[..., Array]] = {
    "abs": lambda x: jnp.where(x < 0, -x, x),
    "max": _larger,
    "min": _smaller,
    "clamp": lambda low, x, high: _smaller(_larger(x, low), high),
    "sign": lambda x: (x > 0).astype(x.dtype) - (x < 0).astype(x.dtype),
    "ceil": lambda x: -lax.floor(-x),
    "rem": _remainder,
}


def _by_comparisons(operation: GraphOperation) -> Callable[..., Array] | None:
    """The same function in terms of comparisons and `floor`, if it jumps or has a kink. Otherwise None."""
    name, params = operation.name, operation.equation.params
    if any(value.aval.dtype.kind == "c" for value in operation.inputs if value.variation):
        return None
    if name in ("reduce_max", "reduce_min"):
        return functools.partial(_extreme, _larger if name == "reduce_max" else _smaller, params["axes"])
    if name in ("argmax", "argmin"):
        return functools.partial(_index_of_extreme, _larger if name == "argmax" else _smaller, params)
    if name == "round":
        return lambda x: _rounded(x, params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN)
    if name == "convert_element_type" and params["new_dtype"].kind in "iu":
        return lambda x: _truncated(x).astype(params["new_dtype"])
    if name == "convert_element_type" and params["new_dtype"].kind == "b":
        return lambda x: x != 0
    # Newer versions of JAX keep `searchsorted`, and so `interp`, as one operation.
    if type(params.get("_prim")).__name__ == "SearchSorted" and operation.inputs[0].aval.ndim == 1:
        return functools.partial(_entries_before, operation)
    return _BY_COMPARISONS.get(name)
