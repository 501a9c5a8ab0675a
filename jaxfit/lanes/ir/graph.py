"""A graph of scalar operations, in which equal expressions are one node and constants are folded.

Products with zero are folded too. That makes derivatives and matrices sparse without anyone stating their
pattern. The operations, and what a node's `detail` holds for each, are:

    constant        The value.
    load            The `Location` that is read.
    add, lt, ...    Nothing. These are the arithmetic, comparisons and bit operations of `_FOLDS`.
    select          Nothing. The arguments are a condition and two values.
    rsqrt           Nothing. Each back end computes this reciprocal square root in its own way.
    convert         Nothing. Like `bitcast`, it has the new type as its `dtype`.
    lookup          The constant nodes among which the argument, an index, chooses.
    library         The name of the C library's function that is called.
    exp, log, ...   Nothing. The node has a `body` (see `frontend.functions`).
    call            The `Routine` that is called. It leaves its results in memory, and has no value itself.
    keep            Nothing. It puts its arguments into memory, and has no value itself.
    result          An index. The node reads that value of those which its argument, a call or a keep, stored.
    fma             Which terms are negated (see `passes.arithmetic`).
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

BOOL, INT, FLOAT = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)
MAX_NODES = 600_000  # beyond this, generating code takes longer than it can save
# XLA takes longer still for a model that is written in scalars, so the limit grows with a jaxpr's length.
_NODES_PER_EQUATION, _ABSOLUTE_MAX_NODES = 40, 5_000_000
_FEW_CONSTANTS = 16  # among more, it pays to find the equal ones first


class Unsupported(Exception):
    """The program cannot be turned into scalar code, and has to run through XLA."""

    def __init__(self, reason: str, line: str = "") -> None:
        super().__init__(reason)
        self.line = line  # names the line of the user's code that is the cause, once that is known


class Level(IntEnum):
    """How often a value changes: never, from job to job, or at any time."""

    NEVER = 0
    JOB = 1
    ALWAYS = 2


class Node:
    """One scalar value. Python's operators on nodes add to the graph, so formulas can be written plainly.

    Attributes:
        op: The operation that gives the value.
        args: The nodes that it is applied to.
        detail: What else the operation needs; see the module's docstring.
        level: How often the value changes.
        number: Its position in the order of creation, so it is greater than those of its arguments.
        body: For a function such as exp, the same value in basic arithmetic.
    """

    __slots__ = ("args", "body", "detail", "dtype", "graph", "is_constant", "level", "number", "op")

    def __init__(
        self, graph: "Graph", op: str, args: tuple, dtype: np.dtype, level: int, detail: Any
    ) -> None:
        self.graph, self.op, self.args, self.dtype = graph, op, args, dtype
        self.level, self.detail, self.number = level, detail, len(graph.nodes)
        self.is_constant = op == "constant"
        self.body: Node | None = None

    @property
    def operands(self) -> tuple["Node", ...]:
        """The nodes from which generated code computes it."""
        return (self.body,) if self.body else self.args

    def equals(self, number: float) -> bool:
        """Say whether the node is this constant."""
        return self.is_constant and self.detail == number

    def coerce(self, other: Any) -> "Node":
        """Turn a number into a constant of this node's type. A node is returned as it is."""
        return other if isinstance(other, Node) else self.graph.constant(other, self.dtype)

    def apply(self, op: str, other: Any = None) -> "Node":
        """Apply a unary operation to this node, or a binary one to this node and `other`."""
        if other is None:
            return self.graph.unary(op, self)
        return self.graph.binary(op, self, self.coerce(other))

    def select(self, if_true: Any, if_false: Any) -> "Node":
        """Choose by this condition between two values, of which at least one is a node."""
        typed = if_true if isinstance(if_true, Node) else if_false
        if_true, if_false = typed.coerce(if_true), typed.coerce(if_false)
        if self.is_constant:
            return if_true if self.detail else if_false
        if if_true is if_false:
            return if_true
        return self.graph.node("select", (self, if_true, if_false), if_true.dtype)

    def convert(self, dtype: Any) -> "Node":
        dtype = np.dtype(dtype)
        if self.dtype == dtype:
            return self
        if dtype == BOOL:
            return self.apply("ne", 0)
        if self.is_constant:
            with np.errstate(all="ignore"):
                return self.graph.constant(self.detail.astype(dtype), dtype)
        return self.graph.node("convert", (self,), dtype)

    def bitcast(self, dtype: Any) -> "Node":
        if self.is_constant:
            return self.graph.constant(self.detail.view(dtype), np.dtype(dtype))
        return self if self.dtype == dtype else self.graph.node("bitcast", (self,), np.dtype(dtype))

    # fmt: off
    def __add__(self, other: Any) -> "Node": return self.apply("add", other)
    def __radd__(self, other: Any) -> "Node": return self.apply("add", other)
    def __sub__(self, other: Any) -> "Node": return self.apply("sub", other)
    def __rsub__(self, other: Any) -> "Node": return self.coerce(other).apply("sub", self)
    def __mul__(self, other: Any) -> "Node": return self.apply("mul", other)
    def __rmul__(self, other: Any) -> "Node": return self.apply("mul", other)
    def __truediv__(self, other: Any) -> "Node": return self.apply("div", other)
    def __rtruediv__(self, other: Any) -> "Node": return self.coerce(other).apply("div", self)
    def __lt__(self, other: Any) -> "Node": return self.apply("lt", other)
    def __le__(self, other: Any) -> "Node": return self.apply("le", other)
    def __gt__(self, other: Any) -> "Node": return self.coerce(other).apply("lt", self)
    def __ge__(self, other: Any) -> "Node": return self.coerce(other).apply("le", self)
    def __and__(self, other: Any) -> "Node": return self.apply("and", other)
    def __or__(self, other: Any) -> "Node": return self.apply("or", other)
    def __neg__(self) -> "Node": return self.apply("neg")
    def __abs__(self) -> "Node": return self.apply("abs")
    def __invert__(self) -> "Node": return self.apply("not")
    # fmt: on


