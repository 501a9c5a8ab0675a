"""A formula as a graph in which equal expressions are one object, and numbers are folded.

Truth values and numbers stand in for each other: true is 1, and any number but 0 is true. Nothing here
recurses, as a sum of many terms is a deep graph.
"""

import functools
import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxfit.formulas.operations import OPERATIONS, TRUTHS


class Formula:
    """An operation on other formulas, or a leaf. Make one with `apply`, `number`, `symbol` or `argument`.

    Attributes:
        op: A key of `OPERATIONS`, or the type of a leaf: "number", "time", "symbol" or "argument".
        args: The operation's arguments. A leaf has none.
        detail: The value of a number, or the name of a symbol or an argument.
    """

    __slots__ = ("__weakref__", "args", "detail", "op")

    def __init__(self, op: str, args: tuple["Formula", ...], detail: Any) -> None:
        self.op, self.args, self.detail = op, args, detail

    def equals(self, value: float) -> bool:
        """Say whether the formula is this number."""
        return self.op == "number" and self.detail == value

    def __reduce__(self) -> tuple:
        return _intern, (self.op, self.args, self.detail)

    def __repr__(self) -> str:
        return f"{self.op}({', '.join(map(repr, self.args)) if self.args else self.detail})"

    # fmt: off
    def __add__(self, other: Any) -> "Formula": return apply("add", self, other)
    def __radd__(self, other: Any) -> "Formula": return apply("add", other, self)
    def __sub__(self, other: Any) -> "Formula": return apply("sub", self, other)
    def __rsub__(self, other: Any) -> "Formula": return apply("sub", other, self)
    def __mul__(self, other: Any) -> "Formula": return apply("mul", self, other)
    def __rmul__(self, other: Any) -> "Formula": return apply("mul", other, self)
    def __truediv__(self, other: Any) -> "Formula": return apply("div", self, other)
    def __rtruediv__(self, other: Any) -> "Formula": return apply("div", other, self)
    def __neg__(self) -> "Formula": return apply("neg", self)
    # fmt: on


_interned: "weakref.WeakValueDictionary[tuple, Formula]" = weakref.WeakValueDictionary()


def _intern(op: str, args: tuple[Formula, ...] = (), detail: Any = None) -> Formula:
    """Return the one object for this expression, so that formulas can be compared by identity."""
    key = op, args, detail.hex() if op == "number" else detail  # as floats, -0.0 == 0.0 and nan != nan
    if (formula := _interned.get(key)) is None:
        formula = _interned[key] = Formula(op, args, detail)
    return formula


def number(value: float) -> Formula:
    return _intern("number", detail=float(value))


def symbol(name: str) -> Formula:
    """Return a name from a file, which the file's reader has yet to resolve."""
    return _intern("symbol", detail=name)


def argument(name: str) -> Formula:
    """Return a name whose value is looked up in the `p` of a model's functions."""
    return _intern("argument", detail=name)


TIME, ZERO, ONE, NAN = _intern("time"), number(0), number(1), number(math.nan)


def apply(op: str, *operands: Formula | float) -> Formula:
    """Apply one of the `OPERATIONS`. Numbers are folded, and trivial cases such as `x + 0` are simplified."""
    args = tuple(operand if isinstance(operand, Formula) else number(operand) for operand in operands)
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[op].fold(*(np.float64(arg.detail) for arg in args)))
    return _simplified(op, *args) or _intern(op, args)


def _simplified(op: str, a: Formula, b: Formula = NAN, c: Formula = NAN) -> Formula | None:
    """Return a simpler formula for an operation on its arguments, or None if there is none."""
    if op == "if" and (a.op == "number" or b is c):
        return c if a.equals(0) else b
    if (op == "add" and a.equals(0)) or (op == "mul" and a.equals(1)):
        return b
    if (op in ("add", "sub") and b.equals(0)) or (op in ("mul", "div", "pow") and b.equals(1)):
        return a
    if op == "sub" and a.equals(0):
        return -b
    if op == "neg" and a.op == "neg":
        return a.args[0]
    if op in ("and", "or") and "number" in (a.op, b.op):
        constant, other = (a, b) if a.op == "number" else (b, a)
        if op == "and" and constant.equals(0):
            return ZERO
        if op == "or" and not constant.equals(0):
            return ONE
        return other if other.op in TRUTHS else apply("ne", other, 0)
    return None


def chain(op: str, operands: Iterable[Formula], empty: Formula = ZERO) -> Formula:
    """Apply a binary operation to any number of operands, from left to right. For none, return `empty`."""
    operand_list = list(operands)
    return functools.reduce(functools.partial(apply, op), operand_list) if operand_list else empty


def piecewise(pieces: Iterable[tuple[Formula, Formula]], otherwise: Formula = NAN) -> Formula:
    """Return the value of the first pair (value, condition) whose condition holds."""
    for value, condition in reversed(list(pieces)):
        otherwise = apply("if", condition, value, otherwise)
    return otherwise


def walk(*roots: Formula) -> Iterator[Formula]:
    """Yield each subformula once, after its arguments."""
    seen: set[Formula] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, is_expanded = stack.pop()
        if is_expanded:
            yield node
        elif node not in seen:
            seen.add(node)
            stack += [(node, True), *((arg, False) for arg in reversed(node.args))]


def names(op: str, *roots: Formula) -> list[str]:
    """List the names of the leaves of one type, such as "symbol", in the order of their first appearance."""
    return [node.detail for node in walk(*roots) if node.op == op]


def rewrite(roots: Iterable[Formula], rule: Callable[[Formula], Formula | None]) -> list[Formula]:
    """Rewrite formulas from the leaves up.

    `rule` gets each subformula with its arguments already rewritten. It returns a replacement, or None.
    """
    roots = list(roots)
    rewritten: dict[Formula, Formula] = {}
    for node in walk(*roots):
        args = tuple(rewritten[arg] for arg in node.args)
        rebuilt = node if args == node.args else apply(node.op, *args)
        rewritten[node] = rule(rebuilt) or rebuilt
    return [rewritten[root] for root in roots]


def substitute(root: Formula, leaves: Mapping[Formula, Formula]) -> Formula:
    """Replace some leaves, all at once: what is put in is not searched again."""
    rewritten: dict[Formula, Formula] = {}
    for node in walk(root):
        args = [rewritten[arg] for arg in node.args]
        rewritten[node] = apply(node.op, *args) if args else leaves.get(node, node)
    return rewritten[root]
