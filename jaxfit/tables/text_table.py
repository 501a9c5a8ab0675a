"""A table from the text of a CSV, TSV or blank-separated file."""

import re
from collections.abc import Collection
from functools import cached_property

import numpy as np

from jaxfit.core.errors import InputError
from jaxfit.tables.cells import decimal_marks, is_missing, is_number, parse_numbers, unguard
from jaxfit.tables.header import column_name, find_header
from jaxfit.tables.records import BLANKS, Quoted, Record, split_records
from jaxfit.tables.table import Table, check_distinct

_RAGGED_FIX = {
    ",": "Give every row one cell for each column, and quote cells with a comma (decimal commas too).",
    BLANKS: "Write NA for a missing value, and put text with blanks in quotes.",
}


class TextTable(Table):
    def __init__(self, text: str, source: str, expected: Collection[str], may_be_empty: bool = False) -> None:
        self.source = source
        self._column_marks: dict[str, set[str]] = {}
        self._separator, header = find_header(text, expected, source)
        names = [column_name(cell) for cell in header.cells[: header.width]]
        self.columns = tuple(name for name in names if name)
        check_distinct(self.columns, f"{source}, line {header.line}")

        body = [
            record for record in split_records(text, self._separator, source) if record.line > header.line
        ]
        rows = [record for record in body if not record.comment]
        self._check_comments(body, rows, len(names))
        if not rows and not may_be_empty:
            raise InputError(
                f"{source}, line {header.line}: there are no rows below the header. Add the values."
            )
        self._lines = [row.line for row in rows]
        self._check_widths(rows, header)
        self._check_unnamed(rows, names)
        self._cells = {name: [row.cells[index] for row in rows] for index, name in enumerate(names) if name}

    def __len__(self) -> int:
        return len(self._lines)

    def _parse(self, name: str, limits: bool) -> tuple[np.ndarray, np.ndarray]:
        return parse_numbers(
            self.texts(name), lambda row: self.place(row, name), lambda: self._decimal_marks, limits
        )

    def _marks(self, name: str) -> set[str]:
        if name not in self._column_marks:
            parts = (part for cell in self.texts(name) for part in cell.split(";"))
            self._column_marks[name] = decimal_marks(parts) or self._decimal_marks
        return self._column_marks[name]

    def texts(self, column: str) -> list[str]:
        return [str(unguard(cell)) for cell in self._cells[self._require(column)]]

    def _row_name(self, row: int) -> str:
        return f"line {self._lines[row]}"

    @cached_property
    def _decimal_marks(self) -> set[str]:
        # Between tabs a number needs no quotes, so a quoted "1,5" may well be a label.
        marks = decimal_marks(
            cell
            for cells in self._cells.values()
            for cell in cells
            if not (self._separator == "\t" and isinstance(cell, Quoted))
        )
        # Semicolons are usual where 1.234 is a thousand and more, so there the point needs evidence too.
        return marks or (set() if self._separator == ";" else {"."})

    def _check_widths(self, rows: list[Record], header: Record) -> None:
        width = header.width
        for row in rows:
            if not row.has_width(width):
                count = row.width if row.width > width else len(row.cells)
                fix = _RAGGED_FIX.get(self._separator, "Give every row one cell for each column.")
                raise InputError(
                    f"{self.source}, line {row.line}: this row has {count} cell{'s' * (count != 1)}, but the "
                    f"header in line {header.line} has {width}. {fix} Begin a note with #."
                )

    def _check_unnamed(self, rows: list[Record], names: list[str]) -> None:
        for index in (index for index, name in enumerate(names) if not name):
            if index == 0 and all(row.cells[0].isdigit() for row in rows):
                continue  # the row numbers that pandas and R write
            for row in rows:
                if row.cells[index]:
                    raise InputError(
                        f"{self.source}, line {row.line}: column {index + 1} holds {row.cells[index]!r} but "
                        "has no name. Name it in the header, or remove it."
                    )

    def _check_comments(self, body: list[Record], rows: list[Record], width: int) -> None:
        """Where the first column holds labels, a row labelled "#2" must not pass for a comment."""
        if rows and all(is_number(row.cells[0]) or is_missing(row.cells[0]) for row in rows):
            return
        for record in body:
            if re.match(r" *#[^ #]", record.comment) and record.has_width(width):
                raise InputError(
                    f"{self.source}, line {record.line}: this may be a comment or a row that begins with #. "
                    "Put a blank after the # of a comment, or put the first cell in quotes."
                )
