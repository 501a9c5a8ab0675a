"""Turns libsbml's syntax trees into formulas, with calls of function definitions spelt out."""

import graphlib
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import libsbml

from jaxfit.core.errors import InputError, unknown
from jaxfit.formats.sbml.network import PRIME, rate_of
from jaxfit.formulas.calculus import truncated
from jaxfit.formulas.functions import UNARY, alternatives, compare, logarithm
from jaxfit.formulas.tree import ONE, TIME, ZERO, Formula, apply, chain, number, substitute, symbol, walk

_MAX_EXPANDED = 1_000_000  # operations that all calls of function definitions come to
_MAX_IN_FUNCTION = 20_000

_AVOGADRO = 6.02214179e23  # as SBML Level 3 fixes it


def _relation(relation: str, *args: Formula) -> Formula:
    """Compare each argument with the next, as MathML does in a < b < c."""
    return chain("and", (compare(relation, *pair) for pair in itertools.pairwise(args)), ONE)


def _logic(op: str, empty: Formula, *args: Formula) -> Formula:
    """Apply a logical operation. Its neutral element, `empty`, turns a lone number into a truth value."""
    return chain(op, (empty, *args) if len(args) < 2 else args)


def _root(*args: Formula) -> Formula:
    """Return a root, whose degree is 2 by default. An odd root of a negative number is real."""
    degree, x = args if len(args) == 2 else (number(2), *args)
    power = apply("pow", x, 1 / degree)
    is_odd = apply("eq", apply("abs", apply("rem", degree, 2)), 1)
    root_of_abs = apply("pow", apply("abs", x), 1 / degree)
    return apply("if", is_odd, apply("sign", x) * root_of_abs, power)


def _whole(op: str, x: Formula) -> Formula:
    """Apply `floor` or `ceil`. A logarithm is nudged first, as log(1000) / log(10) is just below 3."""
    if x.op == "div" and x.args[0].op == "log":
        x = x * (1 + (1 if op == "floor" else -1) * 2.0**-50 * apply("sign", x))
    return apply(op, x)


_ANY_COUNT = range(10**9)
# By libsbml's name of the type: the function, and how many arguments it takes.
_OPERATORS: dict[str, tuple[Callable[..., Formula], Collection[int]]] = {
    **{f"FUNCTION_{name.upper()}": (function, [1]) for name, function in UNARY.items()},
    **{
        f"RELATIONAL_{name}": (partial(_relation, relation), _ANY_COUNT)
        for name, relation in {"LT": "lt", "LEQ": "le", "GT": "gt", "GEQ": "ge", "EQ": "eq"}.items()
    },
    **dict.fromkeys(("POWER", "FUNCTION_POWER"), (partial(apply, "pow"), [2])),
    "RELATIONAL_NEQ": (partial(apply, "ne"), [2]),
    "PLUS": (lambda *args: chain("add", args), _ANY_COUNT),
    "TIMES": (lambda *args: chain("mul", args, ONE), _ANY_COUNT),
    "MINUS": (lambda *args: apply("sub" if len(args) == 2 else "neg", *args), [1, 2]),
    "DIVIDE": (partial(apply, "div"), [2]),
    "LOGICAL_AND": (partial(_logic, "and", ONE), _ANY_COUNT),
    "LOGICAL_OR": (partial(_logic, "or", ZERO), _ANY_COUNT),
    "LOGICAL_XOR": (partial(_logic, "xor", ZERO), _ANY_COUNT),
    "LOGICAL_NOT": (partial(apply, "not"), [1]),
    "LOGICAL_IMPLIES": (lambda a, b: apply("or", apply("not", a), b), [2]),
    "FUNCTION_FLOOR": (partial(_whole, "floor"), [1]),
    "FUNCTION_CEILING": (partial(_whole, "ceil"), [1]),
    "FUNCTION_LOG": (lambda *args: logarithm(args[-1], args[0] if len(args) == 2 else 10), [1, 2]),
    "FUNCTION_ROOT": (_root, [1, 2]),
    "FUNCTION_PIECEWISE": (alternatives, _ANY_COUNT),
    "FUNCTION_MIN": (lambda *args: chain("min", args), _ANY_COUNT[1:]),
    "FUNCTION_MAX": (lambda *args: chain("max", args), _ANY_COUNT[1:]),
    "FUNCTION_QUOTIENT": (lambda a, b: truncated(a / b), [2]),
    "FUNCTION_REM": (partial(apply, "rem"), [2]),
    "FUNCTION_RATE_OF": (rate_of, [1]),
    "NAME_TIME": (lambda: TIME, [0]),
    "NAME_AVOGADRO": (lambda: number(_AVOGADRO), [0]),
    "CONSTANT_E": (lambda: number(math.e), [0]),
    "CONSTANT_PI": (lambda: number(math.pi), [0]),
    "CONSTANT_TRUE": (lambda: ONE, [0]),
    "CONSTANT_FALSE": (lambda: ZERO, [0]),
}
# Formulas have a few functions that MathML lacks, such as log2.
_TYPES = {name: getattr(libsbml, f"AST_{name}", None) for name in _OPERATORS}
_BY_TYPE = {_TYPES[name]: entry for name, entry in _OPERATORS.items() if _TYPES[name] is not None}


