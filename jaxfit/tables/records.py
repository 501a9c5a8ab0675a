"""Splits text into rows of cells. The csv module cannot skip comments, nor tell which cells were quoted."""

import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from jaxfit.core.errors import InputError

BLANKS = " "  # as a separator, any run of spaces and tabs

_LINE = re.compile(r"([^\r\n]*+)(?:\r\n|\r|\n|\Z)")
_LINE_END = re.compile(r"\r\n|\r|\n")
_RUN_OF_BLANKS = re.compile(r"[ \t]+")
# A spreadsheet's error values begin with # too, and their rows must not vanish.
_COMMENT = re.compile(r" *+#(?!(?:N/?A|NV)\b|DIV/0!|NAME\?|[A-Z]+!)#*+", re.IGNORECASE)


class Quoted(str):
    """A cell that stood in quotes."""

    __slots__ = ()


class Number(str):
    """A cell of a workbook that holds a number, whose decimal mark is therefore in no doubt."""

    __slots__ = ()


class Record(NamedTuple):
    """A row or a comment, with the number of the line on which it begins."""

    line: int
    cells: list[str]
    comment: str  # the whole line if it is a comment, whose cells are then those after the #

    @property
    def width(self) -> int:
        """The number of cells, without the empty ones at the end."""
        width = len(self.cells)
        while width and not self.cells[width - 1]:
            width -= 1
        return width

    def has_width(self, width: int) -> bool:
        """Say whether it has that many cells, once any empty ones at its end are dropped or kept."""
        return self.width <= width <= len(self.cells)


def split_records(text: str, separator: str, source: str) -> Iterator[Record]:
    """Yield every row and comment that is not empty. `source` names the file in messages."""
    position, line = 0, 1
    while position < len(text) and (match := _LINE.match(text, position)):
        content, end, line_count = match[1], match.end(), 1
        comment = _COMMENT.match(content)
        if comment:
            cells = [cell.strip('"') for cell in _split_plain(content[comment.end() :], separator)]
        elif '"' in content:
            cells, end = _split_quoted(text, position, separator, f"{source}, line {line}")
            line_count = len(_LINE_END.findall(text, position, end))
        else:
            cells = _split_plain(content, separator)
        if any(cells):
            yield Record(line, cells, content if comment else "")
        position, line = end, line + line_count


def _split_plain(content: str, separator: str) -> list[str]:
    cells = _RUN_OF_BLANKS.split(content.strip()) if separator == BLANKS else content.split(separator)
    return list(map(str.strip if content.isascii() else unpadded, cells))


def unpadded(cell: str) -> str:
    # Pasted text holds no-break spaces, which would make two labels of what looks like one.
    return cell.strip().replace("\N{NO-BREAK SPACE}", " ")


def _split_quoted(text: str, position: int, separator: str, where: str) -> tuple[list[str], int]:
    """Return the cells of the row at `position`, which may span lines, and where the next row begins."""
    cells: list[str] = []
    while match := _cell_pattern(separator).match(text, position):
        quoted = match["quoted"]
        cells.append(unpadded(match["bare"]) if quoted is None else Quoted(quoted.replace('""', '"')))
        position = match.end()
        if match["end"] is not None:
            return cells, position
    raise InputError(f'{where}: a quote (") opens a cell and is not closed. Close it or remove it.')


@cache
def _cell_pattern(separator: str) -> re.Pattern[str]:
    """Match one cell, and the separator or the end of the row that follows it."""
    padding = " *+" if separator == "\t" else r"[ \t]*+"
    stops = r" \t" if separator == BLANKS else re.escape(separator)
    quoted = r'"(?P<quoted>(?:[^"]++|"")*+)"'
    # A cell such as `"Big" pond` only begins with a quotation, and is kept as it stands.
    bare = rf'(?P<bare>(?:"[^"\r\n]*+"|(?!"))[^{stops}\r\n]*+)'
    return re.compile(rf"{padding}(?:{quoted}|{bare})(?:{padding}(?P<end>\r\n|\r|\n|\Z)| *[{stops}])")
