"""The measurement table."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.core.errors import InputError, unknown
from jaxfit.formats.network.experiments import AS_IT_IS, Changes, Experiment
from jaxfit.formats.network.sheet import Rows, Sheet
from jaxfit.objective.data.measurements import Measurements
from jaxfit.tables.table import places, plain
from jaxfit.tables.unread import is_yes_or_no

_OPTIONAL = ("observableParameters", "noiseParameters", "datasetId", "replicateId")
_OF_OLD_DRAFTS = ("observableTransformation", "noiseDistribution")
_OUR_OUTPUTS = ("point", "simulation")


def measurement_sheet(source: Any, version: int) -> Sheet:
    required = ["observableId", "measurement", "time", *["simulationConditionId"] * (version == 1)]
    own = ["preequilibrationConditionId"] if version == 1 else ["experimentId", "modelId"]
    sheet = Sheet(source, required, [*own, *_OPTIONAL, *_OF_OLD_DRAFTS]).refuse_misspelt()
    if "simulationConditionId" in sheet.others and "experimentId" not in sheet.columns:
        raise InputError(f"{sheet.table.source}: in PEtab 2, the column 'experimentId' names the conditions")
    for column in sheet.others:
        if plain(column) == "measurementtype" or "censor" in plain(column):
            sheet.refuse_filled(
                column,
                "Censored, ordinal and semiquantitative data are not supported, but for a value below a "
                "detection limit: write that as in <0.05. Remove the other such rows, and this column.",
            )
        elif plain(column) == "preequilibrationconditionid":
            sheet.refuse_filled(
                column, "In PEtab 2, an experiment's period at the time -inf pre-equilibrates."
            )
    uniform = [column for column in sheet.others if _says_the_same_of_all(sheet, column)]
    return sheet.refuse_unread_values([*uniform, *_OUR_OUTPUTS])


def _says_the_same_of_all(sheet: Sheet, column: str) -> bool:
    """A column such as `useData` that is true in every row sets no row apart."""
    first, *others = {cell for _, cell in sheet.table.shown_cells(column)} or {""}
    return not others and is_yes_or_no(first)


def rows_of(sheet: Sheet, model: str, models: Sequence[str]) -> Rows:
    """`models` are those that share the sheet."""
    values, below = sheet.table.numbers_or_limits(sheet.columns["measurement"])
    owners = sheet.texts("modelId") if "modelId" in sheet.columns else [""] * len(values)
    for row in sheet:
        if not math.isfinite(values[row]):
            cause = "give its detection limit, as in <0.05" if below[row] else "it must be a finite number"
            raise InputError(f"{sheet.place(row, 'measurement')}: {cause}")
        if owners[row] not in models and (owners[row] or len(models) > 1):
            raise unknown("model", owners[row], models, sheet.place(row, "modelId"))
    return Rows(sheet, [row for row in sheet if owners[row] in ("", model)])


def paired_conditions(
    tables: Sequence[Rows], conditions: Mapping[str, Changes]
) -> tuple[dict[str, Experiment], list[str]]:
    """Version 1: an experiment for each pair of conditions, and the experiment of each measurement."""
    pairs: list[tuple[str, str]] = []
    for table in tables:
        columns = "preequilibrationConditionId", "simulationConditionId"
        pairs += zip(*map(table.texts, columns), strict=True)
        for column in columns:
            for row, name in zip(table.rows, table.texts(column), strict=True):
                if name not in conditions and (name or column == columns[1]):
                    raise unknown("condition", name, conditions, table.sheet.place(row, column))
    befores: dict[str, dict[str, None]] = {name: {} for name in conditions}
    for before, name in pairs:
        befores[name][before] = None
    labels = {
        (before, name): f"{before}:{name}" if before and len(own) > 1 else name
        for name, own in befores.items()
        for before in own or [""]
    }
    experiments = {
        label: Experiment(conditions[before] if before else None, [(0.0, conditions[name])])
        for (before, name), label in labels.items()
    }
    return experiments, [labels[pair] for pair in pairs]


def named_experiments(
    tables: Sequence[Rows], experiments: Mapping[str, Experiment]
) -> tuple[dict[str, Experiment], list[str]]:
    """Version 2, as `paired_conditions`."""
    labels = []
    for table in tables:
        labels += table.texts("experimentId")
        for row, name in zip(table.rows, table.texts("experimentId"), strict=True):
            if name and name not in experiments:
                raise unknown("experiment", name, experiments, table.sheet.place(row, "experimentId"))
    return {**({"": AS_IT_IS} if "" in labels else {}), **experiments}, labels


def read_measurements(
    tables: Sequence[Rows], labels: Sequence[str], experiments: Mapping[str, Experiment]
) -> Measurements:
    parts = []
    for table in tables:
        sheet, column = table.sheet, table.sheet.columns["measurement"]
        values, below = sheet.table.numbers_or_limits(column)
        times = sheet.table.numbers(sheet.columns["time"])
        own = (
            np.array(table.texts("observableId"), str),
            *(array[table.rows] for array in (times, values, below)),
        )
        parts.append((*own, places(sheet.table, table.rows, column)))
    variable, time, value, censored, place = map(np.concatenate, zip(*parts, strict=True))
    starts = np.array([experiments[label].periods[0][0] for label in labels])
    for row in np.flatnonzero(~(time >= starts)).tolist():
        cause = (
            "is missing" if math.isnan(time[row]) else f"{time[row]:g} is before the start, {starts[row]:g}"
        )
        raise InputError(f"{place[row].table.place(place[row].row)}: the time {cause}")
    none = np.zeros(len(time), int)
    return Measurements(
        np.array(labels, str), time, variable, none, value, none + 1.0, censored, none > 0, none > 0, place
    )
