"""A user's table, wherever it came from. Cells are converted on request, so errors can name their place."""

import contextlib
import gc
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jaxfit.core.errors import InputError, unknown
from jaxfit.tables.cells import parse_cell

_REMARKS = frozenset({"comment", "comments", "note", "notes", "remark", "remarks"})


class Table(ABC):
    """Named columns of equal length. Methods count rows from 0, below the header.

    Attributes:
        source: Names the file, the sheet or the kind of object, at the start of a message.
        columns: The headings, as the user wrote them.
        separator: The character between the cells of a text file. It is empty for other tables.
    """

    separator = ""
    _ROW = "row"  # the word for a row in messages

    def __init__(self, source: str, columns: Iterable[str]) -> None:
        self.source, self.columns = source, tuple(columns)
        self._column_marks: dict[str, set[str]] = {}

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def _parse(self, name: str, limits: bool) -> tuple[np.ndarray, np.ndarray]:
        """Convert a column, as `cells.parse_numbers` does."""

    @abstractmethod
    def _marks(self, name: str) -> set[str]:
        """Return the decimal marks that the column shows, or failing that the table."""

    def numbers(self, column: str) -> np.ndarray:
        """Return the column as float64, with NaN where a value is missing."""
        return self._parse(self._require(column), False)[0]

    def numbers_or_limits(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers, and which are below a limit: such as <0.05, or n.d., whose value is NaN."""
        return self._parse(self._require(column), True)

    def number_or_text(self, text: str, row: int, column: str) -> float | str:
        """Convert a cell's `text`, or a part of it, where names may stand among numbers. Missing is NaN."""

        def marks() -> set[str]:
            if column not in self._column_marks:
                self._column_marks[column] = self._marks(self._require(column))
            return self._column_marks[column]

        return parse_cell(text, lambda: self.place(row, column), marks)

    @abstractmethod
    def texts(self, column: str) -> list[str]:
        """Return the column as text, with "" for an empty cell."""

    @abstractmethod
    def shown_cells(self, column: str) -> Iterable[tuple[int, str]]:
        """Yield the row and the text of each cell under a heading. Unlike `texts`, this refuses no cell."""

    def place(self, row: int, column: str | None = None) -> str:
        """Say where the user finds a row or a cell, to begin a message with."""
        where = f"{self.source}, {self._ROW} {self._row_number(row)}"
        return where if column is None else f"{where}, column {column!r}"

    def find(self, name: str) -> str | None:
        """Return the column of that name, or else the only one that differs from it in letter case alone."""
        if name in self.columns:
            return name
        matches = [column for column in self.columns if column.casefold() == name.casefold()]
        return matches[0] if len(matches) == 1 else None

    def find_one(self, headings: Iterable[str], but: Container[str] = ()) -> str | None:
        """Return the column that has one of these headings, or None. Two such columns are an error.

        Headings are compared in their `plain` form. The columns in `but` are passed over.
        """
        spellings = set(map(plain, headings))
        matches = [column for column in self.columns if plain(column) in spellings and column not in but]
        if len(matches) > 1:
            raise InputError(
                f"{self.source}: the columns {matches[0]!r} and {matches[1]!r} mean the same. Keep one."
            )
        return matches[0] if matches else None

    def _row_number(self, row: int) -> int:
        """Return the number by which the user finds a row."""
        return row

    def _require(self, name: str) -> str:
        """Return the column that `find` gives, and raise if there is none."""
        column = self.find(name)
        if column is None:
            raise unknown("column", name, self.columns, self.source)
        return column


@dataclass(eq=False, repr=False, slots=True)
class Place:
    """A cell whose `str` is its place. The text is made only for the cell that an error names."""

    table: Table
    row: int
    column: str | None

    def __str__(self) -> str:
        return self.table.place(self.row, self.column)


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Pause the garbage collector, which would scan the new objects again and again as their number grows."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def places(table: Table, rows: Iterable[int], column: str | None) -> np.ndarray:
    """Return an array with the `Place` of each of these rows."""
    return np.fromiter((Place(table, row, column) for row in rows), object)


def plain(heading: str) -> str:
    """Return a heading in lower case, without blanks, hyphens and underscores."""
    return "".join(heading.casefold().replace("_", " ").replace("-", " ").split())


def is_remark(column: str) -> bool:
    """Say whether a column is meant for people, so that a reader may pass over it."""
    return column.casefold() in _REMARKS


def check_distinct(columns: Sequence[str], where: str) -> None:
    """Refuse a heading that several columns have."""
    for name, count in Counter(columns).items():
        if count > 1:
            raise InputError(f"{where}: {count} columns are named {name!r}. Give each its own name.")
