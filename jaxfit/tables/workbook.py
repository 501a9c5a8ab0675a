"""The cells of an Excel workbook's sheets, as text. No formula is computed, and no macro is run."""

import contextlib
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from functools import cache, partial
from typing import Any, NamedTuple
from xml.parsers import expat

from jaxfit.core.errors import InputError
from jaxfit.tables import decode
from jaxfit.tables.records import unpadded

_ZIP, _OLD = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MOST_ROWS = 2**20  # as in Excel
_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_Range = tuple[int, int, int, int]  # the first row, the row after the last, and the same of the columns


class Number(str):
    """A cell that holds a number, whose decimal mark is therefore in no doubt."""

    __slots__ = ()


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
    return raw.startswith((_ZIP, _OLD))


def read_sheets(raw: bytes, path: str) -> list[Sheet]:
    def guarded(rows: Callable[[], Iterator[list[str]]]) -> Iterator[list[str]]:
        with _reading(path):
            cells = 0
            for number, row in enumerate(rows(), 1):
                cells += len(row)
                if number > _MOST_ROWS or cells > decode.MAX_CELLS:
                    raise decode.too_many_cells(path)
                yield row

    with _reading(path):
        sheets = _new_sheets(raw, path) if raw.startswith(_ZIP) else _old_sheets(raw)
    return [sheet._replace(rows=partial(guarded, sheet.rows)) for sheet in sheets]


@contextlib.contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the libraries meet a damaged file with errors of every kind
        raise InputError(
            f"{path}: this cannot be read as an Excel workbook ({str(error)[:100]}). It may be damaged, "
            "protected by a password, or of another format. Save the table as .xlsx or as CSV."
        ) from None


def _new_sheets(raw: bytes, path: str) -> list[Sheet]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        _check_archive(archive, path)
        # Programs that compute nothing store 0 for each formula, and ask Excel to recalculate.
        stale = "xl/workbook.xml" in archive.namelist() and _RECALCULATE.search(
            archive.read("xl/workbook.xml")
        )

    @cache
    def book(results: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=results, keep_links=False)

    def cells(name: str, results: bool) -> Iterator[tuple[Any, ...]]:
        sheet = book(results)[name]
        sheet.reset_dimensions()  # the stated size may be wrong, and would cut the table short
        return iter(sheet.iter_rows())

    def merged(name: str) -> Iterator[_Range]:
        # openpyxl lists merged cells only if it loads every cell, so they are looked up in the sheet's XML.
        with book(False)[name]._get_source() as source:
            for reference in _MERGED.findall(source.read()):
                left, top, right, bottom = openpyxl.utils.range_boundaries(reference.decode())
                yield top - 1, bottom, left - 1, right

    def rows(name: str) -> Iterator[list[str]]:
        return _with_merged_cells(unmerged_rows(name), merged(name))

    def unmerged_rows(name: str) -> Iterator[list[str]]:
        results, passed = None, 0
        for number, row in enumerate(cells(name, False)):
            texts = [_cell(cell.value, cell.data_type == "e") for cell in row]
            if formulas := [index for index, cell in enumerate(row) if cell.data_type == "f"]:
                results = results or cells(name, True)
                stored, passed = next(itertools.islice(results, number - passed, None)), number + 1
                for index in formulas:
                    value, kind = stored[index].value, stored[index].data_type
                    if (value is None and kind == "n") or (stale and value == 0):
                        cause = "the formula has no stored result. Recalculate in Excel, and save."
                        texts[index] = Unusable("=", cause)
                    else:
                        texts[index] = _cell(value, kind == "e")
            yield texts

    return [
        Sheet(one.title, one.sheet_state != "visible", partial(rows, one.title))
        for one in book(False).worksheets
    ]


def _with_merged_cells(rows: Iterable[list[str]], ranges: Iterable[_Range]) -> Iterator[list[str]]:
    """Only the top cell of a merged range holds its value. Those below it must not pass for empty ones."""
    covered = Unusable("", "this cell is merged with the one above. Unmerge them, and fill in each row.")
    waiting, current = sorted(ranges, reverse=True), list[_Range]()
    for number, row in enumerate(rows):
        current = [merged for merged in current if number < merged[1]]
        for _, _, column, _ in current if any(row) else ():
            row.extend([""] * (column + 1 - len(row)))
            row[column] = row[column] or covered
        while waiting and waiting[-1][0] <= number:
            merged = waiting.pop()
            current += [merged] if any(row[merged[2] : merged[2] + 1]) else []
        yield row


def _check_archive(archive: zipfile.ZipFile, path: str) -> None:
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


def _old_sheets(raw: bytes) -> list[Sheet]:
    import xlrd

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return _cell(xlrd.error_text_from_code[cell.value], True)
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _cell(timedelta(cell.value), False)
        return _cell(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value, False)

    def rows(sheet: Any) -> Iterator[list[str]]:
        cells = ([text(cell) for cell in row] for row in sheet.get_rows())
        return _with_merged_cells(cells, sheet.merged_cells)

    book = xlrd.open_workbook(
        file_contents=raw, logfile=io.StringIO(), ragged_rows=True, formatting_info=True
    )
    return [Sheet(one.name, one.visibility != 0, partial(rows, one)) for one in book.sheets()]


def _cell(value: object, is_error: bool) -> str:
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
