"""Writes values back: as PEtab's parameter and simulation tables, and as SBML."""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxfit.core.distributions import MOST_DECADES
from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter
from jaxfit.formats.network.component import NetworkComponent
from jaxfit.formats.petab.problem import PetabComponent
from jaxfit.formats.sbml.write import with_values
from jaxfit.objective.data.points import Points, as_matrix, read_points
from jaxfit.objective.definition import ProblemDefinition
from jaxfit.objective.evaluation.evaluate import Evaluation
from jaxfit.objective.joint import Joint, JointDefinition
from jaxfit.objective.problem import BaseProblem, Problem
from jaxfit.tables.write import encoded_table, format_table

Table = tuple[list[str], list[list[Any]]]
_PARAMETERS, _SIMULATIONS = "parameters.tsv", "simulations.tsv"


def export(problem: Problem | Joint, point: Any, folder: str | os.PathLike[str]) -> None:
    """Write `parameters.tsv`, `simulations.tsv` and, for a model from a file, `model.xml`.

    No file is overwritten.

    Args:
        point: A result, a mapping, or a table of one point.
    """
    if not isinstance(problem, BaseProblem):
        raise InputError(f"export takes a jaxfit.Problem, not {type(problem).__name__}")
    definition = problem.definition
    given = read_points(point, problem.parameters)
    require_one_point(given)
    values = dict(zip(problem.parameters, as_matrix(given, problem.parameters)[0].tolist(), strict=True))
    prepare(definition, folder)
    _write(Path(folder, _PARAMETERS), format_table(*_parameter_table(definition, values)))
    for name, own in _models(definition).items():
        by_id = {own.network_model.names.in_model(key) or key: values[key] for key in own.parameters}
        _write(Path(folder, name), with_values(own.network_model.network, by_id))
    if definition.measurement_labels():
        columns, rows = simulation_table(definition, definition.evaluate_points(given, details=True))
        kept = [place for place, name in enumerate(columns) if place and name != "measurement"]
        # PEtab has the simulation in the place of the measurement.
        kept.insert(columns.index("measurement") - 1, kept.pop())
        header, *rows = ([row[place] for place in kept] for row in (columns, *rows))
        _write(Path(folder, _SIMULATIONS), format_table(header, rows))


def require_one_point(given: Points) -> None:
    if len(given.names) != 1:
        raise InputError(f"{given.source}: one point can be exported, and these are {len(given.names)}")


def prepare(problem: ProblemDefinition, folder: str | os.PathLike[str]) -> None:
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: the folder cannot be made ({error.strerror})") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: the folder cannot be written to")
    for name in (_PARAMETERS, _SIMULATIONS, *_models(problem)):
        if os.path.lexists(Path(folder, name)):
            raise InputError(f"{Path(folder, name)}: it exists already. Name another folder, or remove it.")


def simulation_table(problem: ProblemDefinition, found: Evaluation) -> Table:
    """A row for each point and measurement."""
    measurements = _with_detection_limits(problem)
    # A user's own column may have one of our names.
    names = [f"{name}_given" if name in ("point", "simulation") else name for name in measurements]
    rows = [
        [point, *measurement, value if math.isfinite(value) else None]
        for point, predicted in zip(found.name, found.details.predicted.tolist(), strict=True)
        for *measurement, value in zip(*measurements.values(), predicted, strict=True)
    ]
    return ["point", *names, "simulation"], rows


def _with_detection_limits(problem: ProblemDefinition) -> dict[str, list]:
    """Unmarked, a value below a limit would be read back as a measurement of that limit."""
    columns, parts = problem.measurement_columns(), problem.components.values()
    censored = [is_below for part in parts for is_below in part.measurements.censored.tolist()]
    if not any(censored):
        return columns
    pairs = zip(columns["measurement"], censored, strict=True)
    if any(isinstance(part, PetabComponent) for part in parts):  # PEtab has no column for limits
        return columns | {"measurement": [f"<{value!r}" if is_below else value for value, is_below in pairs]}
    return columns | {"lod": [value if is_below else None for value, is_below in pairs]}


def _write(path: Path, text: str) -> None:
    try:
        with path.open("xb") as file:
            file.write(encoded_table(text) if path.suffix == ".tsv" else text.encode())
    except OSError as error:
        raise InputError(f"{path}: it cannot be written ({error.strerror})") from None


def _file_labels(problem: ProblemDefinition) -> list[tuple[str, ProblemDefinition]]:
    """Return each component with the suffix that its model's file gets."""
    if not isinstance(problem, JointDefinition):
        return [("", problem)]
    return [
        (f"_{label}{inner}", own)
        for label, part in problem.members.items()
        for inner, own in _file_labels(part)
    ]


def _models(problem: ProblemDefinition) -> dict[str, NetworkComponent]:
    """By the names of their files."""
    models: dict[str, NetworkComponent] = {}
    for label, own in _file_labels(problem):
        if isinstance(own, NetworkComponent):
            name = "model" + re.sub(r"[^\w-]", "_", label)
            models[f"{name}{len(models) if f'{name}.xml' in models else ''}.xml"] = own
    return models


def _parameter_table(problem: ProblemDefinition, values: Mapping[str, float]) -> Table:
    """A PEtab problem's own table keeps its other columns."""
    first, stated = _file_labels(problem)[0][1], dict[str, dict[str, Any]]()
    version = first.petab.version if isinstance(first, PetabComponent) else 1
    for sheet in first.petab.parameter_sheets if isinstance(first, PetabComponent) else ():
        for row, name in enumerate(sheet.texts("parameterId")):
            stated[name] = {heading: sheet.cell(row, heading) for heading in sheet.all_headings}
    rows = [
        _parameter_row(stated.get(name, {"parameterId": name}), parameter, values[name], version)
        for name, parameter in problem.parameters.items()
        if name in stated or not (parameter.fixed and _belongs_in_model(first, name))
    ]
    columns = list(dict.fromkeys(column for row in rows for column in row)) or ["parameterId"]
    return columns, [list(map(row.get, columns)) for row in rows]


def _belongs_in_model(problem: ProblemDefinition, name: str) -> bool:
    """PEtab's table takes no species, size or local parameter. The SBML gets their values."""
    known = (
        problem.network_model.network.quantities.get(name) if isinstance(problem, PetabComponent) else None
    )
    return known is not None and known.kind != "parameter"


def _parameter_row(
    stated: dict[str, Any], parameter: Parameter, value: float, version: int
) -> dict[str, Any]:
    row = dict(stated)
    if version == 1:
        row.setdefault("parameterScale", "log10" if parameter.scale == "log" else "lin")
    if "lowerBound" not in row or not parameter.fixed:
        lower, upper = parameter.lower, parameter.upper
        if parameter.scale == "log":  # the search's own limits, as PEtab has no log scale without bounds
            lower, upper = lower or 10.0**-MOST_DECADES, min(upper, 10.0**MOST_DECADES)
        row |= {"lowerBound": lower, "upperBound": upper} | ({"integer": 1} if parameter.integer else {})
    flag = int(not parameter.fixed) if version == 1 else str(not parameter.fixed).lower()
    return row | {"nominalValue": value, "estimate": flag}
