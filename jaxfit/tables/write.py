"""Writes tab-separated tables that are safe in a spreadsheet, and that `read_table` reads back the same."""

import re
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

from jaxfit.tables.cells import guard

# Besides tabs, line ends and quotes: other separators, padding, and what would begin a comment.
_NEEDS_QUOTES = re.compile(r'[\t\r\n",;\xa0]|^[\s#\ufeff]|[\s\x1a]\Z')
# A negative number, or a list of PEtab's that begins with one. It gets no ' from `guard`: other tools could
# not read it then, and a spreadsheet finds nothing to run in it.
_LIST = re.compile(r"-[\d.]+([eE][-+]?\d+)?( *; *(-?[\d.]+([eE][-+]?\d+)?|\w+))*")


def format_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return the table as text with a header. None gives an empty cell."""
    lines = []
    for row in (columns, *rows):
        if len(row) != len(columns):
            raise ValueError(f"a row has {len(row)} cells for {len(columns)} columns")
        lines.append("\t".join(_format_cell(cell, len(columns) == 1) for cell in row) + "\n")
    return "".join(lines)


def encoded_table(text: str) -> bytes:
    """Encode as UTF-8. Beyond ASCII it gets a byte-order mark, without which Excel assumes a code page."""
    return text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace")


def _format_cell(cell: Any, is_only_column: bool) -> str:
    if getattr(cell, "shape", None) == ():
        cell = cell.item()
    if cell is None:
        return ""
    if isinstance(cell, Integral):
        return str(cell)
    if isinstance(cell, Real):
        return repr(float(cell))
    text = str(cell) if _LIST.fullmatch(str(cell)) else guard(str(cell))
    # A table of one column has no tab to show that its blanks do not separate.
    if _NEEDS_QUOTES.search(text) or (is_only_column and re.search(r"\s", text)):
        return '"' + text.replace('"', '""') + '"'
    return text
