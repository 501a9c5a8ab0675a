"""Formats tables for a terminal, a notebook or pandas, and lists and ranges for messages."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import Any

Columns = Mapping[str, Sequence[Any]]  # by heading; the first column names the rows


def cell(value: Any) -> str:
    """Format one value. A missing one is left blank."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def as_text(lines: Sequence[str], columns: Columns) -> str:
    """Return some lines of text, and below them the table in aligned columns."""

    def padded(heading: str, values: Sequence[Any]) -> list[str]:
        texts = [heading, *map(cell, values)]
        width, is_text = max(map(len, texts)), any(isinstance(value, str) for value in values)
        return [text.ljust(width) if is_text else text.rjust(width) for text in texts]

    rows = zip(*(padded(*column) for column in columns.items()), strict=True)
    table = ["  ".join(row).rstrip() for row in rows]
    return "\n".join([*lines, "", *table] if lines else table)


def as_html(lines: Sequence[str], columns: Columns) -> str:
    """Return some lines of text, and below them the table, as HTML in which all text is escaped."""

    def row(tag: str, values: Any) -> str:
        cells = "".join(f"<{tag}>{html.escape(cell(value))}</{tag}>" for value in values)
        return f"<tr>{cells}</tr>"

    preamble = html.escape("\n".join(lines))
    body = "".join(row("td", values) for values in zip(*columns.values(), strict=True))
    # Without these classes, a notebook would typeset what stands between two dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><pre>{preamble}</pre>'
        f"<table><thead>{row('th', columns)}</thead><tbody>{body}</tbody></table></div>"
    )


def frame(columns: Columns) -> Any:
    """Return the table as a pandas data frame, with its first column as the index."""
    import pandas

    return pandas.DataFrame(columns).set_index(next(iter(columns)))


def listed(names: Sequence[str], max_count: int = 8) -> str:
    """Join names with commas. Those beyond `max_count` are only counted."""
    shown = ", ".join(names[:max_count])
    return f"{shown} and {len(names) - max_count} more" if len(names) > max_count else shown


def as_range(least: float, greatest: float) -> str:
    """Describe a range in words, with one digit more than it takes to tell its ends apart."""
    if least == greatest:
        return f"about {least:.3g}"
    digits = next(count for count in range(3, 18) if f"{least:.{count}g}" != f"{greatest:.{count}g}") + 1
    return f"between {least:.{digits}g} and {greatest:.{digits}g}"
