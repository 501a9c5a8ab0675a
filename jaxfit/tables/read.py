"""Reads a table from a file, a DataFrame, a mapping or a structured array."""

import os
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxfit.core.errors import InputError
from jaxfit.tables.decode import as_text, locate, read_bytes
from jaxfit.tables.memory_table import MemoryTable
from jaxfit.tables.row_table import RowTable
from jaxfit.tables.table import Table
from jaxfit.tables.text_table import TextTable
from jaxfit.tables.workbook import is_workbook, read_workbook

_WITH_SHEET = re.compile(r"(.+\.xls[xm]?)[:#](.+)", re.IGNORECASE)


def read_table(source: Any, expected: Collection[str] = (), *, may_be_empty: bool = False) -> Table:
    """Read a table from any of the sources that users may give.

    Args:
        source: A file's name, a DataFrame, a mapping of columns, a structured array, or a `Table`.
        expected: Headings that it may have, in any letter case. They tell a file's header from its titles.
        may_be_empty: Whether a file may have a header and no rows.
    """
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        return file_table(*read_file(os.fsdecode(source)), expected, may_be_empty)
    if isinstance(source, Mapping):
        return MemoryTable(source.items(), "the data")
    if isinstance(source, np.ndarray) and source.dtype.names:
        return MemoryTable(((name, np.atleast_1d(source)[name]) for name in source.dtype.names), "the array")
    # Recognised by its attributes, because importing pandas is slow.
    if all(hasattr(source, attribute) for attribute in ("columns", "index", "items")):
        return MemoryTable(_frame_columns(source), "the DataFrame")
    raise InputError(
        "a table must be a file name, a DataFrame, a mapping from column names to arrays, or a structured "
        f"array, not {type(source).__name__}. Name the columns, as in {{'time': times, 'prey': counts}}."
    )


def read_file(name: str) -> tuple[bytes, str, str | None]:
    """Return a file's content, its path, and the sheet that `book.xlsx:Sheet` or `book.xlsx#Sheet` names."""
    match = None if os.path.exists(locate(name)) else _WITH_SHEET.fullmatch(name)
    path, sheet = match.groups() if match else (name, None)
    return read_bytes(locate(path)), path, sheet


def file_table(
    raw: bytes, path: str, sheet: str | None, expected: Collection[str], may_be_empty: bool = False
) -> Table:
    """Make a table of what `read_file` has returned. The other arguments are those of `read_table`."""
    if is_workbook(raw):
        table: RowTable = read_workbook(raw, path, sheet, expected)
    elif sheet is None:
        table = TextTable(as_text(raw, path), path, expected)
    else:
        raise InputError(f"{path}: this is not an Excel workbook, so it has no sheet {sheet!r}.")
    if len(table) == 0 and not may_be_empty:
        raise InputError(f"{table.header_place}: there are no rows below the header. Add the values.")
    return table


def _frame_columns(frame: Any) -> list[tuple[object, Any]]:
    """Return the columns of a DataFrame, after the levels of its index that have names."""
    index = [
        (name, frame.index.get_level_values(level))
        for level, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]
    return [*index, *frame.items()]
