"""Plans the elimination of a large system, and writes it out for a back end that has no loops for it.

`ir.sparse` describes the method. Written out or in loops, it makes the same roundings.
"""

from collections.abc import Sequence

import numpy as np

from jaxfit.lanes.ir.graph import Node
from jaxfit.lanes.ir.sparse import ColumnPattern, Factorising, Substituting, Sweep
from jaxfit.lanes.linear import Pattern

_MIN_OPERATIONS = 70_000  # with fewer multiply-adds, `elimination` is quick enough, and its code is faster


def large_factorising(pattern: Pattern, dtype: np.dtype) -> Factorising | None:
    """Return how to factorise a matrix, or None if that is little work or needs a choice of rows."""
    if pattern.pivoted.any() or pattern.size**3 < 3 * _MIN_OPERATIONS:
        return None
    filled = np.eye(pattern.size, dtype=bool)
    filled[pattern.rows, pattern.columns] = True
    order = _eliminate(filled)
    filled, rank = filled[np.ix_(order, order)], np.argsort(order)
    rows, columns = rank[pattern.rows], rank[pattern.columns]
    entries = np.lexsort((rows, columns))
    matrix = _by_columns(pattern.size, columns[entries], rows[entries])
    triangles = np.tril(filled, -1), np.triu(filled, 1)
    lower, upper = (_by_columns(pattern.size, *np.nonzero(triangle.T)) for triangle in triangles)
    task = Factorising(dtype, order, matrix, entries, lower, upper)
    return task if task.operations >= _MIN_OPERATIONS else None


def _eliminate(present: np.ndarray) -> np.ndarray:
    """Return the order of the pivots by Markowitz's rule, and flag the entries that fill in."""
    is_left, order = np.ones(len(present), bool), []
    in_row, in_column = present.sum(axis=1), present.sum(axis=0)  # of the entries that are left
    for _ in present:
        pivot = np.where(is_left, (in_row - 1) * (in_column - 1), present.size).argmin()
        order.append(pivot)
        is_left[pivot] = False
        rows, columns = (np.flatnonzero(line & is_left) for line in (present[:, pivot], present[pivot]))
        is_new = ~present[np.ix_(rows, columns)]
        present[np.ix_(rows, columns)] = True
        in_row[rows] += is_new.sum(axis=1) - 1
        in_column[columns] += is_new.sum(axis=0) - 1
    return np.array(order)


def _by_columns(size: int, columns: np.ndarray, rows: np.ndarray) -> ColumnPattern:
    return ColumnPattern(np.searchsorted(columns, np.arange(size + 1)), rows)


def factors_of(task: Factorising, entries: Sequence[Node]) -> list[Node]:
    """Write out the factorisation. Return the entries of L, those of U, and the reciprocals."""
    lower, upper, reciprocals = list[Node](), list[Node](), list[Node]()
    zero, lower_rows = entries[0].coerce(0), task.lower.rows.tolist()
    for pivot in range(len(task.order)):
        column = [zero] * len(task.order)
        for position in task.matrix.positions(pivot):
            column[task.matrix.rows[position]] = entries[task.entries[position]]
        for earlier in task.upper.rows[task.upper.positions(pivot)]:
            upper.append(_unsimplified("mul", column[earlier], reciprocals[earlier]))
            for position in task.lower.positions(earlier):
                row = lower_rows[position]
                column[row] = _less_product(column[row], lower[position], column[earlier])
        reciprocals.append(_unsimplified("div", zero.coerce(1), column[pivot]))
        rows = task.lower.rows[task.lower.positions(pivot)]
        lower += [_unsimplified("mul", column[row], reciprocals[pivot]) for row in rows]
    return [*lower, *upper, *reciprocals]


def solution_of(task: Substituting, factors: Sequence[Node], right: Sequence[Node]) -> list[Node]:
    """Write out the substitution."""

    def swept(x: list[Node], sweep: Sweep) -> list[Node]:
        for target, source, slot in zip(*(table.tolist() for table in sweep), strict=True):
            x[target] = _less_product(x[target], factors[slot], x[source])
        return x

    pairs = zip(swept(list(right), task.forward), task.reciprocals, strict=True)
    return swept([_unsimplified("mul", element, factors[slot]) for element, slot in pairs], task.backward)


def _unsimplified(op: str, a: Node, b: Node) -> Node:
    return a.graph.node(op, (a, b), a.dtype)


def _less_product(value: Node, a: Node, b: Node) -> Node:
    """Return `value - a * b`, rounded once."""
    return value.graph.node("fma", (value, a, b), value.dtype, (False, True))
