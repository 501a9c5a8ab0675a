"""A table in PEtab's style: its roles are the standard's headings, and its cells may hold formulas."""

import math
import re
from collections.abc import Container, Sequence
from typing import Any

from jaxfit.core.errors import InputError
from jaxfit.formulas.parse import parse
from jaxfit.formulas.tree import Formula, number, symbol
from jaxfit.tables.read import read_table
from jaxfit.tables.reader import Headings, TableReader, TableRow
from jaxfit.tables.unread import filled_cells, refuse_values

# Columns of labels change no number: those of the standard, and others whose headings suggest it.
_LABELS = ("parameterName", "observableName", "datasetId", "replicateId")
_LABEL = re.compile(r".*(?:[a-z]Id|[a-z]Name)|(?i:(?:.*[ _])?(?:id|name)|replicate|dataset)")
_STANDARD_LIST = re.compile(r"(?:[-+.\w]| *; *)*+", re.ASCII)


class PetabTable(TableReader):
    """One of PEtab's tables, or a user's table of conditions.

    Args:
        source: What `read_table` takes.
        required: The headings that it must have. The first names the rows.
        optional: The headings that it may have.
        ranked: For a role with several headings, all of them in the order of preference.
    """

    def __init__(
        self,
        source: Any,
        required: Sequence[str],
        optional: Sequence[str] = (),
        ranked: Headings | None = None,
    ) -> None:
        headings = {role: (ranked or {}).get(role, [role]) for role in (*required, *optional)}
        super().__init__(read_table(source, headings, may_be_empty=True), headings, required, ranked or ())

    def refuse_misspelt_headings(self) -> None:
        """Refuse a column that closely resembles an absent one. The standard allows any other."""
        absent = [role for role in self.roles if role not in (*self.columns, *_LABELS)]
        self.refuse_misspelt(self.others, absent, similarity=0.9)

    def refuse_unread_values(self, harmless: Container[str] = ()) -> None:
        """Refuse values in further columns: what other tools read there must not be lost in silence."""
        unread = [column for column in self.others if column not in harmless and not _LABEL.fullmatch(column)]
        refuse_values(self.table, unread, "It is no part of this PEtab table. Remove the column.")

    def refuse_filled(self, column: str, remedy: str) -> None:
        """Refuse any cell in a column that is known to matter, and is not read."""
        if cells := filled_cells(self.table, column):
            row, cell = cells[0]
            where = self.table.place(row, column)
            raise InputError(f"{where}: {cell!r} would be ignored, as this column is not read. {remedy}")

    def is_no_choice(self, cell: str) -> bool:
        """Accept only NA, which is how R writes an empty cell.

        The standard's defaults are no safe reading of other words: `none` or `?` as the type of a prior
        would turn that prior's arguments into the limits of a uniform one.
        """
        return cell in ("", "NA")

    def _tidied(self, cells: list[str]) -> list[str]:
        """Empty the cells that say nan, as pandas writes it. Other words for a missing value may be ids."""
        return ["" if text.lower() == "nan" else text for text in map(str.strip, cells)]


def read_list(row: TableRow, role: str) -> list[float | str]:
    """Return the numbers and names of a list with semicolons."""
    text = row.text(role)
    entries = [row.number_or_text(role, entry.strip()) for entry in text.split(";")]
    if not any(isinstance(entry, float) and math.isnan(entry) for entry in entries):
        return entries
    if len(entries) > 1:
        raise InputError(f"{row.place(role)}: an entry of {text!r} is missing")
    return []


def read_formula(row: TableRow, role: str, known: Container[str] = ()) -> Formula | None:
    """Return None for an empty cell. A `known` name is that name, even if it is spelt Inf or NA."""
    if (text := row.text(role)) in known and text != "time":
        return symbol(text)
    cell = row.number_or_text(role, text)
    if isinstance(cell, float):
        return None if math.isnan(cell) else number(cell)
    return parse(cell, row.place(role), known)


def required_formula(row: TableRow, role: str, known: Container[str]) -> Formula:
    if (formula := read_formula(row, role, known)) is None:
        raise InputError(f"{row.place(role)}: it is empty")
    return formula


def cell_to_write(row: TableRow, role: str) -> str:
    """Return a cell for export. Other tools match rows by their text, so only unusual numbers are respelt."""
    holds_numbers = role in row.reader.columns and role.endswith(("Bound", "Parameters"))
    if holds_numbers and not _STANDARD_LIST.fullmatch(row.text(role)):
        return ";".join(map(str, read_list(row, role)))
    return row.text(role)
