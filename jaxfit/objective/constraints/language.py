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

Operand = str | float  # a name, perhaps after its condition and a point, or a number


class Moment(NamedTuple):
    """When `name` reaches `level`."""

    name: str
    level: float
    before: bool = False
    everytime: bool = False


class Inequality(NamedTuple):
    smaller: Operand
    larger: Operand
    strict: bool


class Cost(NamedTuple):
    """How the margin, smaller - larger, becomes a penalty."""

    kind: str = "weight"  # or "confidence" or "logit"
    weight: float = 1.0
    least: float = 0.0
    pmin: float = 0.0
    pmax: float = 1.0
    spread: float = 0.0  # the tolerance, or the scale of a logit


class Constraint(NamedTuple):
    text: str
    place: str
    stem: str  # of its file, which may name a condition
    inequality: Inequality
    when: str  # "at", "always" or "once"
    # For "at", the moments of the smaller and the larger side. Otherwise the interval's ends, None if open.
    moments: tuple[Moment | None, Moment | None]
    cost: Cost
    substitute: Inequality | None  # gives the size of the penalty where `inequality` is broken


def read_constraints(given: Any) -> tuple[Constraint, ...]:
    """From a file, from text, or from a list of these and of constraints that were read before."""
    if isinstance(given, Constraint):
        return (given,)
    if isinstance(given, list | tuple):
        return tuple(constraint for one in given for constraint in read_constraints(one))
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"constraints are a file's name, text such as 'A < B until 5', or a list of them, not {given!r}"
        )
    source = os.fsdecode(given)
    is_file = not isinstance(given, str) or _names_a_file(source)
    constraints = []
    for number, line in enumerate(_LINE_END.split(read_text(source) if is_file else source), 1):
        place = f"{source}, line {number}" if is_file else f"the constraint {line.strip()[:80]!r}"
        parser = _Parser(line, place)
        if parser.tokens:
            constraints.append(parser.constraint(Path(source).stem if is_file else ""))
    if not constraints:
        raise InputError(
            f"{source if is_file else repr(source)}: it holds no constraint, such as A < B always"
        )
    return tuple(constraints)


def _names_a_file(text: str) -> bool:
    if re.search(r"[<>\n]", text.translate(_TYPESET)) or not text:
        return os.path.isfile(text)
    return os.path.exists(text) or not re.search(r"[\s=]", text) or bool(re.search(r"\.[a-zA-Z]+\Z", text))


class _Parser:
    def __init__(self, line: str, place: str) -> None:
        self.text, self.place, self.next = line.translate(_TYPESET), place, 0
        self.tokens: list[tuple[str | None, str]] = []
        for match in _TOKEN.finditer(self.text):
            if match.lastgroup == "comment":
                self.text = self.text[: match.start()]
                break
            self.tokens.append((match.lastgroup, match[0]))

    @property
    def token(self) -> tuple[str | None, str]:
        return self.tokens[self.next] if self.next < len(self.tokens) else (None, "")

    def accept(self, *words: str) -> str:
        word = self.token[1].lower()
        self.next += word in words
        return word if word in words else ""

    def expect(self, *words: str) -> str:
        if word := self.accept(*words):
            return word
        *others, last = map(repr, words)
        raise self.misplaced(f"{', '.join(others)} or {last}" if others else last)

    def misplaced(self, wanted: str) -> InputError:
        found = self.token[1]
        hint = ". The decimal mark in a constraint is a point" if found == "," else ""
        if found and found[0] in "+-*/^()":
            hint = ". Arithmetic is not supported: give the formula a name, as an observable"
        shown = repr(found[:60]) if found else "the end of the line"
        return InputError(f"{self.place}: found {shown}, where {wanted} belongs{hint}")

    def require(self, holds: bool, cause: str) -> None:
        if not holds:
            raise InputError(f"{self.place}: {cause}")

    def operand(self, wanted: str = "a name or a number") -> Operand:
        kind, text = self.token
        if kind not in ("name", "number"):
            raise self.misplaced(wanted)
        self.next += 1
        if kind == "number":
            return float(text)
        return TIME if text.rpartition(".")[2].lower() == TIME else text.replace('"', "")

    def number(self, what: str, lowest: float = 0.0, highest: float = math.inf) -> float:
        if self.token[0] != "number":
            raise self.misplaced(f"a number for {what}")
        value = float(self.operand())
        limits = (
            f"from {lowest:g} to {highest:g}" if highest < math.inf else f"{lowest:g} or more, and finite"
        )
        self.require(
            lowest <= value <= highest and value < math.inf, f"{what} must be {limits}, not {value:g}"
        )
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
        """The rest of an inequality, and whether its sides were swapped."""
        sign, right = self.expect("<", "<=", ">", ">="), self.operand()
        finite = all(isinstance(side, str) or math.isfinite(side) for side in (left, right))
        self.require(finite, "a number in an inequality must be finite")
        swapped = sign[0] == ">"
        return Inequality(*((right, left) if swapped else (left, right)), "=" not in sign), swapped

    def constraint(self, stem: str) -> Constraint:
        left = self.operand()
        own = self.at() if self.accept("at") else None
        inequality, swapped = self.comparison(left)
        moments: tuple[Moment | None, Moment | None]
        if own:
            self.expect("at")
            other = self.at()
            self.require(
                not (own.everytime or other.everytime), "everytime is not supported beside a second 'at'"
            )
            when, moments = "at", (other, own) if swapped else (own, other)
        else:
            when, moments = self.enforcement()
        cost, substitute = self.cost()
        self.require(not (own and substitute), "altpenalty is not supported beside a second 'at'")
        if self.token[1]:
            raise self.misplaced(
                "the end of the line" if cost != Cost() else "weight, confidence or the line's end"
            )
        return Constraint(
            " ".join(self.text.split()), self.place, stem, inequality, when, moments, cost, substitute
        )

    def enforcement(self) -> tuple[str, tuple[Moment | None, Moment | None]]:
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
                confidence = self.number("the confidence", 0, 1)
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
        pmin = self.number("pmin", 0, 1)
        self.expect("pmax")
        pmax = self.number("pmax", 0, 1)
        self.require(pmin < pmax, "pmin must be below pmax")
        return pmin, pmax
