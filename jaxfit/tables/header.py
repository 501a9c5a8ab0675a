"""Find a text table's header and separator. Each is evidence for the other, so they are chosen together."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from jaxfit.core.errors import InputError
from jaxfit.tables.cells import is_missing, is_number, unguard
from jaxfit.tables.records import BLANKS, Quoted, Record, split_records
from jaxfit.tables.table import plain

SEPARATORS = ("\t", ";", ",", BLANKS)  # by precedence: a comma may be a decimal mark, and a blank padding
ROWS_SEARCHED = 200
_ROWS_COMPARED = 20
_DECLARATION = re.compile(r'"?sep=([^\w\r\n"])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)


class _Rank(NamedTuple):
    """How much a row looks like the header. Earlier fields weigh more."""

    known_and_fitting: bool
    known_as_whole_cell: bool  # split at blanks, any title may hold a known word
    fitting: bool
    several_columns: bool
    uncommented: bool
    precedence: int
    known_names: int
    names: int
    position: int


def find_header(text: str, expected: Collection[str], source: str) -> tuple[str, Record]:
    """The separator and the header."""
    declared = _DECLARATION.match(text)
    separators = (declared[1],) if declared else SEPARATORS
    known = set(map(plain, expected))
    candidates: list[tuple[_Rank, str, Record]] = []
    problem = None
    for index, separator in enumerate(separators):
        records, error = _first_records(text[declared.end() :] if declared else text, separator, source)
        problem = problem or error
        candidates += [(rank, separator, row) for rank, row in _ranked(records, known, separator, -index)]
    if candidates:
        return max(candidates, key=lambda candidate: candidate[0])[1:]
    if problem:
        raise problem
    raise _no_header(records, expected, source, "line")


def header_among(records: list[Record], expected: Collection[str], source: str) -> Record:
    """The header of rows that are split into cells already."""
    candidates = list(_ranked(records, set(map(plain, expected)), "", 0))
    if not candidates:
        raise _no_header(records, expected, source, "row")
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _no_header(records: list[Record], expected: Collection[str], source: str, row: str) -> InputError:
    if not records:
        return InputError(f"{source}: it is empty. It needs a header and at least one row.")
    example = f", such as {', '.join(list(expected)[:4])}" if expected else ""
    return InputError(
        f"{source}, {row} {records[0].line}: there is no header. "
        f"Put a {row} that names the columns above the values{example}."
    )


def column_name(cell: str) -> str:
    return unguard(cell).strip()


def _first_records(text: str, separator: str, source: str) -> tuple[list[Record], InputError | None]:
    """The rows and comments at the top. Quotes that do not match may only mean a wrong separator."""
    records: list[Record] = []
    rows = 0
    try:
        for record in split_records(text, separator, source):
            records.append(record)
            rows += not record.comment
            if rows == ROWS_SEARCHED:
                break
    except InputError as error:
        return records, error
    return records, None


def _ranked(
    records: list[Record], known: set[str], separator: str, precedence: int
) -> Iterator[tuple[_Rank, Record]]:
    rows = [record for record in records if not record.comment]
    passed = 0
    for record in records:
        passed += not record.comment
        below = rows[passed : passed + _ROWS_COMPARED]
        is_first = passed == (0 if record.comment else 1)
        cells, width = [cell for cell in record.cells if cell], record.width
        numbers = sum(map(is_number, cells))
        matches = len(known.intersection(plain(column_name(cell)) for cell in cells))
        if not record.comment and numbers > 1 and numbers + sum(map(is_missing, cells)) == len(cells):
            return  # the values have begun, and a header further down would drop them
        if numbers and matches <= (0 if is_first else numbers):
            continue
        if record.comment and not (below and any(map(is_number, below[0].cells))):
            continue
        if width == 1 and not matches and not (is_first and _is_one_name(cells[0])):
            continue
        if width > 1 and separator == "\t" and _tabs_only_pad(cells):
            continue
        # Among rows that may lack their empty cells at the end, it takes several known names to fit.
        least = 2 if matches > 1 and separator != BLANKS else width
        alike = sum(row.width <= width and len(row.cells) >= least for row in below)
        fitting = width > 1 and 2 * alike >= len(below) > 0
        rank = _Rank(
            known_and_fitting=matches > 0 and fitting,
            known_as_whole_cell=matches > 0 and separator != BLANKS and not fitting,
            fitting=fitting,
            several_columns=width > 1,
            uncommented=not record.comment,
            precedence=precedence,
            known_names=matches,
            names=len(cells) + (not record.cells[0]),  # row numbers have no name
            position=record.line if record.comment else -record.line,
        )
        yield rank, record


def _is_one_name(cell: str) -> bool:
    return isinstance(cell, Quoted) or not re.search(r"[\s,;]", cell)


def _tabs_only_pad(cells: list[str]) -> bool:
    return all(cell.endswith((",", ";")) and not isinstance(cell, Quoted) for cell in cells[:-1])
