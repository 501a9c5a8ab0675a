"""Read a table from a file, a DataFrame, a mapping or a structured array."""

import os
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxfit.core.errors import InputError
from jaxfit.tables.decode import as_text, locate, read_bytes
from jaxfit.tables.memory_table import MemoryTable
from jaxfit.tables.sheet_table import read_workbook
from jaxfit.tables.table import Table
from jaxfit.tables.text_table import TextTable
from jaxfit.tables.workbook import is_workbook

_WITH_SHEET = re.compile(r"(.+\.xls[xm]?)[:#](.+)", re.IGNORECASE)


def read_table(source: Any, expected: Collection[str] = (), *, may_be_empty: bool = False) -> Table:
    """`expected` holds names that columns may have, in any letter case, to tell the header from titles."""
    if isinstance(source, str | os.PathLike):
        return file_table(*read_file(os.fsdecode(source)), expected, may_be_empty)
    if isinstance(source, Mapping):
        return MemoryTable(source.items(), "the data")
    if isinstance(source, np.ndarray) and source.dtype.names:
        records = np.atleast_1d(source)
        return MemoryTable(((name, records[name]) for name in source.dtype.names), "the array")
    # Recognised by its attributes, because importing pandas is slow.
    if all(hasattr(source, attribute) for attribute in ("columns", "index", "items")):
        return MemoryTable(_frame_columns(source), "the DataFrame")
    raise InputError(
        "a table must be a file name, a DataFrame, a mapping from column names to arrays, or a structured "
        f"array, not {type(source).__name__}. Name the columns, as in {{'time': times, 'prey': counts}}."
    )


def read_file(name: str) -> tuple[bytes, str, str | None]:
    """The content and the path of a file, and the sheet that `book.xlsx:Sheet` or `book.xlsx#Sheet` names."""
    match = None if os.path.exists(locate(name)) else _WITH_SHEET.fullmatch(name)
    path, sheet = match.groups() if match else (name, None)
    return read_bytes(locate(path)), path, sheet


def file_table(
    raw: bytes, path: str, sheet: str | None, expected: Collection[str], may_be_empty: bool = False
) -> Table:
    if is_workbook(raw):
        return read_workbook(raw, path, sheet, expected, may_be_empty)
    if sheet is not None:
        raise InputError(f"{path}: this is not an Excel workbook, so it has no sheet {sheet!r}.")
    return TextTable(as_text(raw, path), path, expected, may_be_empty)


def _frame_columns(frame: Any) -> list[tuple[object, Any]]:
    index = [
        (name, frame.index.get_level_values(level))
        for level, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]
    return [*index, *frame.items()]
