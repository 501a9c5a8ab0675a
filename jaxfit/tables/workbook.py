"""A table from a sheet of an Excel workbook. No formula is computed, and no macro is run."""

import contextlib
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator
from datetime import timedelta
from functools import cache, partial
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np

from jaxfit.core.errors import InputError, unknown
from jaxfit.tables import decode
from jaxfit.tables.header import ROWS_SEARCHED, header_among
from jaxfit.tables.records import Number, Record, unpadded
from jaxfit.tables.row_table import RowTable
from jaxfit.tables.table import plain

_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how such files begin
_MAX_ROWS = 2**20  # as in Excel
_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_Range = tuple[int, int, int]  # of merged cells: the top row, the row below the last, and the left column
_COMMENT = re.compile(r"#+(?:\s+|\Z)")


class Unusable(str):
    """A cell that is neither a number nor text. It is an error to read its column."""

    cause: str

    def __new__(cls, shown: str, cause: str = "") -> "Unusable":
        cell = super().__new__(cls, shown)
        cell.cause = cause
        return cell


class Sheet(NamedTuple):
    name: str
    hidden: bool
    rows: Callable[[], Iterator[list[str]]]  # from the first row and column, with the empty ones


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_XLSX, _XLS))


def read_workbook(raw: bytes, path: str, name: str | None, expected: Collection[str]) -> "SheetTable":
    """Read the sheet of that name. Without a name, read the only sheet that can hold the table."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which it passes over
            sheets = _xlsx_sheets(raw, path) if raw.startswith(_XLSX) else _xls_sheets(raw)
            sheet = _only_sheet(sheets, path, expected) if name is None else _named_sheet(sheets, path, name)
            records = list(_records(sheet, path))
    except InputError:
        raise
    except Exception as error:  # the libraries meet a damaged file with errors of every kind
        raise InputError(
            f"{path}: this cannot be read as an Excel workbook ({str(error)[:100]}). It may be damaged, "
            "protected by a password, or of another format. Save the table as .xlsx or as CSV."
        ) from None
    return SheetTable(records, f"{path}, sheet {sheet.name!r}", expected)


def _named_sheet(sheets: list[Sheet], path: str, name: str) -> Sheet:
    for sheet in sheets:
        if sheet.name.casefold() == name.casefold():  # Excel keeps no two that differ only in case
            return sheet
    raise unknown("sheet", name, (sheet.name for sheet in sheets), path)


def _only_sheet(sheets: list[Sheet], path: str, expected: Collection[str]) -> Sheet:
    """Return the only sheet that is visible and not empty, or else the only one with an expected heading."""
    known, filled, with_heading = set(map(plain, expected)), [], []
    for sheet in sheets:
        if not sheet.hidden and (top := list(itertools.islice(_records(sheet, path), ROWS_SEARCHED))):
            filled.append(sheet)
            if any(plain(cell) in known for record in top for cell in record.cells):
                with_heading.append(sheet)
    if not filled:
        raise InputError(f"{path}: the workbook is empty. It needs a header and at least one row.")
    first, *others = with_heading or filled
    if others:
        names = ", ".join(repr(sheet.name) for sheet in (first, *others[:11]))
        raise InputError(
            f"{path}: any of the sheets {names} could be meant. Choose one, as in '{path}:{first.name}'."
        )
    return first


def _records(sheet: Sheet, path: str) -> Iterator[Record]:
    """Yield every row and comment that is not empty."""
    cell_count = 0
    for line, cells in enumerate(sheet.rows(), 1):
        cell_count += len(cells)
        if line > _MAX_ROWS or cell_count > decode.MAX_CELLS:
            raise decode.too_many_cells(path)
        if cells and (comment := _COMMENT.match(cells[0])):
            yield Record(line, [cells[0][comment.end() :], *cells[1:]], cells[0])
        elif any(cells):
            yield Record(line, cells, "")


def _xlsx_sheets(raw: bytes, path: str) -> list[Sheet]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        _check_archive(archive, path)
        # Programs that compute nothing store 0 for each formula, and ask Excel to recalculate.
        index_part = "xl/workbook.xml"
        is_stale = index_part in archive.namelist() and _RECALCULATE.search(archive.read(index_part))

    # openpyxl gives either the formulas or their stored results. The second reading is made only if needed.
    @cache
    def book(results: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=results, keep_links=False)

    def cells(name: str, results: bool) -> Iterator[tuple[Any, ...]]:
        sheet = book(results)[name]
        sheet.reset_dimensions()  # the stated size may be wrong, and would cut the table short
        return iter(sheet.iter_rows())

    def merged_ranges(name: str) -> Iterator[_Range]:
        # openpyxl lists merged cells only if it loads every cell, so they are looked up in the sheet's XML.
        with book(False)[name]._get_source() as source:  # noqa: SLF001
            for reference in _MERGED.findall(source.read()):
                left, top, _, bottom = openpyxl.utils.range_boundaries(reference.decode())
                yield top - 1, bottom, left - 1

    def rows(name: str) -> Iterator[list[str]]:
        return _with_merged_cells(unmerged_rows(name), merged_ranges(name))

    def unmerged_rows(name: str) -> Iterator[list[str]]:
        results, results_read = None, 0
        for number, row in enumerate(cells(name, False)):
            texts = [_cell(cell.value, cell.data_type == "e") for cell in row]
            if formulas := [index for index, cell in enumerate(row) if cell.data_type == "f"]:
                results = results or cells(name, True)
                stored = next(itertools.islice(results, number - results_read, None))  # skips to this row
                results_read = number + 1
                for index in formulas:
                    value, kind = stored[index].value, stored[index].data_type
                    if (value is None and kind == "n") or (is_stale and value == 0):
                        cause = "the formula has no stored result. Recalculate in Excel, and save."
                        texts[index] = Unusable("=", cause)
                    else:
                        texts[index] = _cell(value, kind == "e")
            yield texts

    tabs = book(False).worksheets
    return [Sheet(tab.title, tab.sheet_state != "visible", partial(rows, tab.title)) for tab in tabs]


def _with_merged_cells(rows: Iterable[list[str]], ranges: Iterable[_Range]) -> Iterator[list[str]]:
    """Mark the cells below the top of a merged range, which holds its value, so that none looks empty."""
    covered = Unusable("", "this cell is merged with the one above. Unmerge them, and fill in each row.")
    waiting = sorted(ranges, reverse=True)
    ends: dict[int, int] = {}  # for each column with a merged value, the row below its range
    for number, row in enumerate(rows):
        ends = {column: end for column, end in ends.items() if number < end}
        if any(row):
            for column in ends:
                row.extend([""] * (column + 1 - len(row)))
                row[column] = row[column] or covered
        while waiting and waiting[-1][0] <= number:
            _, end, column = waiting.pop()
            if column < len(row) and row[column]:
                ends[column] = end
        yield row


def _check_archive(archive: zipfile.ZipFile, path: str) -> None:
    """Refuse an archive that would unpack to too much, or whose XML could declare entities."""
    # zipfile hands over no more of a part than its stated size.
    if sum(part.file_size for part in archive.infolist()) > decode.MAX_BYTES:
        raise InputError(
            f"{path}: unpacked, a workbook may have at most {decode.MAX_BYTES // 2**20} MB. Keep only the "
            "rows to fit."
        )

    def refuse(*_: object) -> None:
        raise InputError(
            f"{path}: the workbook declares an XML document type, which is not read. Save it anew."
        )

    def stop(*_: object) -> None:
        raise expat.ExpatError  # entities can only be declared before the first element

    for part in archive.infolist():
        if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("it is compressed in a way that Excel does not use")
        parser = expat.ParserCreate()
        parser.StartDoctypeDeclHandler, parser.StartElementHandler = refuse, stop
        with archive.open(part) as file:
            # In pieces, because only those bound the memory that a part of a false size takes.
            while file.read(2**20):
                pass
            file.seek(0)
            with contextlib.suppress(expat.ExpatError):
                parser.ParseFile(file)


def _xls_sheets(raw: bytes) -> list[Sheet]:
    import xlrd

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return _cell(xlrd.error_text_from_code[cell.value], True)
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _cell(timedelta(cell.value), False)
        return _cell(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value, False)

    def rows(sheet: Any) -> Iterator[list[str]]:
        cells = ([text(cell) for cell in row] for row in sheet.get_rows())
        return _with_merged_cells(cells, [(top, end, left) for top, end, left, _ in sheet.merged_cells])

    book = xlrd.open_workbook(
        file_contents=raw, logfile=io.StringIO(), ragged_rows=True, formatting_info=True
    )
    return [Sheet(sheet.name, sheet.visibility != 0, partial(rows, sheet)) for sheet in book.sheets()]


def _cell(value: object, is_error: bool) -> str:
    """Return a cell as text, whose class says whether it was a `Number` or is `Unusable`."""
    if value is None:
        return ""
    if is_error and value != "#N/A":
        return Unusable(str(value), f"the cell holds the error {value}. Mend it, or leave it empty.")
    if isinstance(value, str | bool):
        return unpadded(str(value))
    if isinstance(value, int | float):
        return Number(repr(value).removesuffix(".0"))
    return Unusable(
        str(value),
        "the cell holds a date or a time of day, which Excel may have made of a number or a name. Give it "
        "the format of a number or of text, and enter it again.",
    )


class SheetTable(RowTable):
    """The rows below the header of a sheet. Messages name a cell as Excel does."""

    def __init__(self, records: list[Record], source: str, expected: Collection[str]) -> None:
        width = max((record.width for record in records), default=0)
        if width * len(records) > decode.MAX_CELLS:
            raise decode.too_many_cells(source)
        for record in records:
            record.cells.extend([""] * (width - len(record.cells)))
        header = header_among(records[:ROWS_SEARCHED], expected, source)
        body = [record for record in records if record.line > header.line]
        super().__init__(source, header, [record for record in body if not record.comment], expected)
        self._refuse_hidden_rows([record for record in body if record.comment], width)
        self._check_unnamed(range(header.width, width))

    def place(self, row: int, column: str | None = None) -> str:
        name = column and self.find(column)
        if not name:
            return super().place(row, column)
        cell = f"{self._column_label(self._indices[name][0])}{self._rows[row].line}"
        return f"{self.source}, cell {cell} (column {name!r})"

    def texts(self, column: str) -> list[str]:
        return list(map(str, self._usable(column)))

    def number_or_text(self, text: str, row: int, column: str) -> float | str:
        cell = self._rows[row].cells[self._indices[self._require(column)][0]]
        if isinstance(cell, Number) and text == cell:
            return float(cell)
        return super().number_or_text(text, row, column)

    def _usable(self, column: str) -> list[str]:
        cells = self._cells(column)
        for row, cell in enumerate(cells):
            if isinstance(cell, Unusable):
                raise InputError(f"{self.place(row, column)}: {cell.cause}")
        return cells

    def _parse(self, name: str, limits: bool) -> tuple[np.ndarray, np.ndarray]:
        cells = self._usable(name)
        texts = ["" if isinstance(cell, Number) else cell for cell in cells]
        values, below = self._parse_texts(texts, name, limits)
        rows = [row for row, cell in enumerate(cells) if isinstance(cell, Number)]
        values[rows] = [float(cells[row]) for row in rows]
        return values, below

    def _column_label(self, index: int) -> str:
        """Return Excel's letters for a column: A to Z, then AA and so on."""
        return (self._column_label(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)
