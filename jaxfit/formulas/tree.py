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
    """`op` is one of `OPERATIONS`, or a leaf with a `detail`.

    The leaves are `number`, `time`, `symbol` (a name that its reader resolves) and `argument` (a name in a
    model's `p`).
    """

    __slots__ = ("__weakref__", "args", "detail", "op")

    def __init__(self, op: str, args: tuple["Formula", ...], detail: Any) -> None:
        self.op, self.args, self.detail = op, args, detail

    def equals(self, value: float) -> bool:
        return self.op == "number" and self.detail == value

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


_known: "weakref.WeakValueDictionary[tuple, Formula]" = weakref.WeakValueDictionary()


def _made(op: str, args: tuple[Formula, ...] = (), detail: Any = None) -> Formula:
    key = op, args, detail.hex() if op == "number" else detail
    found = _known.get(key)
    if found is None:
        found = _known[key] = Formula(op, args, detail)
    return found


def number(value: float) -> Formula:
    return _made("number", detail=float(value))


def symbol(name: str) -> Formula:
    return _made("symbol", detail=name)


def argument(name: str) -> Formula:
    return _made("argument", detail=name)


TIME, ZERO, ONE, NAN = _made("time"), number(0), number(1), number(math.nan)


def apply(op: str, *operands: Formula | float) -> Formula:
    args = tuple(operand if isinstance(operand, Formula) else number(operand) for operand in operands)
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[op].fold(*(np.float64(arg.detail) for arg in args)))
    return _simplified(op, *args) or _made(op, args)


def _simplified(op: str, a: Formula, b: Formula = NAN, c: Formula = NAN) -> Formula | None:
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
        fixed, other = (a, b) if a.op == "number" else (b, a)
        if fixed.equals(0) == (op == "and"):
            return number(op == "or")
        return other if other.op in TRUTHS else apply("ne", other, 0)
    return None


def chain(op: str, operands: Iterable[Formula], empty: Formula = ZERO) -> Formula:
    """A binary operation over any number of operands, from left to right."""
    listed = list(operands)
    return functools.reduce(functools.partial(apply, op), listed) if listed else empty


def piecewise(pieces: Iterable[tuple[Formula, Formula]], otherwise: Formula = NAN) -> Formula:
    """The value of the first pair (value, condition) whose condition holds."""
    for value, condition in reversed(list(pieces)):
        otherwise = apply("if", condition, value, otherwise)
    return otherwise


def walk(*roots: Formula) -> Iterator[Formula]:
    """Each part once, after its own parts."""
    seen: set[Formula] = set()
    waiting = [(root, False) for root in reversed(roots)]
    while waiting:
        node, ready = waiting.pop()
        if ready:
            yield node
        elif node not in seen:
            seen.add(node)
            waiting += [(node, True), *((arg, False) for arg in reversed(node.args))]


def names(kind: str, *roots: Formula) -> list[str]:
    """Of the leaves of that kind, `symbol` or `argument`, in the order in which they first appear."""
    return [node.detail for node in walk(*roots) if node.op == kind]


def rewrite(roots: Iterable[Formula], rule: Callable[[Formula], Formula | None]) -> list[Formula]:
    """From the leaves up. `rule` sees each part with its own parts rewritten, and None keeps it."""
    roots, new = list(roots), dict[Formula, Formula]()
    for node in walk(*roots):
        args = tuple(new[arg] for arg in node.args)
        rebuilt = node if args == node.args else apply(node.op, *args)
        new[node] = rule(rebuilt) or rebuilt
    return [new[root] for root in roots]


def substitute(root: Formula, leaves: Mapping[Formula, Formula]) -> Formula:
    """All at once: what is put in is not searched again."""
    new: dict[Formula, Formula] = {}
    for node in walk(root):
        new[node] = apply(node.op, *map(new.__getitem__, node.args)) if node.args else leaves.get(node, node)
    return new[root]
