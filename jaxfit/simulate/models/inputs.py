"""Inputs: functions of time that are given as a table."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import InputError, unknown

INTERPOLATIONS = ("linear", "constant")
START, END, JUMPS = range(3)  # the first columns of `PiecewiseInputs.rows`


class Input:
    """A function of time, given as a table. Listed in a model's `inputs`, its current value is `p[name]`.

    In an `ODE` or a `DAE`, times and values may also name parameters, which makes it a control that a fit
    can shape. A model may also call one, as in `feed(t, p)`.

    Args:
        times: Increasing times. No step of the solver crosses one. A named time that lies before an
            earlier entry is put off until then.
        values: One number, array or name for each time. The first and the last hold beyond the table.
        interpolation: `"linear"`, or `"constant"` to hold each value until the next time.

    Raises:
        InputError: If the times do not increase, a number is not finite, or the lengths differ.

    Example:
        >>> feed = jaxfit.Input([0, 1, 3], [0, 2, 0], "constant")
        >>> model = jaxfit.ODE(lambda t, y, p: p["k"] * p["feed"], {"y": 0.0}, inputs={"feed": feed})
        >>> jaxfit.Problem(model, parameters={"k": 0.5}).simulate(times=[2, 3, 4])["y"].round(2).tolist()
        [1.0, 2.0, 2.0]
    """

    def __init__(self, times: Any, values: Any, interpolation: str = "linear") -> None:
        if interpolation not in INTERPOLATIONS:
            raise unknown("interpolation", interpolation, INTERPOLATIONS, "Input")
        try:
            self.times, self._time_names = _numbers_and_names(times)
            self.values, self._value_names = _numbers_and_names(values)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Input: times and values must be arrays of numbers, or lists with names ({error})"
            ) from None
        if self.times.ndim != 1 or self.times.size == 0 or self.values.shape[:1] != self.times.shape:
            raise InputError(
                f"Input: give one value for each time, not shapes {self.times.shape} and {self.values.shape}"
            )
        if not (np.isfinite(self.times).all() and np.isfinite(self.values).all()):
            raise InputError("Input: times and values must be finite")
        if np.any(np.diff(np.delete(self.times, list(self._time_names))) <= 0):
            raise InputError("Input: the times must increase")
        self.interpolation = interpolation

    @property
    def parameter_names(self) -> list[str]:
        """The parameters that stand in the place of its times and values."""
        return [*self._time_names.values(), *self._value_names.values()]

    @property
    def switch_times(self) -> list[float | str]:
        """Its times. A model that calls the input passes them on as its own `switch_times`."""
        return [self._time_names.get(row, time) for row, time in enumerate(self.times.tolist())]

    def __call__(self, t: Any, p: Mapping[str, Any]) -> Array:
        """Compute the input, within a model's function or outside.

        Args:
            t: The time.
            p: The values of the parameters that the table names.

        Returns:
            The value at that time.

        Example:
            >>> float(jaxfit.Input([0, 2], [0, "top"])(0.5, {"top": 4.0}))
            1.0
        """
        times = list(itertools.accumulate(_resolved(self.times, self._time_names, p), jnp.maximum))
        values = _resolved(self.values, self._value_names, p)
        value = values[0]
        for row, (start, level) in enumerate(zip(times, values, strict=True)):
            if self.interpolation == "linear" and row + 1 < len(times):
                length = times[row + 1] - start
                level = level + (values[row + 1] - level) * (t - start) / jnp.where(length > 0, length, 1)
            value = jnp.where(t >= start, level, value)
        return value


def _numbers_and_names(entries: Any) -> tuple[np.ndarray, dict[int, str]]:
    """Split a column into its numbers, with 0 in the place of each name, and the names by row."""
    listed = entries if isinstance(entries, list | tuple) else ()
    names = {
        row: entry for row, entry in enumerate(listed) if isinstance(entry, str) and not _is_number(entry)
    }
    numbers = [0 if row in names else entry for row, entry in enumerate(listed)] if names else entries
    return np.array(numbers, float), names


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _resolved(numbers: np.ndarray, names: Mapping[int, str], p: Mapping[str, Any]) -> list[Any]:
    return [p[names[row]] if row in names else number for row, number in enumerate(numbers)]


class PiecewiseInputs:
    """Inputs that name no parameter, merged into one table for the period from `start` to `end`.

    A piece is the time between two neighbouring knots of any of the inputs, so within it each input is a
    straight line. A job carries only the row of its current piece, and never searches the table.

    Attributes:
        knots: The times at which one piece ends and the next begins.
        rows: For each piece: its start, its end, whether an input jumps at that end, and then each input's
            levels and, if it is linear, slopes.
    """

    def __init__(self, inputs: Mapping[str, Input], start: float, end: float) -> None:
        self.inputs = inputs
        knots = np.unique(np.concatenate([[], *(table.times for table in inputs.values())]))
        self.knots = knots[(knots > start) & (knots < end)]
        starts, ends = np.r_[start, self.knots], np.r_[self.knots, np.inf]
        jump_times = [table.times for table in inputs.values() if table.interpolation == "constant"]
        columns = [starts, ends, np.isin(ends, np.concatenate([[], *jump_times]))]
        for table in inputs.values():
            columns += _levels_and_slopes(table, starts)
        self.rows = np.column_stack(columns)

    def row_at(self, t: Any) -> Array:
        """The row of the piece that holds at the time `t`."""
        if not self.knots.size:
            return jnp.asarray(self.rows)[0]
        # The search is unrolled, because a loop would make a GPU wait for the host.
        return jnp.asarray(self.rows)[jnp.searchsorted(self.knots, t, side="right", method="scan_unrolled")]

    def values(self, row: Array, t: Array) -> dict[str, Array]:
        """The value of each input at the time `t`, within the piece of that `row`."""
        values, column = {}, JUMPS + 1
        for name, table in self.inputs.items():
            shape, size = table.values.shape[1:], table.values[0].size
            level = row[column : column + size]
            column += size
            if table.interpolation == "linear":
                level += (t - row[START]) * row[column : column + size]
                column += size
            values[name] = level.reshape(shape)
        return values


def _levels_and_slopes(table: Input, times: np.ndarray) -> list[np.ndarray]:
    """Arrays [time, element] that hold just after `times`. A constant table has no slopes."""
    values = table.values.reshape(len(table.times), -1)
    knots_passed = np.searchsorted(table.times, times, side="right")
    last = np.maximum(knots_passed - 1, 0)
    if table.interpolation == "constant":
        return [values[last]]
    slopes = np.pad(np.diff(values, axis=0) / np.diff(table.times)[:, None], ((1, 1), (0, 0)))[knots_passed]
    return [values[last] + (times - table.times[last])[:, None] * slopes, slopes]
