"""Brings M dy/dt = f into semi-explicit form, which is all that the engine knows."""

from typing import NamedTuple

import numpy as np

_ROUNDING = 1e-12  # an entry that falls below this fraction of itself has cancelled


class SemiExplicit(NamedTuple):
    """With u = `to_engine` @ y, the model is diag(~`algebraic`) du/dt = `equations` @ f."""

    equations: np.ndarray
    to_engine: np.ndarray
    from_engine: np.ndarray
    algebraic: np.ndarray


def semi_explicit(mass: np.ndarray) -> SemiExplicit:
    """Find that form by Gauss-Jordan elimination which, unlike an SVD, leaves sparse what was sparse.

    The columns that get a pivot are the differential elements, and the others are algebraic.
    """
    size = len(mass)
    scales = abs(mass).max(axis=1, keepdims=True)
    # The right half of the table records the operations on the rows.
    table = np.hstack([mass, np.eye(size)]) / np.where(scales > 0, scales, 1)
    free_rows, free_columns = np.ones(size, bool), np.ones(size, bool)  # those without a pivot so far
    row_of_column = np.zeros(size, int)
    while (candidates := abs(table[:, :size]) * free_rows[:, None] * free_columns).any():
        row, column = np.unravel_index(np.argmax(candidates), candidates.shape)
        table[row] /= table[row, column]
        others = np.flatnonzero((table[:, column] != 0) & (np.arange(size) != row))
        before = table[others]
        after = before - np.outer(before[:, column], table[row])
        table[others] = np.where(abs(after) > _ROUNDING * abs(before), after, 0)
        free_rows[row], free_columns[column], row_of_column[column] = False, False, row
    row_of_column[free_columns] = np.flatnonzero(free_rows)
    table = table[row_of_column]
    # Each differential element of u takes in the algebraic states whose rates are left in its row.
    coupling = table[:, :size] * ~free_columns[:, None] * free_columns
    return SemiExplicit(table[:, size:], np.eye(size) + coupling, np.eye(size) - coupling, free_columns)
