"""Brings M dy/dt = f into semi-explicit form, which is all that the engine knows."""

from typing import NamedTuple

import numpy as np

_ROUNDING = 1e-12  # what is left of an entry that has cancelled


class SemiExplicit(NamedTuple):
    """With u = `to_engine` @ y, the model is diag(~`algebraic`) du/dt = `equations` @ f."""

    equations: np.ndarray
    to_engine: np.ndarray
    from_engine: np.ndarray
    algebraic: np.ndarray


def semi_explicit(mass: np.ndarray) -> SemiExplicit:
    """By Gauss-Jordan elimination which, unlike an SVD, leaves sparse what was sparse."""
    size = len(mass)
    scales = abs(mass).max(axis=1, keepdims=True)
    table = np.hstack([mass, np.eye(size)]) / np.where(scales > 0, scales, 1)
    rows, columns = np.ones(size, bool), np.ones(size, bool)  # those without a pivot so far
    row_of = np.zeros(size, int)
    while (left := abs(table[:, :size]) * rows[:, None] * columns).any():
        row, column = np.unravel_index(np.argmax(left), left.shape)
        table[row] /= table[row, column]
        others = np.flatnonzero((table[:, column] != 0) & (np.arange(size) != row))
        before = table[others]
        after = before - np.outer(before[:, column], table[row])
        table[others] = np.where(abs(after) > _ROUNDING * abs(before), after, 0)
        rows[row], columns[column], row_of[column] = False, False, row
    row_of[columns] = np.flatnonzero(rows)
    table = table[row_of]
    coupling = table[:, :size] * ~columns[:, None] * columns
    return SemiExplicit(table[:, size:], np.eye(size) + coupling, np.eye(size) - coupling, columns)
