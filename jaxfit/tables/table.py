"""A user's table, wherever it came from. Cells are converted on request, so errors can name their place."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxfit.core.errors import InputError, unknown

_REMARKS = frozenset({"comment", "comments", "note", "notes", "remark", "remarks"})


class Table(ABC):
    """Named columns of equal length. Rows are counted from 0, below the header."""

    source: str
    columns: tuple[str, ...]

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def numbers(self, column: str) -> np.ndarray:
        """The column as float64, with NaN where a value is missing."""

    @abstractmethod
    def texts(self, column: str) -> list[str]:
        """The column as text, with "" where a value is missing."""

    def place(self, row: int, column: str | None = None) -> str:
        """Where the user finds a row or a cell, to begin a message with."""
        where = f"{self.source}, {self._row_name(row)}"
        return where if column is None else f"{where}, column {column!r}"

    def find(self, name: str) -> str | None:
        """The column of that name, or else the only one that differs from it in letter case alone."""
        if name in self.columns:
            return name
        matches = [column for column in self.columns if column.casefold() == name.casefold()]
        return matches[0] if len(matches) == 1 else None

    def _row_name(self, row: int) -> str:
        return f"row {row}"

    def _require(self, name: str) -> str:
        column = self.find(name)
        if column is None:
            raise unknown("column", name, self.columns, self.source)
        return column


def is_remark(column: str) -> bool:
    """Whether the column is meant for people, so that a reader may pass over it."""
    return column.casefold() in _REMARKS


def check_distinct(columns: Sequence[str], where: str) -> None:
    for name, count in Counter(columns).items():
        if count > 1:
            raise InputError(f"{where}: {count} columns are named {name!r}. Give each its own name.")
