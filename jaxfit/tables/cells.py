"""What the text of a cell means: a number in one of its spellings, a missing value, or text."""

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
# A number without separators of thousands, and one with them. The groups are that separator and the mark.
_PLAIN = re.compile(r"[+-]?(?:(?:\d++[.,]?+\d*+|[.,]\d++)(?:e[+-]?\d++)?|inf|infinity)", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*+(?:(?!\1)([.,])\d++)?", re.ASCII)
# Such as 1,234, where the mark may be a decimal one or may separate thousands.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
# Most cells are of this form, which needs no tidying.
_USUAL = re.compile(r"-?\d++(?:[.,]\d++)?(?:[eE][+-]?\d++)?", re.ASCII)
_LIMIT = re.compile(r"(?:<=?|\N{LESS-THAN OR EQUAL TO})\s*+")
# Such as n.d., BDL and <LOQ, which say that a value is below a limit and do not give the limit.
_UNDETECTED = re.compile(r"n\.? ?d\.?|not detected|b[dq]l|bl[dq]|bl?lo[dq]|(?:<|below) ?(?:l?lo[dq]|[dq]l)")
# Text that a spreadsheet would run as a formula, with any ' that `guard` has put before it.
_FORMULA = re.compile(r"'*+\s*+[=+\-@]")


def guard(text: str) -> str:
    """Put a ' before text that a spreadsheet would run as a formula.

    Text that looks guarded already is guarded again, so that `unguard` restores it exactly.
    """
    return f"'{text}" if _FORMULA.match(text) else text


def unguard(text: str) -> str:
    """Remove the ' that `guard` has added."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def is_missing(text: str) -> bool:
    return _tidy(text) in MISSING


def is_number(text: str) -> bool:
    """Say whether the text is a number, or a detection limit such as <0.05."""
    return _parse(_without_limit(_tidy(text))) is not None


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks of those cells that can be read in one way only."""
    marks = set()
    for cell in set(texts):
        # For speed, a cell is parsed only if it may show a new mark. That takes one occurrence of a mark not
        # yet seen, or two of a known one: in 1,234,567 the commas separate thousands, so the mark is a point.
        if cell.count(",") > ("," in marks) or cell.count(".") > ("." in marks):
            text = _without_limit(_tidy(cell))
            if not _AMBIGUOUS.fullmatch(text) and (parsed := _parse(text)) and parsed[1]:
                marks.add(parsed[1])
    return marks


def parse_numbers(
    texts: Sequence[str], place: Callable[[int], str], marks_elsewhere: Callable[[], set[str]], limits: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Convert the cells of a column to numbers.

    Args:
        texts: The cells.
        place: Names the cell of a row, for an error's message.
        marks_elsewhere: Returns the decimal marks of the rest of the table. They decide what 1,234 and 1.234
            mean if the column's other cells do not.
        limits: Whether a cell may be below a detection limit, as <0.05 and n.d. are.

    Returns:
        The values, with NaN for missing ones and for n.d., and which cells are below a limit.
    """
    values, below = [math.nan] * len(texts), np.zeros(len(texts), bool)
    marks = cache(lambda: decimal_marks(texts) or marks_elsewhere())
    unchecked_marks = {".", ","}
    for row, cell in enumerate(texts):
        if _USUAL.fullmatch(cell):
            if cell[-4:-3] in unchecked_marks and _AMBIGUOUS.fullmatch(cell):
                _unambiguous_value(cell, marks, partial(place, row))
                unchecked_marks.remove(cell[-4])  # the other cells with this mark would pass too
            values[row] = float(cell.replace(",", "."))
        elif (text := _tidy(cell)) in MISSING:
            continue
        elif limits and _UNDETECTED.fullmatch(text):
            below[row] = True
        else:
            number_text = _without_limit(text) if limits else text
            below[row] = number_text != text
            value = _unambiguous_value(number_text, marks, partial(place, row))
            if value is None:
                raise InputError(f"{place(row)}: {not_a_number(cell)}")
            values[row] = value
    return np.array(values, float), below


def parse_cell(cell: str, place: Callable[[], str], marks: Callable[[], set[str]]) -> float | str:
    """Return a number, NaN for an empty cell, or else the text. A word such as `none` may be a name."""
    text = _tidy(cell)
    if text in ("", "nan", "-nan", "#n/a", "n/a", "<na>") or cell.strip() == "NA":
        return math.nan
    value = _unambiguous_value(text, marks, place)
    return cell if value is None else value


def _unambiguous_value(text: str, marks: Callable[[], set[str]], place: Callable[[], str]) -> float | None:
    """Return the value, or None if the text is no number. Refuse 1,234 unless `marks` settle its meaning."""
    parsed = _parse(text)
    if parsed is None:
        return None
    value, mark = parsed
    if _AMBIGUOUS.fullmatch(text) and (mark not in marks() or (mark == "," and "." in marks())):
        raise InputError(
            f"{place()}: {text!r} is ambiguous: {mark!r} may be a decimal mark or separate "
            f"thousands. Write {text.replace(mark, '')} or {text.replace(mark, '.')}0."
        )
    return value


def _without_limit(text: str) -> str:
    return text[limit.end() :] if (limit := _LIMIT.match(text)) else text


def not_a_number(value: object) -> str:
    shown = repr(value) if len(repr(value)) <= 60 else f"{repr(value)[:57]}..."
    return f"{shown} is not a number. Write a number alone, or leave the cell empty if the value is missing."


def _tidy(text: str) -> str:
    return (text if text.isascii() else text.translate(_TO_ASCII)).strip().lower()


def _parse(text: str) -> tuple[float, str] | None:
    """Return the value and the decimal mark that its spelling implies, if any. None means "no number"."""
    if _PLAIN.fullmatch(text):
        return float(text.replace(",", ".")), next((mark for mark in ",." if mark in text), "")
    if grouped := _GROUPED.fullmatch(text):
        thousands, mark = grouped.groups()
        value = float(text.replace(thousands, "").replace(",", "."))
        return value, mark or {",": ".", ".": ","}.get(thousands, "")
    return None
