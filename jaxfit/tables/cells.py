"""What the text of a cell means: a number in one of its spellings, a missing value, or guarded text."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial

import numpy as np

from jaxfit.core.errors import InputError

# Left out on purpose: "n.d." may mean "not detected", and a dash is how some spreadsheets show 0.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "<na>", "#n/a", "#na", "#nv", "nan", "-nan", "null", "none", "missing"}
    | {".", "?"}
)

_TO_ASCII = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-")
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
    | {"\N{RIGHT SINGLE QUOTATION MARK}": "'"}
)
_PLAIN = re.compile(r"[+-]?(?:(?:\d++[.,]?+\d*+|[.,]\d++)(?:e[+-]?\d++)?|inf|infinity)", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*+(?:(?!\1)([.,])\d++)?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
# Most cells are of this form, which needs no tidying.
_USUAL = re.compile(r"-?\d++(?:[.,]\d++)?(?:[eE][+-]?\d++)?", re.ASCII)
_LIMIT = re.compile(r"(?:<=?|\N{LESS-THAN OR EQUAL TO})\s*+")
_UNDETECTED = re.compile(r"n\.? ?d\.?|not detected|b[dq]l|bl[dq]|bl?lo[dq]|(?:<|below) ?(?:l?lo[dq]|[dq]l)")
_FORMULA = re.compile(r"'*+\s*+[=+\-@]")


def guard(text: str) -> str:
    """Keep a spreadsheet from running `text`. What looks guarded already is guarded again, for `unguard`."""
    return f"'{text}" if _FORMULA.match(text) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def is_missing(text: str) -> bool:
    return _tidy(text) in MISSING


def is_number(text: str) -> bool:
    """A detection limit, such as <0.05, counts too."""
    return _parse(_without_limit(_tidy(text))) is not None


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks of those cells that can be read in one way only."""
    marks = set()
    for cell in set(texts):
        if cell.count(",") > ("," in marks) or cell.count(".") > ("." in marks):  # it may show a new one
            text = _without_limit(_tidy(cell))
            if not _EITHER_WAY.fullmatch(text) and (parsed := _parse(text)) and parsed[1]:
                marks.add(parsed[1])
    return marks


def parse_numbers(
    texts: Sequence[str], place: Callable[[int], str], marks_elsewhere: Callable[[], set[str]], limits: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Read a column. Its other cells say what 1,234 and 1.234 mean, or failing them `marks_elsewhere`.

    With `limits`, the second result marks cells such as <0.05, and those such as n.d., whose value is NaN.
    """
    values, below = [math.nan] * len(texts), np.zeros(len(texts), bool)
    marks = cache(lambda: decimal_marks(texts) or marks_elsewhere())
    in_doubt = {".", ","}
    for row, cell in enumerate(texts):
        if _USUAL.fullmatch(cell):
            if cell[-4:-3] in in_doubt and _EITHER_WAY.fullmatch(cell):
                _value(cell, marks, partial(place, row))
                in_doubt.remove(cell[-4])  # what holds for one such cell holds for all
            values[row] = float(cell.replace(",", "."))
        elif (text := _tidy(cell)) in MISSING:
            continue
        elif limits and _UNDETECTED.fullmatch(text):
            below[row] = True
        else:
            bare = _without_limit(text) if limits else text
            below[row] = bare != text
            value = _value(bare, marks, partial(place, row))
            if value is None:
                raise InputError(f"{place(row)}: {not_a_number(cell)}")
            values[row] = value
    return np.array(values, float), below


def parse_cell(cell: str, place: Callable[[], str], marks: Callable[[], set[str]]) -> float | str:
    """A number, NaN for an empty cell, or else the text. Words such as `none` may be names, and stay."""
    text = _tidy(cell)
    if text in ("", "nan", "-nan", "#n/a", "n/a", "<na>") or cell.strip() == "NA":
        return math.nan
    value = _value(text, marks, place)
    return cell if value is None else value


def _value(text: str, marks: Callable[[], set[str]], place: Callable[[], str]) -> float | None:
    parsed = _parse(text)
    if parsed is None:
        return None
    value, mark = parsed
    if _EITHER_WAY.fullmatch(text) and (mark not in marks() or (mark == "," and "." in marks())):
        raise InputError(
            f"{place()}: {text!r} is ambiguous: {mark!r} may be a decimal mark or separate "
            f"thousands. Write {text.replace(mark, '')} or {text.replace(mark, '.')}0."
        )
    return value


def _without_limit(text: str) -> str:
    return text[limit.end() :] if (limit := _LIMIT.match(text)) else text


def not_a_number(value: object) -> str:
    shown = repr(value)
    shown = shown if len(shown) <= 60 else f"{shown[:57]}..."
    return f"{shown} is not a number. Write a number alone, or leave the cell empty if the value is missing."


def _tidy(text: str) -> str:
    return (text if text.isascii() else text.translate(_TO_ASCII)).strip().lower()


def _parse(text: str) -> tuple[float, str] | None:
    """The value, and the decimal mark that the spelling implies ("" if it implies none)."""
    if _PLAIN.fullmatch(text):
        return float(text.replace(",", ".")), "," if "," in text else "." if "." in text else ""
    if grouped := _GROUPED.fullmatch(text):
        thousands, mark = grouped.groups()
        value = float(text.replace(thousands, "").replace(",", "."))
        return value, mark or {",": ".", ".": ","}.get(thousands, "")
    return None
