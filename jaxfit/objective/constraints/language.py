"""Reads qualitative constraints, such as `A < B until 5`, in the language of PyBNF's .prop files."""

import math
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from jaxfit.core.errors import InputError
from jaxfit.tables.decode import read_text

TIME = "time"

_NUMBER = r"[-+]?(?:(?:\d++\.?+\d*+|\.\d++)(?:e[-+]?\d++)?|inf)(?![\w.])"
_TOKEN = re.compile(
    rf'(?P<number>{_NUMBER})|(?P<name>(?:"[^"]*+"\.)?[\w.\[\]]++)|(?P<comment>#)|(?P<mark>[<>=!]=|\S)',
    re.IGNORECASE,
)
_TYPESET = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{LESS-THAN OR EQUAL TO}": "<=", "\N{GREATER-THAN OR EQUAL TO}": ">="}
)
_LINE_END = re.compile(r"\r\n|\r|\n")

Operand = str | float  # a name such as `A` or `mutant.A`, or a number


class Moment(NamedTuple):
    """The moment at which `name`, a variable or the time, reaches `level`."""

    name: str
    level: float
    before: bool = False  # whether the moment just before is meant
    everytime: bool = False  # whether every crossing counts, or only the first


class Inequality(NamedTuple):
    smaller: Operand
    larger: Operand
    strict: bool

    @property
    def sides(self) -> tuple[Operand, Operand]:
        return self.smaller, self.larger


class Cost(NamedTuple):
    """How the margin, smaller - larger, becomes a penalty."""

    kind: str = "weight"  # or "confidence" or "logit"
    weight: float = 1.0
    least: float = 0.0  # a smaller breach costs as much as this one
    pmin: float = 0.0  # the least and the greatest probability that the statement is reported
    pmax: float = 1.0
    spread: float = 0.0  # the tolerance, or the scale of a logit


class Constraint(NamedTuple):
    """One statement, such as `A < B until 5 weight 2`."""

    place: str  # how a message names it
    stem: str  # the name of its file without the suffix, which may name a condition
    inequality: Inequality
    when: str  # "at", "always" or "once"
    # For "at", the moments of the smaller and the larger side. Otherwise the interval's ends, None if open.
    moments: tuple[Moment | None, Moment | None]
    cost: Cost
    substitute: Inequality | None  # PyBNF's `altpenalty`: its margin sizes the penalty for a breach


def read_constraints(spec: Any) -> tuple[Constraint, ...]:
    """Read a file, text, or a list of these and of constraints that were read before."""
    if isinstance(spec, Constraint):
        return (spec,)
    if isinstance(spec, list | tuple):
        return tuple(constraint for item in spec for constraint in read_constraints(item))
    if not isinstance(spec, str | os.PathLike):
        raise InputError(
            f"constraints are a file's name, text such as 'A < B until 5', or a list of them, not {spec!r}"
        )
    source = os.fsdecode(spec)
    is_file = not isinstance(spec, str) or _names_a_file(source)
    constraints = []
    for number, line in enumerate(_LINE_END.split(read_text(source) if is_file else source), 1):
        place = f"{source}, line {number}" if is_file else f"the constraint {line.strip()[:80]!r}"
        parser = _ConstraintParser(line, place)
        if parser.tokens:
            constraints.append(parser.constraint(Path(source).stem if is_file else ""))
    if not constraints:
        where = source if is_file else repr(source)
        raise InputError(f"{where}: it holds no constraint, such as A < B always")
    return tuple(constraints)


def _names_a_file(text: str) -> bool:
    """Whether the text looks like a file's name. The file may be missing, and the error then says so."""
    if re.search(r"[<>\n]", text.translate(_TYPESET)) or not text:
        return os.path.isfile(text)
    return os.path.exists(text) or not re.search(r"[\s=]", text) or bool(re.search(r"\.[a-zA-Z]+\Z", text))


