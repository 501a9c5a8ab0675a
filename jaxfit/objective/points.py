"""Parameter vectors that a user names: a mapping, a result, or a table with one column for each."""

import json
import os
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxfit.core.errors import InputError, as_number, unknown
from jaxfit.core.parameters import Parameter, nominal_value
from jaxfit.core.result import Result
from jaxfit.tables.decode import read_text
from jaxfit.tables.read import read_table


class Points(NamedTuple):
    names: list[str]
    columns: dict[str, np.ndarray]  # NaN where no value is given
    source: str
    single: bool  # one point, that was not given as a table


def read_points(source: Any, parameters: Mapping[str, Parameter]) -> Points:
    if isinstance(source, Points):
        return source
    if source is None:
        return Points(["nominal"], {}, "", single=True)
    where = "the point"
    if isinstance(source, str | os.PathLike) and (text := read_text(os.fsdecode(source))).lstrip().startswith(
        "{"
    ):
        where = os.fsdecode(source)
        source = _from_json(text, where)
    if isinstance(source, Result):
        source = source.best_parameters
    if isinstance(source, Mapping) and not any(np.ndim(value) for value in source.values()):
        columns = {name: np.array([as_number(value, f"{where}: {name!r}")]) for name, value in source.items()}
        return Points(["1"], columns, where, single=True)
    table = read_table(source, ["point", *parameters])
    label = None if "point" in parameters else table.find("point")
    columns = {name: table.numbers(name) for name in table.columns if name != label}
    if not len(table):
        raise InputError(f"{table.source}: it holds no point")
    for name, values in columns.items():
        if values.ndim != 1:
            raise InputError(f"{table.source}: the column {name!r} must hold one number in each row")
        for row in np.flatnonzero(~np.isfinite(values) & (name in parameters)).tolist():
            raise InputError(f"{table.place(row, name)}: the value is missing or infinite")
    labels = table.texts(label) if label else [""] * len(table)
    return Points(
        [text or str(row) for row, text in enumerate(labels, 1)], columns, table.source, single=False
    )


def _from_json(text: str, path: str) -> Mapping[str, Any]:
    """What `fit --json` printed, or a plain object of names and values."""
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: it is not valid JSON ({error.msg})") from None
    values = content.get("best_parameters", content)
    if not isinstance(values, Mapping):
        raise InputError(f"{path}: it holds no best parameters")
    return values


def as_matrix(points: Points, parameters: Mapping[str, Parameter]) -> np.ndarray:
    """[point, parameter]. A parameter without a column takes its nominal value."""
    for name in points.columns:
        if name not in parameters:
            raise unknown("parameter", name, parameters, points.source)
    matrix = np.empty((len(points.names), len(parameters)))
    for position, (name, parameter) in enumerate(parameters.items()):
        matrix[:, position] = points.columns[name] if name in points.columns else nominal_value(parameter)
    return matrix


def start_values(source: Any, parameters: Mapping[str, Parameter]) -> dict[str, float]:
    """The first point's values. It may come from another version of the model, with other parameters."""
    points = read_points(source, parameters)
    others = [name for name in points.columns if name not in parameters]
    if others and len(others) == len(points.columns):
        raise unknown("parameter", others[0], parameters, "start" if points.single else points.source)
    if others:
        warnings.warn(f"the start values of {', '.join(map(str, others))} match no parameter", stacklevel=3)
    return {name: float(values[0]) for name, values in points.columns.items() if name in parameters}