class _FunctionDefinition(NamedTuple):
    variables: list[Formula]
    body: Formula
    size: int  # the number of its operations
    rates: list[Formula]  # the variables whose rates it reads


def _nodes(root: Any) -> Iterator[tuple[Any, int]]:
    """List the nodes of a tree, each after its children and with their number. It does not recurse."""
    listed, waiting = [], [root]
    while waiting:
        node = waiting.pop()
        listed.append((node, count := node.getNumChildren()))
        waiting += map(node.getChild, range(count))
    return reversed(listed)


class MathReader:
    """Reads the formulas of one model.

    Args:
        ids: The model's global ids.
        definitions: The tree of each function definition, or None if it has no math, and its place in the
            file.
    """

    def __init__(self, ids: Collection[str], definitions: Mapping[str, tuple[Any, str]]) -> None:
        self.ids, self.definitions, self.expanded = ids, definitions, 0
        self.functions: dict[str, _FunctionDefinition] = {}
        calls = {
            name: [node.getName() for node, _ in _nodes(root) if node.getType() == libsbml.AST_FUNCTION]
            for name, (root, _) in definitions.items()
            if root is not None and root.isLambda() and root.getNumChildren() > root.getNumBvars()
        }
        try:
            order = list(graphlib.TopologicalSorter(calls).static_order())
        except graphlib.CycleError as error:
            raise InputError(f"{definitions[error.args[1][0]][1]}: the function calls itself") from None
        for name in filter(calls.__contains__, order):
            self.functions[name] = self._function(*definitions[name])

    def _function(self, root: Any, where: str) -> _FunctionDefinition:
        *bound_nodes, body_node = map(root.getChild, range(root.getNumChildren()))
        variables = [symbol(f"#{index}") for index in range(len(bound_nodes))]
        local = {node.getName(): variable for node, variable in zip(bound_nodes, variables, strict=True)}
        body = self.read(body_node, where, local)
        parts = set(walk(body))
        if len(parts) > _MAX_IN_FUNCTION:
            raise InputError(f"{where}: a function may come to at most {_MAX_IN_FUNCTION} operations")
        if any(part.op == "symbol" and part.detail.endswith(2 * PRIME) for part in parts):
            raise InputError(f"{where}: rateOf of a rateOf is not supported")
        return _FunctionDefinition(variables, body, len(parts), [x for x in variables if rate_of(x) in parts])

    def read(self, root: Any, where: str, local: Mapping[str, Formula] | None = None) -> Formula:
        """Return the formula of a tree. `local` gives the meaning of the names that hide global ids."""
        values: list[Formula] = []
        for node, count in _nodes(root):
            first = len(values) - count
            values[first:] = [self._value(node, values[first:], where, local or {})]
        return values[0]

    def _value(self, node: Any, args: list[Formula], where: str, local: Mapping[str, Formula]) -> Formula:
        kind = node.getType()
        if kind == libsbml.AST_NAME:
            name = node.getName()
            if name not in local and name not in self.ids:
                raise unknown("identifier", name, [*local, *self.ids], where)
            return local.get(name) or symbol(name)
        if kind in _BY_TYPE:
            function, counts = _BY_TYPE[kind]
            if len(args) not in counts:
                name = node.getName() or node.getOperatorName()
                raise InputError(f"{where}: {name} cannot take {len(args)} arguments")
            return function(*args)
        if kind == libsbml.AST_REAL_E and math.isfinite(node.getMantissa()):  # libsbml would round twice
            digits, _, exponent = repr(node.getMantissa()).partition("e")
            return number(float(f"{digits}e{int(exponent or 0) + node.getExponent()}"))
        if node.isNumber():
            return number(node.getValue())
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), args, where)
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise InputError(f"{where}: delay equations (the csymbol delay) are not supported")
        raise InputError(f"{where}: the MathML {node.getName() or 'lambda'!r} is not supported here")

    def _call(self, name: str, args: list[Formula], where: str) -> Formula:
        if name not in self.definitions:
            raise unknown("function", name, self.definitions, where)
        if name not in self.functions:
            raise InputError(f"{where}: the function {name!r} has no formula")
        variables, body, size, rates = self.functions[name]
        if len(args) != len(variables):
            raise InputError(f"{where}: {name} takes {len(variables)} arguments, and is given {len(args)}")
        self.expanded += size
        if self.expanded > _MAX_EXPANDED:
            raise InputError(f"{where}: calls of functions may come to at most {_MAX_EXPANDED} operations")
        leaves = dict(zip(variables, args, strict=True))
        return substitute(body, leaves | {rate_of(x): rate_of(leaves[x]) for x in rates})
