"""Inputs: functions of time that are given as a table."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import InputError, unknown

INTERPOLATIONS = ("linear", "constant")
START, END, JUMPS = range(3)  # the first columns of `Pieces.rows`


class Input:
    """A known function of time. The model reads its current value as `p[name]`.

    Args:
        times: Increasing times. No step of the solver crosses one.
        values: One number or array for each time. The first and the last hold beyond the table.
        interpolation: `"linear"`, or `"constant"` to hold each value until the next time.
    """

    def __init__(self, times: Any, values: Any, interpolation: str = "linear") -> None:
        if interpolation not in INTERPOLATIONS:
            raise unknown("interpolation", interpolation, INTERPOLATIONS, "Input")
        try:
            self.times, self.values = np.array(times, float), np.array(values, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"Input: times and values must be arrays of numbers ({error})") from None
        if self.times.ndim != 1 or self.times.size == 0 or self.values.shape[:1] != self.times.shape:
            raise InputError(
                f"Input: give one value for each time, not shapes {self.times.shape} and {self.values.shape}"
            )
        if not (np.isfinite(self.times).all() and np.isfinite(self.values).all()):
            raise InputError("Input: times and values must be finite")
        if np.any(np.diff(self.times) <= 0):
            raise InputError("Input: the times must increase")
        self.interpolation = interpolation


class Pieces:
    """Inputs between the knots of them all, from `start` to `end`, with one row for each piece.

    A row holds the piece's start, its end, whether an input jumps there, all levels and all slopes.
    """

    def __init__(self, inputs: Mapping[str, Input], start: float, end: float) -> None:
        self.inputs = inputs
        knots = np.unique(np.concatenate([[], *(table.times for table in inputs.values())]))
        self.knots = knots[(knots > start) & (knots < end)]
        starts, ends = np.r_[start, self.knots], np.r_[self.knots, np.inf]
        steps = [table.times for table in inputs.values() if table.interpolation == "constant"]
        columns = [starts, ends, np.isin(ends, np.concatenate([[], *steps]))]
        for table in inputs.values():
            columns += _levels_and_slopes(table, starts)
        self.rows = np.column_stack(columns)

    def row_at(self, t: Any) -> Array:
        return jnp.asarray(self.rows)[jnp.searchsorted(self.knots, t, side="right") if self.knots.size else 0]

    def values(self, row: Array, t: Array) -> dict[str, Array]:
        values, first = {}, JUMPS + 1
        for name, table in self.inputs.items():
            shape, size = table.values.shape[1:], table.values[0].size
            level = row[first : (first := first + size)]
            if table.interpolation == "linear":
                level += (t - row[START]) * row[first : (first := first + size)]
            values[name] = level.reshape(shape)
        return values


def _levels_and_slopes(table: Input, times: np.ndarray) -> list[np.ndarray]:
    """Each [time, element], just after `times`. A constant table has no slopes."""
    values = table.values.reshape(len(table.times), -1)
    passed = np.searchsorted(table.times, times, side="right")
    last = np.maximum(passed - 1, 0)
    if table.interpolation == "constant":
        return [values[last]]
    slopes = np.pad(np.diff(values, axis=0) / np.diff(table.times)[:, None], ((1, 1), (0, 0)))[passed]
    return [values[last] + (times - table.times[last])[:, None] * slopes, slopes]
