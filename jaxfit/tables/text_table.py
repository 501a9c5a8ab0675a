"""A table from the text of a CSV, TSV or blank-separated file."""

import re
from collections.abc import Collection
from functools import cache

from jaxfit.core.errors import InputError
from jaxfit.tables import decode
from jaxfit.tables.cells import is_missing, is_number, unguard
from jaxfit.tables.header import find_header
from jaxfit.tables.records import BLANKS, Record, split_records
from jaxfit.tables.row_table import RowTable
from jaxfit.tables.table import without_collection

_RAGGED_REMEDIES = {
    ",": "Give every row one cell for each column, and quote cells with a comma (decimal commas too).",
    BLANKS: "Write NA for a missing value, and put text with blanks in quotes.",
}


class TextTable(RowTable):
    """The rows below the header of a text, split at the separator that goes with that header."""

    _ROW = "line"

    @without_collection()
    def __init__(self, text: str, source: str, expected: Collection[str]) -> None:
        self.source = source
        self.separator, header = find_header(text, expected, source)
        body = [record for record in split_records(text, self.separator, source) if record.line > header.line]
        rows = [record for record in body if not record.comment]
        if comments := [record for record in body if record.comment]:
            self._check_comments(comments, rows, header.width)
        self._fill_up(rows, header)
        super().__init__(source, header, rows, expected)

    def texts(self, column: str) -> list[str]:
        return [unguard(cell) if cell[:1] == "'" else str(cell) for cell in self._cells(column)]

    def _fill_up(self, rows: list[Record], header: Record) -> None:
        """Fill up short rows with empty cells. Refuse a row whose numbers may stand in the wrong columns."""
        width = header.width
        if width * len(rows) > decode.MAX_CELLS:
            raise decode.too_many_cells(self.source)

        @cache
        def holds_numbers(index: int) -> bool:
            return any(is_number(row.cells[index]) for row in rows if index < len(row.cells))

        def may_be_short(cells: list[str]) -> bool:
            if len(cells) == 1 and (holds_numbers(0) or re.search(r"[\s,;]", cells[0])):
                return False  # a note, or a row with another separator
            if self.separator == "\t":
                return True  # editors strip the tabs that end a line
            return self.separator != BLANKS and not any(map(holds_numbers, range(len(cells), width)))

        for row in rows:
            if len(row.cells) < width and may_be_short(row.cells):
                row.cells.extend([""] * (width - len(row.cells)))
            elif len(row.cells) != width and not row.has_width(width):
                count = row.width if row.width > width else len(row.cells)
                remedy = _RAGGED_REMEDIES.get(self.separator, "Give every row one cell for each column.")
                raise InputError(
                    f"{self.source}, line {row.line}: this row has {count} cell{'' if count == 1 else 's'}, "
                    f"but the header in line {header.line} has {width}. {remedy} Begin a note with #."
                )

    def _check_comments(self, comments: list[Record], rows: list[Record], width: int) -> None:
        """Refuse a comment that may be a row, such as one labelled "#2" where the first column has labels."""
        self._refuse_hidden_rows(comments, width)
        has_labels = not rows or not all(is_number(row.cells[0]) or is_missing(row.cells[0]) for row in rows)
        for comment in comments:
            # Between blanks, a first cell of #### leaves no empty cell behind.
            lacks_one_number = comment.has_width(width - 1) and all(map(is_number, comment.cells))
            if self.separator == BLANKS and lacks_one_number and re.match(r" *#+\s", comment.comment):
                raise self._hidden_row(comment)
            if has_labels and re.match(r" *#[^ #]", comment.comment) and comment.has_width(width):
                raise InputError(
                    f"{self.source}, line {comment.line}: this may be a comment or a row that begins with #. "
                    "Put a blank after the # of a comment, or put the first cell in quotes."
                )
