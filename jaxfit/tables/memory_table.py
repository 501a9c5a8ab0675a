"""A table of arrays or lists that the user already holds."""

import math
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from jaxfit.core.errors import InputError, refuse_traced
from jaxfit.tables.cells import decimal_marks, not_a_number, parse_numbers
from jaxfit.tables.table import Table, check_distinct


class MemoryTable(Table):
    """Columns that are copied from arrays or lists. A column may hold a whole array in each row."""

    def __init__(self, columns: Iterable[tuple[object, Any]], source: str) -> None:
        named_values = [(str(name).strip(), values) for name, values in columns]
        super().__init__(source, (name for name, _ in named_values))
        if not named_values:
            raise InputError(f"{source}: there are no columns.")
        check_distinct(self.columns, source)
        self._arrays = {
            name: _as_array(values, f"{source}, column {name!r}") for name, values in named_values
        }
        for name, array in self._arrays.items():
            if len(array) != len(self):
                raise InputError(
                    f"{source}: column {name!r} has length {len(array)}, but column {self.columns[0]!r} has "
                    f"{len(self)}. Make them equally long, with NaN for missing values."
                )
        if len(self) == 0:
            raise InputError(f"{source}: there are no rows.")

    def __len__(self) -> int:
        return len(self._arrays[self.columns[0]])

    def _marks(self, name: str) -> set[str]:
        return decimal_marks(self.texts(name)) or {"."}

    def _parse(self, name: str, limits: bool) -> tuple[np.ndarray, np.ndarray]:
        array = self._arrays[name]
        if array.dtype.kind in "fiu":
            return array.astype(np.float64), np.zeros(array.shape, bool)
        if array.dtype.kind in "mM":
            raise InputError(
                f"{self.source}, column {name!r}: dates and durations are not numbers. "
                "Convert them to the model's unit of time."
            )

        def place(index: int) -> str:
            return self.place(index // (array.size // len(array)), name)

        cells = [_scalar(cell) for cell in array.flat]
        texts = [cell if isinstance(cell, str) else "" for cell in cells]
        values, below = parse_numbers(texts, place, lambda: {"."}, limits)
        for index, cell in enumerate(cells):
            if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
                values[index] = float(cell)
            elif not (cell is None or isinstance(cell, str)):
                raise InputError(f"{place(index)}: {not_a_number(cell)}")
        return values.reshape(array.shape), below.reshape(array.shape)

    def texts(self, column: str) -> list[str]:
        name = self._require(column)
        array, where = self._arrays[name], f"{self.source}, column {name!r}"
        if array.ndim != 1:
            raise InputError(f"{where}: expected one label a row, not shape {array.shape}.")
        return [_text(_scalar(cell)) for cell in array]

    def shown_cells(self, column: str) -> Iterable[tuple[int, str]]:
        array = self._arrays[self._require(column)]
        cells = np.ndenumerate(array.astype(str if array.dtype.kind == "M" else object))
        return ((index[0], _text(_scalar(cell))) for index, cell in cells)


def _as_array(values: Any, where: str) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    try:
        # Left to itself, NumPy would turn the numbers in a mixed list into text.
        array = np.array(values, dtype=object) if isinstance(values, list | tuple) else np.asarray(values)
    except ValueError:
        raise InputError(f"{where}: the rows differ in shape. Fill them up with NaN.") from None
    if array.ndim == 0:
        raise InputError(f"{where}: expected a list or an array with one value a row, not {values!r}.")
    return array.copy()


def _scalar(cell: Any) -> object:
    """Return a cell as a Python value, and None for each library's missing value."""
    if type(cell).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return None
    if getattr(cell, "shape", None) == ():
        refuse_traced(cell, "a cell of a table")
        cell = cell.item()
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return None if isinstance(cell, float) and math.isnan(cell) else cell


def _text(cell: object) -> str:
    if cell is None:
        return ""
    # One missing value turns a column of whole numbers into floats, and must not change their labels.
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
