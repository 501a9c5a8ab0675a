"""What the tables of text files and of workbooks share: rows of cells below a header."""

import itertools
import re
from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np

from jaxfit.core.errors import InputError
from jaxfit.tables.cells import decimal_marks, is_number, parse_numbers
from jaxfit.tables.header import column_name
from jaxfit.tables.records import Number, Quoted, Record
from jaxfit.tables.table import Table, check_distinct, plain


class RowTable(Table):
    """A table of rows of text. No row may be shorter than the header.

    Attributes:
        header_place: Says where the header is, at the start of a message.
    """

    def __init__(self, source: str, header: Record, rows: list[Record], expected: Collection[str]) -> None:
        names = [column_name(cell) for cell in header.cells[: header.width]]
        super().__init__(source, dict.fromkeys(filter(None, names)))
        self.header_place = f"{source}, {self._ROW} {header.line}"
        # Other names may repeat as long as nobody reads those columns.
        known = set(map(plain, expected))
        read_names = [name for name in names if name and (plain(name) in known or not known)]
        check_distinct(read_names, self.header_place)
        self._rows = rows
        self._indices: dict[str, list[int]] = {}  # of the columns that have each name
        for index, name in enumerate(names):
            self._indices.setdefault(name, []).append(index)
        self._check_unnamed(self._indices.pop("", []))

    def __len__(self) -> int:
        return len(self._rows)

    def _cells(self, column: str) -> list[str]:
        name = self._require(column)
        indices = self._indices[name]
        check_distinct([name for _ in indices], self.header_place)  # now that the column is read
        return [row.cells[indices[0]] for row in self._rows]

    def shown_cells(self, column: str) -> Iterable[tuple[int, str]]:
        indices = self._indices[self._require(column)]
        return ((number, str(row.cells[index])) for number, row in enumerate(self._rows) for index in indices)

    def _evidence(self, cells: Iterable[str]) -> Iterable[str]:
        """Keep those cells from which the decimal mark of the others can be inferred."""
        # Between tabs a number needs no quotes, so a quoted "1,5" may well be a label.
        excluded = (Number, Quoted) if self.separator == "\t" else Number
        return (cell for cell in cells if not isinstance(cell, excluded))

    def _parse(self, name: str, limits: bool) -> tuple[np.ndarray, np.ndarray]:
        return self._parse_texts(self.texts(name), name, limits)

    def _parse_texts(self, texts: list[str], name: str, limits: bool) -> tuple[np.ndarray, np.ndarray]:
        return parse_numbers(texts, lambda row: self.place(row, name), lambda: self._table_marks, limits)

    def _marks(self, name: str) -> set[str]:
        entries = (entry for cell in self._evidence(self._cells(name)) for entry in cell.split(";"))
        return decimal_marks(entries) or self._table_marks

    @cached_property
    def _table_marks(self) -> set[str]:
        cells = (cell for row in self._rows for cell in row.cells)
        # The default is a point, but not between semicolons: those are usual where 1.234 means 1234.
        return decimal_marks(self._evidence(cells)) or (set() if self.separator == ";" else {"."})

    def _row_number(self, row: int) -> int:
        return self._rows[row].line

    def _column_label(self, index: int) -> str:
        return str(index + 1)

    def _check_unnamed(self, indices: Iterable[int]) -> None:
        """Refuse a value in any of these columns, which have no heading."""
        for index in indices:
            if index == 0 and _are_row_numbers([row.cells[0] for row in self._rows]):
                continue
            for number, row in enumerate(self._rows):
                if row.cells[index]:
                    raise InputError(
                        f"{self.place(number)}: column {self._column_label(index)} holds "
                        f"{row.cells[index]!r} but has no name. Name it in the header, or remove it."
                    )

    def _refuse_hidden_rows(self, comments: Iterable[Record], width: int) -> None:
        """Refuse comments that are really rows. A spreadsheet shows errors, and numbers too wide, with #."""
        for comment in comments:
            # The first cell is #### or an error such as #SPILL!, and numbers fill the rest of the row.
            first, *others = comment.cells
            is_hidden = not first or (not is_number(first) and re.match(r" *#[^\s#]+[!?]", comment.comment))
            if is_hidden and comment.has_width(width) and any(map(is_number, others)):
                raise self._hidden_row(comment)

    def _hidden_row(self, comment: Record) -> InputError:
        return InputError(
            f"{self.source}, {self._ROW} {comment.line}: the first cell of this row begins with #, as where "
            "a spreadsheet's column is too narrow or a formula failed. Enter its value, or remove the row."
        )


def _are_row_numbers(cells: list[str]) -> bool:
    """Recognise the row numbers of pandas and R. A number that repeats is rather a dose, or a label."""
    repeated = (cell for cell, following in itertools.pairwise(cells) if cell == following != "0")
    return all(map(str.isdigit, cells)) and not any(repeated)
