"""One of PEtab's tables. It may have further columns, for people."""

import difflib
import math
import re
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from jaxfit.core.errors import InputError, unknown
from jaxfit.formulas.parse import parse
from jaxfit.formulas.tree import Formula, number, symbol
from jaxfit.tables.read import read_table
from jaxfit.tables.simulations import SIMULATION, without_simulations
from jaxfit.tables.table import Table, plain
from jaxfit.tables.unread import filled_cells, refuse_values

T = TypeVar("T")
_EMPTY = ("", "nan")
_LABELS = ("parameterName", "observableName", "datasetId", "replicateId")  # which change no number
_IS_LABEL = re.compile(r".*(?:[a-z]Id|[a-z]Name)|(?i:(?:.*[ _])?(?:id|name)|replicate|dataset)").fullmatch
_IS_PLAIN = re.compile(r"(?:[-+.\w]| *; *)*+", re.ASCII).fullmatch


class Sheet:
    """Columns go by their names in the standard, however the file spells their letter case."""

    def __init__(self, source: Any, required: Sequence[str], optional: Sequence[str] = ()) -> None:
        self.headings = headings = [*required, *optional]
        self.table = source if isinstance(source, Table) else read_table(source, headings, may_be_empty=True)
        self.columns = {name: column for name in headings if (column := self.table.find_one([name]))}
        if "measurement" in required:
            self.table = without_simulations(self.table)
            if simulation := self.table.find_one([SIMULATION]):
                self.columns.setdefault("measurement", simulation)
        self.others = [column for column in self.table.columns if column not in self.columns.values()]
        for name in required:
            if name not in self.columns:
                close = difflib.get_close_matches(name, self.others, n=1)
                hint = f". Is it {close[0]!r}?" if close else f" among {', '.join(self.table.columns[:12])}"
                raise InputError(f"{self.table.source}: there is no column {name!r}{hint}")
        self._all = {column: column for column in self.others} | self.columns
        self._texts: dict[str, list[str]] = {}
        self._numbers: dict[str, list[float]] = {}

    def refuse_misspelt(self) -> "Sheet":
        absent = {plain(name): name for name in self.headings if name not in (*self.columns, *_LABELS)}
        for column in self.others:
            if close := difflib.get_close_matches(plain(column), absent, n=1, cutoff=0.9):
                raise InputError(
                    f"{self.table.source}: unknown column {column!r}. Did you mean {absent[close[0]]!r}?"
                )
        return self

    def refuse_unread_values(self, harmless: Container[str] = ()) -> "Sheet":
        """The standard allows other columns, but what other tools read in them must not be lost here."""
        unread = [name for name in self.others if name not in harmless and not _IS_LABEL(name)]
        refuse_values(self.table, unread, "It is no part of this PEtab table. Remove the column.")
        return self

    def refuse_filled(self, column: str, remedy: str) -> None:
        for row, cell in filled_cells(self.table, column)[:1]:
            raise InputError(
                f"{self.place(row, column)}: {cell!r} would be ignored, as this column is not read. {remedy}"
            )

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self.table)))

    def column(self, name: str) -> str | None:
        return self._all.get(name)

    @property
    def all_headings(self) -> list[str]:
        """In the file's order, and spelt as in the standard."""
        standard = {column: name for name, column in self.columns.items()}
        return [standard.get(column, column) for column in self.table.columns]

    def cell(self, row: int, name: str) -> str:
        """To be written again. Other tools match rows by their text, so only odd numbers are respelt."""
        text = self.texts(name)[row]
        if name not in self.columns or not name.endswith(("Bound", "Parameters")) or _IS_PLAIN(text):
            return text
        return ";".join(map(str, self.parts(row, name)))

    def place(self, row: int, name: str = "") -> str:
        return self.table.place(row, self.column(name))

    def texts(self, name: str) -> list[str]:
        if name not in self._texts:
            column = self.column(name)
            cells = [cell.strip() for cell in self.table.texts(column)] if column else [""] * len(self.table)
            self._texts[name] = ["" if cell.lower() in _EMPTY else cell for cell in cells]
        return self._texts[name]

    def name(self, row: int, name: str) -> str:
        if not (text := self.texts(name)[row]):
            raise InputError(f"{self.place(row, name)}: it is empty")
        return text

    def number(self, row: int, name: str) -> float:
        """NaN where it is missing."""
        if name not in self._numbers and name in self.columns:
            self._numbers[name] = self.table.numbers(self.columns[name]).tolist()
        return self._numbers[name][row] if name in self._numbers else math.nan

    def parts(self, row: int, name: str) -> list[float | str]:
        """Of a list with semicolons."""
        text, column = self.texts(name)[row], self.column(name) or ""
        parts = [self.table.number_or_text(part.strip(), row, column) for part in text.split(";") if text]
        if any(part != part for part in parts):
            if len(parts) == 1:
                return []
            raise InputError(f"{self.place(row, name)}: an entry of {text!r} is missing")
        return parts

    def formula(self, row: int, name: str, known: Container[str] = ()) -> Formula | None:
        """A `known` name is that name, even if it reads as a number or as a missing one, as Inf and NA do."""
        if (text := self.texts(name)[row]) in known and text != "time":
            return symbol(text)
        cell = self.table.number_or_text(text, row, self.column(name) or "")
        if isinstance(cell, float):
            return None if math.isnan(cell) else number(cell)
        return parse(cell, self.place(row, name), known)

    def choice(self, row: int, name: str, meanings: Mapping[str, T], default: T) -> T:
        if not (text := self.texts(name)[row]):
            return default
        for word, meaning in meanings.items():
            if word.lower() == text.lower():
                return meaning
        raise unknown("entry", text, meanings, self.place(row, name))


class Rows(NamedTuple):
    """Some of a sheet's rows."""

    sheet: Sheet
    rows: list[int]

    def texts(self, column: str) -> list[str]:
        texts = self.sheet.texts(column)
        return [texts[row] for row in self.rows]

    def cells(self, column: str) -> list[str]:
        return [self.sheet.cell(row, column) for row in self.rows]


def named_rows(sheets: Sequence[Sheet], column: str) -> dict[str, tuple[Sheet, int]]:
    found: dict[str, tuple[Sheet, int]] = {}
    for sheet in sheets:
        for row in sheet:
            first = found.setdefault(name := sheet.name(row, column), (sheet, row))
            if first != (sheet, row):
                raise InputError(
                    f"{sheet.place(row)}: {name!r} has a row already ({first[0].place(first[1])})"
                )
    return found
