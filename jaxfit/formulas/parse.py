"""Reads the formula language of PEtab. Every name is a symbol, even `lambda`, `gamma`, `E` or `I`."""

import math
import re
from collections.abc import Callable, Container

from jaxfit.core.errors import InputError, unknown
from jaxfit.formulas.functions import UNARY, compare, logarithm
from jaxfit.formulas.tree import ONE, TIME, ZERO, Formula, apply, chain, number, piecewise, symbol

MOST_CHARACTERS, MOST_DEPTH = 1_000_000, 200

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
    r"|(?P<mark>\*\*|[<>=!]=|&&|\|\||\S))"
)
_WORDS = {"true": ONE, "false": ZERO, "inf": number(math.inf)}
_RELATIONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
# Each operator's strength and operation. In PEtab, && and || are equally strong.
_BINARY = {
    "&&": (1, "and"),
    "||": (1, "or"),
    **{mark: (2, relation) for mark, relation in _RELATIONS.items()},
    "+": (3, "add"),
    "-": (3, "sub"),
    "*": (4, "mul"),
    "/": (4, "div"),
    "^": (6, "pow"),
    "**": (6, "pow"),
}
_PREFIX = 5


def _piecewise(*args: Formula) -> Formula:
    return piecewise(zip(args[:-1:2], args[1::2], strict=True), args[-1])


# Each function, with a test of its number of arguments and that in words.
_FUNCTIONS: dict[str, tuple[Callable[..., Formula], Callable[[int], bool], str]] = {
    **{name: (function, (1).__eq__, "one argument") for name, function in UNARY.items()},
    "log": (
        lambda x, base=None: apply("log", x) if base is None else logarithm(x, base),
        (2).__ge__,
        "a value and optionally a base",
    ),
    "pow": (lambda x, y: apply("pow", x, y), (2).__eq__, "two arguments"),
    "min": (lambda *args: chain("min", args), (2).__le__, "two arguments or more"),
    "max": (lambda *args: chain("max", args), (2).__le__, "two arguments or more"),
    "piecewise": (
        _piecewise,
        lambda count: count >= 3 and count % 2 == 1,
        "pairs of a value and its condition, and then a last value",
    ),
}


def parse(text: str, where: str, known: Container[str] = ()) -> Formula:
    """`where` begins the message of an error. A `known` name is a symbol, even if it is `Inf` or `True`."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"{where}: a formula may have at most {MOST_CHARACTERS} characters")
    parser = _Parser(text.strip(), where, known)
    formula = parser.expression(0, 0)
    parser.expect("")
    return formula


class _Parser:
    def __init__(self, text: str, where: str, known: Container[str]) -> None:
        self.text, self.where, self.known, self.tokens = text, where, known, _TOKEN.finditer(text)
        self.kind, self.token, self.place = "", "", 0
        self.advance()

    def advance(self) -> str:
        passed, match = self.token, next(self.tokens, None)
        self.kind = (match and match.lastgroup) or ""
        self.token = match[self.kind] if match else ""
        self.place = match.start(self.kind) if match else len(self.text)
        return passed

    def error(self, wanted: str) -> InputError:
        found = f"{self.token!r} at character {self.place + 1}" if self.token else "its end"
        shown = self.text[max(self.place - 60, 0) : self.place + 20]
        hint = ". The decimal mark in a formula is a point" if self.token == "," else ""
        return InputError(f"{self.where}: the formula {shown!r} has {found}, where {wanted} belongs{hint}")

    def expect(self, mark: str) -> None:
        if self.token != mark:
            raise self.error(repr(mark) if mark else "an operator")
        self.advance()

    def expression(self, weakest: int, depth: int) -> Formula:
        if depth > MOST_DEPTH:
            raise InputError(f"{self.where}: a formula may be nested at most {MOST_DEPTH} deep")
        left = self.operand(depth)
        while self.token in _BINARY and _BINARY[self.token][0] >= weakest:
            strength, op = _BINARY[self.advance()]
            right = self.expression(strength + (op != "pow"), depth + 1)
            left = compare(op, left, right) if strength == 2 else apply(op, left, right)
            if strength == 2 and self.token in _RELATIONS:
                raise self.error("&& or ||")
        return left

    def operand(self, depth: int) -> Formula:
        if self.kind == "number":
            return number(float(self.advance()))
        if self.kind == "name":
            name = self.advance()
            if self.token == "(":
                return self.call(name, depth)
            if name == "time":
                return TIME
            return symbol(name) if name in self.known else _WORDS.get(name.lower(), symbol(name))
        if self.token in ("+", "-", "!"):
            mark, value = self.advance(), self.expression(_PREFIX, depth + 1)
            return value if mark == "+" else apply("neg" if mark == "-" else "not", value)
        if self.token != "(":
            raise self.error("a number, a name or a bracket")
        self.advance()
        value = self.expression(0, depth + 1)
        self.expect(")")
        return value

    def call(self, name: str, depth: int) -> Formula:
        if name not in _FUNCTIONS:
            raise unknown("function", name, _FUNCTIONS, self.where)
        args: list[Formula] = []
        while not args or self.token == ",":
            self.advance()
            args.append(self.expression(0, depth + 1))
        self.expect(")")
        function, accepts, wanted = _FUNCTIONS[name]
        if not accepts(len(args)):
            raise InputError(f"{self.where}: {name} takes {wanted}, and is given {len(args)}")
        return function(*args)