def _divide(a: Any, b: Any) -> Any:
    """Divide as XLA does, which rounds a quotient of integers towards zero."""
    if a.dtype.kind == "f":
        return a / b
    return (a - np.fmod(a, b)) // b


def _unsigned(a: Any) -> Any:
    return a.view(f"u{a.dtype.itemsize}")


# How each operation is computed when its arguments are constants.
_FOLDS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in "add sub mul neg abs lt le eq ne xor".split()},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "div": _divide,
    "rem": np.fmod,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "rint": np.rint,
    "shl": operator.lshift,
    "lshr": lambda a, b: (_unsigned(a) >> _unsigned(b)).view(a.dtype),
    "ashr": lambda a, b: (a.view(f"i{a.dtype.itemsize}") >> int(b)).view(a.dtype),
}
COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
_COMMUTATIVE = frozenset({"add", "mul", "eq", "ne", "and", "or", "xor"})


class Graph:
    """Makes nodes, and returns the existing one where an expression has been made before.

    Attributes:
        nodes: All nodes in the order of their creation, by what identifies each.
        equations: For the id of each jaxpr equation that it was made from, the number of scalar equations
            that it stands for. Their sum sets the graph's size limit.
    """

    def __init__(self) -> None:
        self.nodes: dict[tuple, Node] = {}
        self.equations: dict[int, int] = {}
        self._limit = MAX_NODES

    def node(
        self, op: str, args: tuple, dtype: np.dtype, detail: Any = None, level: int | None = None
    ) -> Node:
        """Return the node as it is described, unsimplified. By default it varies as its arguments do."""
        key = (op, args, dtype, detail)
        node = self.nodes.get(key)
        if node is None:
            if len(self.nodes) >= self._limit:
                self._raise_limit()
            if level is None:
                level = Level.JOB  # what has not been folded is computed at least once for each job
                for arg in args:
                    if arg.level > level:
                        level = arg.level
            node = self.nodes[key] = Node(self, op, args, dtype, level, detail)
        return node

    def _raise_limit(self) -> None:
        allowed = _NODES_PER_EQUATION * sum(self.equations.values())
        self._limit = min(max(MAX_NODES, allowed), _ABSOLUTE_MAX_NODES)
        if len(self.nodes) >= self._limit:
            raise Unsupported(f"it has over {self._limit} scalar operations")

    def constant(self, value: Any, dtype: np.dtype = FLOAT) -> Node:
        value = dtype.type(value)
        # The key has the value's bytes, because 0.0 equals -0.0 and NaN does not equal itself.
        node = self.node("constant", (), dtype, value.tobytes(), Level.NEVER)
        node.detail = value
        return node

    def constants(self, values: Any) -> np.ndarray:
        """Turn an array of numbers into an array of nodes."""
        array = np.asarray(values)
        dtype = checked_dtype(array.dtype)
        if array.size <= _FEW_CONSTANTS:
            return node_array([self.constant(value, dtype) for value in array.flat], array.shape)
        bits, positions = np.unique(array.ravel().view(f"u{dtype.itemsize}"), return_inverse=True)
        distinct = node_array([self.constant(value, dtype) for value in bits.view(dtype)])
        return distinct[positions].reshape(array.shape)

    def unary(self, op: str, a: Node) -> Node:
        if a.is_constant:
            return self._folded(op, a.dtype, a.detail)
        if a.op == op and op in ("neg", "not"):
            return a.args[0]
        return self.node(op, (a,), a.dtype)

    def binary(self, op: str, a: Node, b: Node) -> Node:
        dtype = BOOL if op in COMPARISONS else a.dtype
        if a.is_constant and b.is_constant:
            return self._folded(op, dtype, a.detail, b.detail)
        # One order for both a + b and b + a makes them one node, and puts a constant second.
        if op in _COMMUTATIVE and (a.level, a.number) < (b.level, b.number):
            a, b = b, a
        return _simplified(op, a, b) or self.node(op, (a, b), dtype)

    def _folded(self, op: str, dtype: np.dtype, *values: Any) -> Node:
        with np.errstate(all="ignore"):
            return self.constant(_FOLDS[op](*values), dtype)

    def choose(self, index: Node, options: list[Node]) -> Node:
        """Return `options[index]`, for an index that is within their range."""
        if len(options) > 2 and all(option.is_constant for option in options):
            return self.node("lookup", (index.convert(INT),), options[0].dtype, tuple(options))
        chosen = options[0]
        for position, option in enumerate(options[1:], 1):
            chosen = index.apply("eq", position).select(option, chosen)
        return chosen


