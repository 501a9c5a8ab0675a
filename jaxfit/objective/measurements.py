"""A user's data table, as one entry for each measured number."""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxfit.core.errors import InputError, unknown
from jaxfit.tables.read import read_table
from jaxfit.tables.table import Table, is_remark

_ELEMENT = re.compile(r"(.+)\[(\d+(?:, *\d+)*)\]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SPREADS = ("_SD", "_weight")

Shapes = Mapping[str, tuple[int, ...]]  # of the model's variables


class Measurements(NamedTuple):
    """In the order of the table: row by row, and from left to right."""

    condition: np.ndarray  # of names; "" where the table has no such column
    time: np.ndarray
    variable: np.ndarray  # of names
    element: np.ndarray  # the position in the flattened variable
    value: np.ndarray
    weight: np.ndarray  # 1 / SD

    @classmethod
    def none(cls) -> "Measurements":
        return cls(*(np.zeros(0, kind) for kind in (str, float, str, int, float, float)))


def split_element(label: str, variables: Collection[str]) -> tuple[str, tuple[int, ...]]:
    """`hb[3]` as ("hb", (3,)). A whole variable has no index."""
    match = None if label in variables else _ELEMENT.fullmatch(str(label))
    return (match[1], tuple(map(int, match[2].split(",")))) if match else (label, ())


def element_label(variable: str, shape: tuple[int, ...], element: int) -> str:
    return f"{variable}[{','.join(map(str, np.unravel_index(element, shape)))}]" if shape else variable


def data_table(source: Any, variables: Collection[str]) -> Table:
    return source if isinstance(source, Table) else read_table(source, ["time", "condition", *variables])


def read_measurements(
    table: Table,
    starts: np.ndarray,
    shapes: list[dict[str, tuple[int, ...]]],
    conditions: Collection[str] | None,
) -> Measurements:
    """`starts` and `shapes` have an entry for each stage of the model."""
    variables = list(shapes[0])
    time_column = table.find("time")
    if time_column is None:
        raise InputError(f"{table.source}: there is no column 'time' among {', '.join(table.columns)}")
    condition_column = None if "condition" in variables else table.find("condition")
    columns = [
        _Column(table, name, variables) for name in _measured(table, variables, time_column, condition_column)
    ]
    wanted = np.any([column.present.reshape(len(table), -1).any(axis=1) for column in columns], axis=0)
    if not any(column.weights[column.present].any() for column in columns):
        raise InputError(f"{table.source}: every measurement is missing or has the weight 0")
    times = _times(table, time_column, wanted, starts[0])
    names = _conditions(table, condition_column, wanted, conditions)
    stages = np.searchsorted(starts, times, side="right") - 1
    parts = zip(*(column.entries(stages, shapes) for column in columns), strict=True)
    row, *rest = (np.concatenate(part) for part in parts)
    order = np.argsort(row, kind="stable")
    return Measurements(names[row[order]], times[row[order]], *(column[order] for column in rest))


def _measured(table: Table, variables: list[str], *others: str | None) -> list[str]:
    """The columns that hold measurements. One that nothing reads is most likely a typing mistake."""
    measured = [column for column in table.columns if split_element(column, variables)[0] in variables]
    spreads = [table.find(column + suffix) for column in measured for suffix in _SPREADS]
    for column in table.columns:
        if column not in (*measured, *spreads, *others, table.find("replicate")) and not is_remark(column):
            known = [*variables, *(name + suffix for name in measured for suffix in _SPREADS)]
            raise InputError(
                f"{unknown('column', column, known, table.source)} A column holds a state or an observable, "
                "or its _SD or _weight; or it is time, condition, replicate or notes."
            )
    if not measured:
        raise InputError(f"{table.source}: it holds no measurement of {', '.join(variables)}")
    return measured


def _times(table: Table, column: str, wanted: np.ndarray, start: float) -> np.ndarray:
    times = table.numbers(column)
    if times.ndim != 1:
        raise InputError(f"{table.source}: the column {column!r} must hold one number in each row")
    for row in np.flatnonzero(wanted & ~(times >= start)).tolist():
        cause = "is missing"
        if not math.isnan(times[row]):
            cause = f"{times[row]:g} is before the model's start, t0 = {start:g}"
        raise InputError(f"{table.place(row, column)}: the time {cause}")
    return times


def _conditions(
    table: Table, column: str | None, wanted: np.ndarray, known: Collection[str] | None
) -> np.ndarray:
    if column is None:
        if known is not None and len(known) > 1:
            raise InputError(
                f"{table.source}: the problem has several conditions, so add a column 'condition'"
            )
        return np.full(len(table), next(iter(known or [""])))
    names = list(table.texts(column))
    # A condition that is named by a dose may be written as 1 in one place and as 1.0 in another.
    by_number = {float(name): name for name in known or () if _is_number(name)}
    for row in np.flatnonzero(wanted).tolist():
        if not names[row]:
            raise InputError(f"{table.place(row, column)}: the condition is missing")
        if known is not None and names[row] not in known:
            if not (_is_number(names[row]) and float(names[row]) in by_number):
                raise unknown("condition", names[row], known, table.place(row, column))
            names[row] = by_number[float(names[row])]
    return np.array(names)


def _is_number(name: str) -> bool:
    return _NUMBER.fullmatch(name) is not None


class _Column:
    def __init__(self, table: Table, name: str, variables: list[str]) -> None:
        self.table, self.name = table, name
        self.variable, self.index = split_element(name, variables)
        self.values = table.numbers(name)
        self.present = ~np.isnan(self.values)
        self._refuse(np.isinf(self.values), name, "a measurement must be finite")
        self.weights = self._weights()

    def _refuse(self, wrong: np.ndarray, column: str, cause: str) -> None:
        if (wrong & self.present).any():
            raise InputError(
                f"{self.table.place(int(np.argwhere(wrong & self.present)[0, 0]), column)}: {cause}"
            )

    def _weights(self) -> np.ndarray:
        sd, weight = (self.table.find(self.name + suffix) for suffix in _SPREADS)
        if sd and weight:
            raise InputError(f"{self.table.source}: give either {sd!r} or {weight!r}, not both")
        column = sd or weight
        if column is None:
            return np.ones_like(self.values)
        given = self.table.numbers(column)
        if given.ndim > 1 and given.shape != self.values.shape:
            raise InputError(
                f"{self.table.source}: {column!r} has shape {given.shape}, not {self.values.shape}"
            )
        given = np.broadcast_to(given.T, self.values.T.shape).T
        if weight:
            self._refuse(~(np.isfinite(given) & (given >= 0)), weight, "a weight must be a number, 0 or more")
            return given
        given = np.where(np.isnan(given) | ~self.present, 1.0, given)
        self._refuse(~(np.isfinite(given) & (given > 0)), column, "an SD must be above 0 and finite")
        return 1 / given

    def entries(self, stages: np.ndarray, shapes: list[dict[str, tuple[int, ...]]]) -> tuple[np.ndarray, ...]:
        """Row, variable, element, value and weight of each number."""
        row, *inner = np.nonzero(self.present)
        index = np.array([*(np.full_like(row, fixed) for fixed in self.index), *inner], int).reshape(
            -1, len(row) or 1
        )
        element = np.zeros_like(row)
        for stage in np.unique(stages[row]):
            shape, here = shapes[stage][self.variable], stages[row] == stage
            if not len(index) and math.prod(shape) == 1:  # such as `2 * y` of a model with one state
                continue
            fits = len(index) == len(shape) and (shape > index.T).all(axis=1)
            if not np.all(fits | ~here):
                place = self.table.place(row[np.argmax(here & np.logical_not(fits))], self.name)
                label = element_label(self.variable, shape, 0)
                raise InputError(
                    f"{place}: {self.variable!r} has shape {shape} at that time; a column is like {label}"
                )
            element[here] = np.ravel_multi_index(tuple(index[:, here]), shape) if shape else 0
        return (
            row,
            np.full(len(row), self.variable),
            element,
            self.values[self.present],
            self.weights[self.present],
        )
