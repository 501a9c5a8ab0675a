"""Read a table from a file, a DataFrame, a mapping or a structured array."""

import os
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxfit.core.errors import InputError
from jaxfit.tables.decode import read_text
from jaxfit.tables.memory_table import MemoryTable
from jaxfit.tables.table import Table
from jaxfit.tables.text_table import TextTable


def read_table(source: Any, expected: Collection[str] = (), *, may_be_empty: bool = False) -> Table:
    """`expected` holds names that columns may have, in any letter case, to tell the header from titles."""
    if isinstance(source, str | os.PathLike):
        path = os.fsdecode(source)
        return TextTable(read_text(path), path, expected, may_be_empty)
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


def _frame_columns(frame: Any) -> list[tuple[object, Any]]:
    index = [
        (name, frame.index.get_level_values(level))
        for level, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]
    return [*index, *frame.items()]
