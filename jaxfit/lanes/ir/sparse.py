"""The solution of a large sparse system, as tables that loops can run through.

Written out, an elimination has a node for each multiplication, and their number grows much faster than the
matrix. The tables grow only as the factors do.

The matrix is factorised as L D U, where L and U have ones on the diagonal. Its columns are taken in the order
of their pivots, and each is updated by the earlier ones that it needs (Gilbert and Peierls 1988). The slots
of the factors hold the entries of L, those of U, the reciprocals of D, and then room for two columns.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

PANEL = 4  # the number of columns of L that can update a column in one pass


class ColumnPattern(NamedTuple):
    """The pattern of a matrix by columns. Rows and columns are numbered in the order of their pivots."""

    starts: np.ndarray  # the position of each column's first entry, and then the number of all entries
    rows: np.ndarray  # of each entry; they rise within a column

    @property
    def columns(self) -> np.ndarray:
        """The column of each entry."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def positions(self, column: int) -> range:
        return range(self.starts[column], self.starts[column + 1])


@dataclass(eq=False)
class Factorising:
    """The task of computing the factors from the matrix's entries.

    Attributes:
        order: The row and column of each pivot, as the caller numbers them.
        matrix: The pattern of the matrix.
        entries: For each of its positions, which of the caller's entries lies there.
        lower: The pattern of L below the diagonal.
        upper: The pattern of U above the diagonal.
    """

    dtype: np.dtype
    order: np.ndarray
    matrix: ColumnPattern
    entries: np.ndarray
    lower: ColumnPattern
    upper: ColumnPattern

    @property
    def first_reciprocal(self) -> int:
        return len(self.lower.rows) + len(self.upper.rows)

    @property
    def slots(self) -> int:
        return self.first_reciprocal + 3 * len(self.order)

    @property
    def operations(self) -> int:
        """The number of multiply-adds."""
        return int(np.diff(self.lower.starts)[self.upper.rows].sum())

    def panel_ends(self) -> np.ndarray:
        """Flag the last entry of each *panel*: `PANEL` entries of a column of U, for neighbouring pivots.

        Below those pivots, their columns of L have the same rows. Most of the work lies in such columns.
        """
        columns = np.split(self.lower.rows, self.lower.starts[1:-1])
        pairs = enumerate(itertools.pairwise(columns), 1)
        continues = [False, *(np.array_equal(left, np.r_[pivot, right]) for pivot, (left, right) in pairs)]
        flags, length, previous = [], 0, (0, 0)
        for column, row in zip(self.upper.columns.tolist(), self.upper.rows.tolist(), strict=True):
            length = length % PANEL + 1 if continues[row] and previous == (column, row - 1) else 1
            previous = column, row
            flags.append(length == PANEL)
        return np.array(flags)

    @functools.cached_property
    def substitutings(self) -> dict[bool, "Substituting"]:
        """The tasks of solving with the factors, by whether the matrix is transposed."""
        return {transposed: self._substituting(transposed) for transposed in (False, True)}

    def _substituting(self, transposed: bool) -> "Substituting":
        sweeps, first_slot = [], 0
        for triangle in (self.lower, self.upper):
            targets, sources = (triangle.rows, triangle.columns)[:: -1 if transposed else 1]
            # Updates from one source follow each other, as they need not wait for each other.
            steps = np.lexsort((targets, sources))[:: 1 if (triangle is self.lower) != transposed else -1]
            sweeps.append(Sweep(self.order[targets[steps]], self.order[sources[steps]], first_slot + steps))
            first_slot += len(steps)
        reciprocals = self.first_reciprocal + np.argsort(self.order)
        forward, backward = sweeps[:: -1 if transposed else 1]
        return Substituting(self.dtype, forward, reciprocals, backward)


class Sweep(NamedTuple):
    """The updates `x[target] -= factors[slot] * x[source]`, in the order in which they are made."""

    targets: np.ndarray
    sources: np.ndarray
    slots: np.ndarray


@dataclass(eq=False)
class Substituting:
    """The task of turning the factors and a right-hand side into the solution.

    Between the two sweeps, each element is multiplied by the factor in its slot of `reciprocals`.
    """

    dtype: np.dtype
    forward: Sweep
    reciprocals: np.ndarray
    backward: Sweep

    @property
    def slots(self) -> int:
        return len(self.reciprocals)

    @property
    def operations(self) -> int:
        """The number of multiply-adds."""
        return len(self.forward.slots) + len(self.backward.slots)


SparseTask = Factorising | Substituting
