"""The tables of a circuit file, with rows `lineage time value...`, and the nuclei that they refer to."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .circuit import DIVISION_TIME
from .sections import Block, Line

# The daughters of lineage n are 2n and 2n + 1, so cycle c begins at 2 ** (c - 1).
CYCLE_13 = range(2**12, 2**13)
_MISSING = -1


class Row(NamedTuple):
    line: Line
    lineage: int
    time: float
    values: np.ndarray  # NaN where missing


class LevelTable(NamedTuple):
    section: Block
    header: Line | None
    rows: list[Row]

    def highest(self) -> np.ndarray:
        """Return each column's highest value, and 0 if it has none."""
        return np.nan_to_num([row.values for row in self.rows]).max(axis=0)


@dataclass(frozen=True)
class Nuclei:
    """The row of nuclei, by their lineage numbers, before the division (early) and after it (late)."""

    late: range  # the lineages of cycle 14

    @property
    def early(self) -> range:
        return range(self.late[0] // 2, self.late[-1] // 2 + 1)

    @property
    def parent(self) -> np.ndarray:
        return np.array(self.late) // 2 - self.early.start

    def at(self, time: float) -> range:
        return self.early if time < DIVISION_TIME else self.late


def read_level_table(section: Block, columns: int) -> LevelTable:
    """Read rows with that many values. A line that begins with "lin", for lineage, is a header."""
    header, rows = None, []
    for line in section.lines:
        if not line.text.lstrip("# ").lower().startswith("lin"):
            lineage, time, *values = line.numbers(2 + columns, f"lineage, time and {columns} values")
            rows.append(make_row(line, lineage, time, values))
        elif len(set(header_names(line))) != columns or len(header_names(line)) != columns:
            raise line.error(f"the header must name {columns} different columns after lineage and time.")
        elif header is not None and header_names(line) != header_names(header):
            raise line.error(f"this header differs from the one in line {header.number}.")
        else:
            header = line
    if not rows:
        raise section.error("has no rows.")
    return LevelTable(section, header, rows)


def header_names(header: Line) -> tuple[str, ...]:
    return tuple(header.text.lstrip("# ").split()[2:])


def make_row(line: Line, lineage: float, time: float, values: list[float]) -> Row:
    if not lineage.is_integer() or lineage < 1:
        raise line.error(f"a lineage is a whole number above 0, not {lineage:g}.")
    if any(value < 0 and value != _MISSING for value in values):
        raise line.error(f"values must not be negative, except for {_MISSING}, which means missing.")
    return Row(line, int(lineage), time, np.array([np.nan if value < 0 else value for value in values]))


def find_nuclei(count: int, bias: LevelTable, others: Iterable[Row]) -> Nuclei:
    """Work out the lineages of the `count` nuclei of cycle 14.

    The initial state, which the file calls the bias, gives the parents. The row of their daughters may begin
    with either daughter of the first parent. If both fit, the other tables' rows decide.
    """
    for row in bias.rows:
        if row.time != 0 or row.lineage not in CYCLE_13:
            raise row.line.error(
                f"the bias must be at time 0, in cycle 13 (lineages {CYCLE_13[0]} to {CYCLE_13[-1]})."
            )
    parents = {row.lineage for row in bias.rows}
    first, last = min(parents), max(parents)
    options = [Nuclei(range(start, start + count)) for start in (2 * first, 2 * first + 1)]
    options = [nuclei for nuclei in options if nuclei.early[-1] == last]
    if not options:
        raise bias.section.error(
            f"has lineages {first} to {last}, which cannot be the parents of the {count} nuclei in $problem."
        )
    if len(options) == 1:
        return options[0]
    lineages = [row.lineage for row in others]
    # Only the even start has the first parent's first daughter, and only the odd one the last parent's last.
    even, odd = lineages.count(2 * first), lineages.count(2 * last + 1)
    if even == odd == 0:
        raise bias.section.error(
            f"leaves open whether cycle 14 begins at lineage {2 * first} or {2 * first + 1}. "
            f"Add a row of data for its first and last nucleus, with {_MISSING} for missing values."
        )
    return options[1] if odd > even else options[0]


def arrange_by_time(rows: Iterable[Row], nuclei: Nuclei) -> dict[float, np.ndarray]:
    """Return an array [column, nucleus] for each time, in order of time, with NaN where a row is absent."""
    groups: dict[float, dict[int, Row]] = defaultdict(dict)
    for row in rows:
        lineages = nuclei.at(row.time)
        if row.time < 0:
            raise row.line.error(f"time {row.time:g} is before time 0, where the model begins.")
        if row.lineage not in lineages:
            raise row.line.error(
                f"lineage {row.lineage} does not exist at time {row.time:g}. The nuclei then are "
                f"{lineages[0]} to {lineages[-1]}; cycle 14 begins at time {DIVISION_TIME}."
            )
        earlier = groups[row.time].setdefault(row.lineage, row)
        if earlier is not row:
            raise row.line.error(f"lineage {row.lineage} already has this row in line {earlier.line.number}.")
    arrays = {}
    for time, group in sorted(groups.items()):
        absent = np.full_like(next(iter(group.values())).values, np.nan)
        columns = [group[lineage].values if lineage in group else absent for lineage in nuclei.at(time)]
        arrays[time] = np.stack(columns, axis=1)
    return arrays


def require_values(table: LevelTable, nuclei: Nuclei, time: float, lacking: np.ndarray, what: str) -> None:
    """Raise if `lacking` [column, nucleus] holds anywhere. The error points to the first such row."""
    if lacking.any():
        lineage = nuclei.at(time)[int(lacking.any(axis=0).argmax())]
        lines = (row.line for row in table.rows if (row.lineage, row.time) == (lineage, time))
        raise next(lines, table.section.heading).error(
            f"{table.section.name} lacks {what} for lineage {lineage} at time {time:g}."
        )
