"""Sparse Gaussian elimination on nodes. It runs while code is generated, and leaves straight-line code.

All lanes run the same code, so the order of elimination is fixed in advance. Where a row has to be chosen by
the size of its entries, each lane swaps rows by `select`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxfit.lanes.ir.graph import Node
from jaxfit.lanes.linear import Pattern


class _RowOperation(NamedTuple):
    """Subtracts a multiple of the row `source` from `target`, or swaps the two where the factor is 1."""

    target: int
    source: int
    factor: int  # its position among the factors
    is_swap: bool


class _PivotRow(NamedTuple):
    """A row of the triangular matrix. Its entries are given by their positions among the factors."""

    row: int
    column: int
    reciprocal: int  # of the pivot
    other_entries: tuple[tuple[int, int], ...]  # the column and the position of each


class Substitution(NamedTuple):
    """The forward and back substitution that solve a system, given the factors of its matrix."""

    operations: tuple[_RowOperation, ...]
    pivots: tuple[_PivotRow, ...]

    def solve(self, factors: Sequence[Node], right: Sequence[Node], transposed: bool) -> list[Node]:
        """Return the solution for the right-hand side `right`. The transpose takes the steps in reverse."""
        b, x = list(right), list(right)
        if transposed:
            for pivot in self.pivots:
                x[pivot.row] = b[pivot.column] * factors[pivot.reciprocal]
                for column, position in pivot.other_entries:
                    b[column] -= factors[position] * x[pivot.row]
            for step in reversed(self.operations):
                _operate(x, step.source, step.target, factors[step.factor], step.is_swap)
        else:
            for step in self.operations:
                _operate(b, step.target, step.source, factors[step.factor], step.is_swap)
            for pivot in reversed(self.pivots):
                remainder = b[pivot.row]
                for column, position in pivot.other_entries:
                    remainder -= factors[position] * x[column]
                x[pivot.column] = remainder * factors[pivot.reciprocal]
        return x


def _operate(vector: list[Node], target: int, source: int, factor: Node, is_swap: bool) -> None:
    """Apply a `_RowOperation` to a vector, in place."""
    a, b = vector[target], vector[source]
    if is_swap:
        vector[target], vector[source] = (factor > 0).select(b, a), (factor > 0).select(a, b)
    else:
        vector[target] = a - factor * b


class Elimination:
    """Factorises a matrix.

    Attributes:
        factors: All values that the substitution needs: multipliers, flags of swaps, and entries of U.
        substitution: How to solve a system with them.
    """

    def __init__(self, pattern: Pattern, entries: Sequence[Node]) -> None:
        self._zero = entries[0].coerce(0)
        # What is left of the matrix: each row's entries by column, and the rows with an entry in each column.
        self._rows: dict[int, dict[int, Node]] = {row: {} for row in range(pattern.size)}
        self._columns: dict[int, set[int]] = {column: set() for column in range(pattern.size)}
        for row, column, entry in zip(pattern.rows.tolist(), pattern.columns.tolist(), entries, strict=True):
            if not entry.equals(0):
                self._set(row, column, entry)
        self.factors: list[Node] = []
        self._operations: list[_RowOperation] = []
        self._pivots: list[_PivotRow] = []
        # First come the columns whose pivot is on the diagonal, and then those that need a choice of row.
        for pivoted in (False, True):
            remaining = [column for column in range(pattern.size) if pattern.pivoted[column] == pivoted]
            while remaining:
                column = min(remaining, key=self._candidate_count if pivoted else self._markowitz_cost)
                remaining.remove(column)
                self._eliminate(self._swap_in_largest(column) if pivoted else column, column)
        self.substitution = Substitution(tuple(self._operations), tuple(self._pivots))

    def _markowitz_cost(self, column: int) -> int:
        """Count the entries that a pivot on the diagonal could fill in."""
        return (len(self._columns[column]) - 1) * (len(self._rows[column]) - 1)

    def _candidate_count(self, column: int) -> int:
        return len(self._columns[column])

    def _set(self, row: int, column: int, entry: Node) -> None:
        self._rows[row][column] = entry
        self._columns[column].add(row)

    def _add_factor(self, factor: Node) -> int:
        self.factors.append(factor)
        return len(self.factors) - 1

    def _swap_in_largest(self, pivot_column: int) -> int:
        """Have each lane swap its largest entry of a column into one row, and return that row."""
        first, *others = sorted(self._columns[pivot_column]) or [min(self._rows)]
        for other in others:
            upper, lower = dict(self._rows[first]), dict(self._rows[other])
            swaps = abs(lower[pivot_column]) > abs(upper[pivot_column])
            for column in sorted(upper.keys() | lower.keys()):
                a, b = upper.get(column, self._zero), lower.get(column, self._zero)
                self._set(first, column, swaps.select(b, a))
                self._set(other, column, swaps.select(a, b))
            flag = self._add_factor(swaps.convert(self._zero.dtype))
            self._operations.append(_RowOperation(other, first, flag, is_swap=True))
        return first

    def _eliminate(self, pivot_row: int, pivot_column: int) -> None:
        entries = self._rows.pop(pivot_row)
        for column in entries:
            self._columns[column].discard(pivot_row)
        # Without a pivot the matrix is singular, and the solution comes out as NaN.
        reciprocal = 1 / entries.pop(pivot_column) if pivot_column in entries else self._zero.coerce(math.nan)
        for row in sorted(self._columns.pop(pivot_column)):
            multiplier = self._rows[row].pop(pivot_column) * reciprocal
            position = self._add_factor(multiplier)
            self._operations.append(_RowOperation(row, pivot_row, position, is_swap=False))
            for column, entry in entries.items():
                self._set(row, column, self._rows[row].get(column, self._zero) - multiplier * entry)
        other_entries = tuple((column, self._add_factor(entry)) for column, entry in entries.items())
        self._pivots.append(_PivotRow(pivot_row, pivot_column, self._add_factor(reciprocal), other_entries))
