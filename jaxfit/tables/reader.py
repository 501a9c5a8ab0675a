"""Finds the column for each purpose in a table, and reads the table row by row.

Users' tables of parameters, observables and conditions, and all of PEtab's, follow these rules:

- A *role* is what a column is for, such as "lower". It may go by several headings, such as "min" and "lb".
- In a heading, and in a word of a choice, letter case, blanks, hyphens and underscores do not matter.
- Two columns for one role are refused, unless the role is *ranked*: its headings have an order of preference.
- A column without a role is refused if it looks misspelt, or if it holds what may be meant for the fit.
"""

import contextlib
import difflib
import math
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from jaxfit.core.errors import InputError, unknown
from jaxfit.tables.read import read_table
from jaxfit.tables.table import Table, is_remark, plain
from jaxfit.tables.unread import is_blank, refuse_values

Headings = Mapping[str, Sequence[str]]  # for each role
FLAGS = {
    **dict.fromkeys(("1", "true", "yes", "y", "1.0", "1,0"), True),
    **dict.fromkeys(("0", "false", "no", "n", "0.0", "0,0"), False),
}
_Meaning = TypeVar("_Meaning")


class TableReader:
    """A table whose columns are read by their roles. Iterating gives each `TableRow`.

    Args:
        table: The table.
        headings: The headings of each role. The first role is the one that names the rows.
        required: The roles that the table must have.
        ranked: The roles that take the first of their headings that the table has, and leave the others.

    Attributes:
        roles: All roles, whether or not the table has them.
        key: The role that names the rows.
        columns: The column of each role that the table has.
        others: The columns without a role. They can be read by their own headings.
        column_of: The column for each role, and for the heading of each of the `others`.
    """

    def __init__(
        self, table: Table, headings: Headings, required: Iterable[str], ranked: Container[str] = ()
    ) -> None:
        self.table, self.roles, self.key = table, list(headings), next(iter(headings))
        self.columns: dict[str, str] = {}
        for role, spellings in headings.items():
            groups = [[heading] for heading in spellings] if role in ranked else [spellings]
            if column := next(filter(None, map(table.find_one, groups)), None):
                self.columns[role] = column
        self.others = [column for column in table.columns if column not in self.columns.values()]
        for role in required:
            if role not in self.columns:
                close = difflib.get_close_matches(role, self.others, n=1)
                hint = f". Is it {close[0]!r}?" if close else f" among {', '.join(table.columns[:12])}"
                raise InputError(f"{table.source}: there is no column {role!r}{hint}")
        self.column_of = {column: column for column in self.others} | self.columns
        self._texts: dict[str, list[str]] = {}
        self._numbers: dict[str, list[float]] = {}

    def __iter__(self) -> Iterator["TableRow"]:
        return (TableRow(self, index) for index in range(len(self.table)))

    @property
    def headings(self) -> list[str]:
        """For each column in the table's order, its role, or else its own heading."""
        roles = {column: role for role, column in self.columns.items()}
        return [roles.get(column, column) for column in self.table.columns]

    def texts(self, role: str) -> list[str]:
        """Return the cells of a column, without their padding. An absent column has empty ones."""
        if role not in self._texts:
            column = self.column_of.get(role)
            self._texts[role] = self._tidied(self.table.texts(column)) if column else [""] * len(self.table)
        return self._texts[role]

    def numbers(self, role: str) -> list[float]:
        """Return the numbers of a column that the table has, with NaN for the missing ones."""
        if role not in self._numbers:
            self._numbers[role] = self.table.numbers(self.columns[role]).tolist()
        return self._numbers[role]

    def refuse_misspelt(self, columns: Iterable[str], headings: Iterable[str], similarity: float) -> None:
        """Refuse a column such as "lowr" or "lower (1/s)", which resembles one of the headings."""
        spellings = {plain(heading): heading for heading in headings}
        for column in columns:
            stem = plain(column.replace("[", "(").partition("(")[0])
            close = difflib.get_close_matches(stem, spellings, n=1, cutoff=similarity)
            if close and stem != "unit" and not is_remark(column):  # "unit" resembles "init"
                hint = f"Did you mean {spellings[close[0]]!r}?"
                raise InputError(f"{self.table.source}: unknown column {column!r}. {hint}")

    def is_no_choice(self, cell: str) -> bool:
        """Say whether a cell in a column of choices leaves the choice to its default."""
        return is_blank(cell)

    def _tidied(self, cells: list[str]) -> list[str]:
        return list(map(str.strip, cells))


class UserTable(TableReader):
    """A table of jaxfit's own, with a row for each name. Its first role is "name".

    Attributes:
        unread: The columns that have none of the headings, such as units.
    """

    def __init__(self, source: Any, headings: Headings) -> None:
        spellings = [heading for role in headings for heading in headings[role]]
        # Beside the column that names the rows, another may hold a longer name for people.
        super().__init__(read_table(source, spellings), headings, required=["name"], ranked=["name"])
        self.unread = [column for column in self.others if plain(column) not in map(plain, spellings)]
        self.refuse_misspelt(self.unread, spellings, similarity=0.75)

    def refuse_unread_values(self) -> None:
        remedy = f"Remove the column, or give it one of the headings {', '.join(self.roles)}."
        refuse_values(self.table, self.unread, remedy)


@dataclass(slots=True)
class TableRow:
    """One row of a table. Its methods take the role of a column, and treat an absent column as empty."""

    reader: TableReader
    index: int

    def place(self, role: str = "") -> str:
        """Say where the user finds the row or its cell, to begin a message with."""
        return self.reader.table.place(self.index, self.reader.column_of.get(role))

    @contextlib.contextmanager
    def naming_place(self, role: str = "") -> Iterator[None]:
        """Begin the message of any `InputError` within with the place of the row or its cell."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.place(role)}: {error}") from None

    def text(self, role: str) -> str:
        return self.reader.texts(role)[self.index]

    def required_text(self, role: str) -> str:
        if not (text := self.text(role)):
            raise InputError(f"{self.place(role)}: it is empty")
        return text

    def number(self, role: str) -> float:
        """Return the cell's number, or NaN if it is missing."""
        return self.reader.numbers(role)[self.index] if role in self.reader.columns else math.nan

    def number_or_text(self, role: str, text: str) -> float | str:
        """Convert the cell's `text`, or a part of it, as `Table.number_or_text` does."""
        column = self.reader.column_of.get(role)
        return self.reader.table.number_or_text(text, self.index, column) if column else math.nan

    def choice(self, role: str, meanings: Mapping[str, _Meaning]) -> _Meaning | None:
        """Return the meaning of the cell's word, or None if the cell makes no choice."""
        if self.reader.is_no_choice(text := self.text(role)):
            return None
        for word, meaning in meanings.items():
            if plain(word) == plain(text) and not text.startswith("-"):  # -1 is not 1
                return meaning
        raise unknown("entry", text, meanings, self.place(role))


def rows_by_name(readers: Iterable[TableReader], kind: str) -> dict[str, TableRow]:
    """Return the rows of some tables by their names, which must differ. `kind` says what a row describes."""
    rows: dict[str, TableRow] = {}
    for reader in readers:
        for row in reader:
            if not (name := row.text(reader.key)):
                raise InputError(f"{row.place(reader.key)}: the {kind}'s name is missing")
            if name in rows:
                raise InputError(
                    f"{row.place()}: the {kind} {name!r} has a row already ({rows[name].place()})"
                )
            rows[name] = row
    return rows