class _ConstraintParser:
    """Parses one line by recursive descent. Each method consumes the part of the grammar that it names."""

    def __init__(self, line: str, place: str) -> None:
        self.place, self.next = place, 0  # `next` is the position of the next token
        self.tokens: list[tuple[str | None, str]] = []  # the kind and the text of each
        for match in _TOKEN.finditer(line.translate(_TYPESET)):
            if match.lastgroup == "comment":
                break
            self.tokens.append((match.lastgroup, match[0]))

    @property
    def token(self) -> tuple[str | None, str]:
        return self.tokens[self.next] if self.next < len(self.tokens) else (None, "")

    def accept(self, *words: str) -> str:
        """Consume the next token and return it if it is one of these words. Otherwise return ""."""
        word = self.token[1].lower()
        if word not in words:
            return ""
        self.next += 1
        return word

    def expect(self, *words: str) -> str:
        if word := self.accept(*words):
            return word
        *others, last = map(repr, words)
        raise self.misplaced(f"{', '.join(others)} or {last}" if others else last)

    def misplaced(self, expected: str) -> InputError:
        """Return the error for a next token that is not the `expected` one."""
        text = self.token[1]
        hint = ". The decimal mark in a constraint is a point" if text == "," else ""
        if text and text[0] in "+-*/^()":
            hint = ". Arithmetic is not supported: give the formula a name, as an observable"
        shown = repr(text[:60]) if text else "the end of the line"
        return InputError(f"{self.place}: found {shown}, where {expected} belongs{hint}")

    def require(self, holds: bool, cause: str) -> None:
        if not holds:
            raise InputError(f"{self.place}: {cause}")

    def operand(self, expected: str = "a name or a number") -> Operand:
        kind, text = self.token
        if kind not in ("name", "number"):
            raise self.misplaced(expected)
        self.next += 1
        if kind == "number":
            return float(text)
        return TIME if text.rpartition(".")[2].lower() == TIME else text.replace('"', "")

    def number(self, what: str, highest: float = math.inf) -> float:
        if self.token[0] != "number":
            raise self.misplaced(f"a number for {what}")
        value = float(self.operand())
        limits = f"from 0 to {highest:g}" if highest < math.inf else "0 or more, and finite"
        self.require(0 <= value <= highest and value < math.inf, f"{what} must be {limits}, not {value:g}")
        return value

    def moment(self) -> Moment:
        name = self.operand("a time, or a crossing such as C=6,")
        if isinstance(name, float):
            return Moment(TIME, name)
        self.expect("=")
        if self.token[0] != "number":
            raise self.misplaced("a number")
        level = float(self.operand())
        self.require(name == TIME or math.isfinite(level), f"the level of {name} must be finite")
        return Moment(name, level)

    def at(self) -> Moment:
        moment, words = self.moment(), set()
        while word := self.accept("everytime", "first", "before"):
            words.add(word)
        self.require(not {"everytime", "first"} <= words, "give either everytime or first, not both")
        return moment._replace(before="before" in words, everytime="everytime" in words)

    def comparison(self, left: Operand) -> tuple[Inequality, bool]:
        """Parse the rest of an inequality. Also return whether its sides were swapped."""
        sign, right = self.expect("<", "<=", ">", ">="), self.operand()
        finite = all(isinstance(side, str) or math.isfinite(side) for side in (left, right))
        self.require(finite, "a number in an inequality must be finite")
        swapped = sign[0] == ">"
        return Inequality(*((right, left) if swapped else (left, right)), "=" not in sign), swapped

    def constraint(self, stem: str) -> Constraint:
        left = self.operand()
        left_moment = self.at() if self.accept("at") else None  # as in `A at 1 < A at 2`
        inequality, swapped = self.comparison(left)
        moments: tuple[Moment | None, Moment | None]
        if left_moment:
            self.expect("at")
            right_moment = self.at()
            everytime = left_moment.everytime or right_moment.everytime
            self.require(not everytime, "everytime is not supported beside a second 'at'")
            when, moments = "at", (right_moment, left_moment) if swapped else (left_moment, right_moment)
        else:
            when, moments = self.enforcement()
        cost, substitute = self.cost()
        self.require(not (left_moment and substitute), "altpenalty is not supported beside a second 'at'")
        if self.token[1]:
            expected = "the end of the line" if cost != Cost() else "weight, confidence or the line's end"
            raise self.misplaced(expected)
        return Constraint(self.place, stem, inequality, when, moments, cost, substitute)

    def enforcement(self) -> tuple[str, tuple[Moment | None, Moment | None]]:
        """Parse when the constraint applies, and return the fields `when` and `moments`."""
        word = self.expect("always", "once", "at", "between", "until", "after")
        if word == "at":
            moment = self.at()
            return word, (moment, moment)
        when = "once" if word == "once" else "always"
        if word == when:
            word = self.accept("between", "until", "after")
        first = self.moment() if word in ("between", "after") else None
        if word == "between":
            self.expect(",", "and")
        return when, (first, self.moment() if word in ("between", "until") else None)

    def cost(self) -> tuple[Cost, Inequality | None]:
        """Parse what a breach costs, and return the fields `cost` and `substitute`."""
        if self.accept("logit"):
            self.expect("scale")
            scale = self.number("the scale")
            self.require(scale > 0, "the scale must be above 0")
            pmin, pmax = self.probabilities() if self.accept("pmin") else (0.0, 1.0)
            return Cost("logit", pmin=pmin, pmax=pmax, spread=scale), None
        if word := self.accept("confidence", "pmin"):
            if word == "pmin":
                pmin, pmax = self.probabilities()
            else:
                confidence = self.number("the confidence", 1)
                pmin, pmax = (1 - confidence) / 2, (1 + confidence) / 2
            tolerance = self.number("the tolerance") if self.accept("tolerance") else 0.0
            self.require(
                pmin + tolerance > 0, "with full confidence, a breach costs infinity. Add a tolerance"
            )
            return Cost("confidence", pmin=pmin, pmax=pmax, spread=tolerance), None
        weight = self.number("the weight") if self.accept("weight") else 1.0
        substitute = self.comparison(self.operand())[0] if self.accept("altpenalty") else None
        return Cost(weight=weight, least=self.number("min") if self.accept("min") else 0.0), substitute

    def probabilities(self) -> tuple[float, float]:
        pmin = self.number("pmin", 1)
        self.expect("pmax")
        pmax = self.number("pmax", 1)
        self.require(pmin < pmax, "pmin must be below pmax")
        return pmin, pmax
