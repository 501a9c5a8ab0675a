"""Columns that no reader uses. They may hold remarks, but nothing that could be meant for the fit."""

import re
from collections.abc import Iterable

from jaxfit.core.errors import InputError
from jaxfit.tables.cells import is_missing, is_number
from jaxfit.tables.table import Table, is_remark, plain

_YES_AND_NO = frozenset("yes no y n true false t f on off x ja nein wahr falsch oui non vrai faux".split())
_TICKS = frozenset("\N{CHECK MARK}\N{HEAVY CHECK MARK}\N{BALLOT X}\N{MULTIPLICATION SIGN}")
_SETTINGS = frozenset(
    """fix fixed free fit fitted estimate estimated optimize optimized optimise optimised vary constant const
    frozen exclude excluded ignore omit skip lin linear log log10 ln logarithmic normal laplace lognormal
    uniform loguniform integer""".split()
)
_PROSE = frozenset("description meaning label reference references ref source".split())
_UNITS = frozenset({"unit", "units"})
_CITATIONS = frozenset("citation pmid pubmed doi year".split())
_ROW_NUMBERS = frozenset("no nr num number index row".split())
# Such as 0.5 mM, [0.1, 10] and 0;1.5, but not the unit 1/s.
_BEGINS_WITH_NUMBER = re.compile(r"[\[(<>~=\N{PLUS-MINUS SIGN}+\- ]*+(?!1 ?/ ?[^\d])\.?\d")
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d\d")


def is_yes_or_no(cell: str) -> bool:
    return cell.casefold() in _YES_AND_NO or cell in _TICKS


def is_for_people(column: str) -> bool:
    """Say whether a heading announces remarks, descriptions, citations or units."""
    return is_remark(column) or plain(column) in _PROSE | _CITATIONS | _UNITS


def is_blank(cell: str) -> bool:
    """Say whether a cell is missing or a dash. This is not for measurements, where a dash may mean 0."""
    return is_missing(cell) or cell == "-"


def filled_cells(table: Table, column: str) -> list[tuple[int, str]]:
    """Return the row and the text of each cell that is not blank."""
    cells = ((row, cell.strip()) for row, cell in table.shown_cells(column))
    return [(row, cell) for row, cell in cells if not is_blank(cell)]


def refuse_values(table: Table, columns: Iterable[str], remedy: str = "") -> None:
    """Refuse the first of these unread columns that holds numbers, yes and no, or words such as `fixed`."""
    for column in columns:
        if not (cells := _suspect_cells(table, column)):
            continue
        row, cell = cells[0]
        if is_for_people(column):
            remedy = "If it is a remark, put a word beside it, or remove the column."
            if table.separator == "," and cell.isdigit():
                remedy = f"If a decimal comma has split a number, write a point. {remedy}"
            raise InputError(f"{table.place(row, column)}: {cell!r} would be ignored here. {remedy}")
        where = table.place(row)
        raise InputError(f"{where}: unknown column {column!r}, whose {cell!r} would be ignored. {remedy}")


def _suspect_cells(table: Table, column: str) -> list[tuple[int, str]]:
    """Return the row and the text of each cell that looks as if it were meant for the fit."""
    heading, cells = plain(column), filled_cells(table, column)
    if heading in _CITATIONS or (heading.rstrip(".") in _ROW_NUMBERS and _counts_up(cells)):
        return []
    if heading in _UNITS:
        return [(row, cell) for row, cell in cells if is_number(cell) and cell != "1"]
    if not is_for_people(column):
        return [(row, cell) for row, cell in cells if _may_be_setting(cell)]
    values = [(row, cell) for row, cell in cells if is_number(cell) or is_yes_or_no(cell)]
    if 2 * len(values) > len(cells):
        return values
    # Among sentences a number is one more remark, unless it may be the digits after a decimal comma.
    return [(row, cell) for row, cell in values if table.separator == "," and cell.isdigit()]


def _counts_up(cells: list[tuple[int, str]]) -> bool:
    """Say whether the cells are increasing whole numbers, as the numbers of rows are."""
    numbers = [int(cell) for _, cell in cells if cell.isdecimal() and len(cell) < 10]
    return len(numbers) == len(cells) and numbers == sorted(set(numbers))


def _may_be_setting(cell: str) -> bool:
    is_quantity = bool(_BEGINS_WITH_NUMBER.match(cell)) and not _DATE.match(cell)
    return is_quantity or is_number(cell) or is_yes_or_no(cell) or plain(cell) in _SETTINGS
