"""Finds a table's header and separator. Each is evidence for the other, so they are chosen together."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from jaxfit.core.errors import InputError
from jaxfit.tables.cells import is_missing, is_number, unguard
from jaxfit.tables.records import BLANKS, Quoted, Record, split_records
from jaxfit.tables.table import plain

SEPARATORS = ("\t", ";", ",", BLANKS)  # best first: a comma may be a decimal mark, a blank mere padding
ROWS_SEARCHED = 200
_ROWS_COMPARED = 20
# Excel's first line "sep=;" states the separator.
_DECLARATION = re.compile(r'"?sep=([^\w\r\n"])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)


class _Rank(NamedTuple):
    """How much a row looks like the header. Ranks are compared as tuples, so earlier fields weigh more.

    A name is *known* if the caller expects it. A row *fits* if most rows below it have its width.
    """

    known_and_fitting: bool
    known_as_whole_cell: bool  # not so if split at blanks, as any title may hold a known word
    fitting: bool
    several_columns: bool
    uncommented: bool
    precedence: int  # of the separator
    known_names: int
    names: int
    position: int  # the first row wins, but among comments the last


def find_header(text: str, expected: Collection[str], source: str) -> tuple[str, Record]:
    """Try each separator, and return the one that gives the best header, with that header."""
    separators: Sequence[str] = SEPARATORS
    if declaration := _DECLARATION.match(text):
        separators, text = [declaration[1]], text[declaration.end() :]
    candidates, errors = [], []
    for index, separator in enumerate(separators):
        records: list[Record] = []
        try:
            records.extend(_top_records(text, separator, source))  # an error keeps the records before it
        except InputError as error:  # quotes that do not match may only mean a wrong separator
            errors.append(error)
        candidates += [(rank, separator, row) for rank, row in _ranked(records, expected, separator, -index)]
    if not candidates:
        raise errors[0] if errors else _no_header(records, expected, source, "line")
    _, separator, header = max(candidates)
    return separator, header


def header_among(records: list[Record], expected: Collection[str], source: str) -> Record:
    """Return the header of rows that are split into cells already."""
    if not (candidates := list(_ranked(records, expected, "", 0))):
        raise _no_header(records, expected, source, "row")
    _, header = max(candidates)
    return header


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


def _top_records(text: str, separator: str, source: str) -> Iterator[Record]:
    """Yield the first `ROWS_SEARCHED` rows, and the comments among them."""
    row_count = 0
    for record in split_records(text, separator, source):
        yield record
        row_count += not record.comment
        if row_count == ROWS_SEARCHED:
            return


def _ranked(
    records: list[Record], expected: Collection[str], separator: str, precedence: int
) -> Iterator[tuple[_Rank, Record]]:
    """Yield each record that could be the header, with its rank."""
    known, rows = set(map(plain, expected)), [record for record in records if not record.comment]
    rows_passed = 0
    for record in records:
        rows_passed += not record.comment
        below = rows[rows_passed : rows_passed + _ROWS_COMPARED]
        is_first = rows_passed == (0 if record.comment else 1)
        cells, width = [cell for cell in record.cells if cell], record.width
        number_count = sum(map(is_number, cells))
        known_count = len(known.intersection(plain(column_name(cell)) for cell in cells))
        has_only_values = number_count > 1 and number_count + sum(map(is_missing, cells)) == len(cells)
        if has_only_values and not record.comment:
            return  # the values have begun, and a header further down would drop them
        if number_count and known_count <= (0 if is_first else number_count):
            continue  # a title with a number, or a row of values with labels
        if record.comment and not (below and any(map(is_number, below[0].cells))):
            continue  # a comment can be the header only if values follow it
        if width == 1 and not known_count and not (is_first and _is_one_name(cells[0])):
            continue  # a title, or a row that this separator does not split
        if width > 1 and separator == "\t" and _tabs_only_pad(cells):
            continue
        # Rows may lack the empty cells at their end. Such short rows count only below several known names.
        min_cells = 2 if known_count > 1 and separator != BLANKS else width
        alike_count = sum(row.width <= width and len(row.cells) >= min_cells for row in below)
        fitting = width > 1 and 2 * alike_count >= len(below) > 0
        rank = _Rank(
            known_and_fitting=known_count > 0 and fitting,
            known_as_whole_cell=known_count > 0 and separator != BLANKS and not fitting,
            fitting=fitting,
            several_columns=width > 1,
            uncommented=not record.comment,
            precedence=precedence,
            known_names=known_count,
            names=len(cells) + (not record.cells[0]),  # a first column of row numbers has no heading
            position=record.line if record.comment else -record.line,
        )
        yield rank, record


def _is_one_name(cell: str) -> bool:
    """Say whether a cell can be the heading of a table's only column: no other separator would split it."""
    return isinstance(cell, Quoted) or not re.search(r"[\s,;]", cell)


def _tabs_only_pad(cells: list[str]) -> bool:
    """Say whether the tabs only follow commas or semicolons, which are then the separators."""
    return all(cell.endswith((",", ";")) and not isinstance(cell, Quoted) for cell in cells[:-1])