def _simplified(op: str, a: Node, b: Node) -> Node | None:
    """Return a cheaper form of a binary operation, if there is one. If it commutes, a constant is `b`."""
    if op == "div" and a.equals(0):
        return a
    if op == "div" and b.level < a.level and a.dtype.kind == "f":
        return a * (1 / b)  # the slow division is then done less often than the product
    if op == "sub" and a.equals(0):
        return -b
    if not b.is_constant:
        return None
    if b.detail == 0 and op in ("add", "sub", "or", "xor"):
        return a
    if b.detail == 0 and op in ("mul", "and"):
        return b
    if b.detail == 1 and op in ("mul", "div"):
        return a
    if b.detail == 1 and a.dtype == BOOL and op in ("and", "or"):
        return a if op == "and" else b
    if op == "mul" and a.dtype.kind == "f" and b.detail == -1:
        return -a
    return None


def checked_dtype(dtype: Any) -> np.dtype:
    """Return `dtype`, or raise `Unsupported` if generated code cannot compute with it."""
    if not isinstance(dtype, np.dtype) or dtype.kind not in "bfiu" or dtype == np.float16:
        raise Unsupported(f"it computes with {dtype}")
    return dtype


def node_array(nodes: Sequence[Node], shape: tuple[int, ...] = (-1,)) -> np.ndarray:
    """Return the nodes as a NumPy array of objects, which can be sliced and reshaped like any other."""
    return np.fromiter(nodes, object, len(nodes)).reshape(shape)


def varying_nodes(*arrays: np.ndarray) -> list[Node]:
    """Return the elements that can change during a job, in order."""
    return [node for array in arrays for node in array.flat if node.level == Level.ALWAYS]


def with_varying_nodes(array: np.ndarray, replacements: Iterator[Node]) -> np.ndarray:
    """Return the array with the next of `replacements` in the place of each of its `varying_nodes`."""
    return elementwise(lambda node: next(replacements) if node.level == Level.ALWAYS else node, array)


def elementwise(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    """Apply `function` to the elements of arrays of nodes, with broadcasting."""
    broadcast = np.broadcast(*arrays)
    return node_array([function(*elements) for elements in broadcast], broadcast.shape)
