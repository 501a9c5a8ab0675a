"""PEtab's measurement table, and the experiments that its rows refer to."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.core.errors import InputError, unknown
from jaxfit.formats.network.experiments import Changes, Experiment
from jaxfit.formats.network.petab_table import PetabTable
from jaxfit.objective.data.measurements import Measurements
from jaxfit.tables.read import read_table
from jaxfit.tables.reader import TableRow
from jaxfit.tables.simulations import SIMULATION, without_simulations
from jaxfit.tables.table import places, plain
from jaxfit.tables.unread import is_yes_or_no

_OPTIONAL = ["observableParameters", "noiseParameters", "datasetId", "replicateId"]
_NOISE_COLUMNS = ["observableTransformation", "noiseDistribution"]  # drafts of PEtab had them in this table


def measurement_table(source: Any, version: int) -> PetabTable:
    """Read a measurement table. An exported table of simulations serves as one too."""
    required, optional = ["observableId", "measurement", "time"], _OPTIONAL + _NOISE_COLUMNS
    if version == 1:
        required.append("simulationConditionId")
    optional += ["preequilibrationConditionId"] if version == 1 else ["experimentId", "modelId"]
    cells = without_simulations(read_table(source, required + optional, may_be_empty=True))
    table = PetabTable(cells, required, optional, {"measurement": ["measurement", SIMULATION]})
    table.refuse_misspelt_headings()
    if "simulationConditionId" in table.others and "experimentId" not in table.columns:
        raise InputError(f"{cells.source}: in PEtab 2, the column 'experimentId' names the conditions")
    harmless = ["point", SIMULATION]  # jaxfit's outputs have these
    for column in table.others:
        if plain(column) == "measurementtype" or "censor" in plain(column):
            table.refuse_filled(
                column,
                "Censored, ordinal and semiquantitative data are not supported, but for a value below a "
                "detection limit: write that as in <0.05. Remove the other such rows, and this column.",
            )
        elif plain(column) == "preequilibrationconditionid":
            table.refuse_filled(
                column, "In PEtab 2, an experiment's period at the time -inf pre-equilibrates."
            )
        distinct = {cell for _, cell in cells.shown_cells(column)}
        if len(distinct) == 1 and is_yes_or_no(*distinct):  # such as `useData`, if all rows agree
            harmless.append(column)
    table.refuse_unread_values(harmless)
    return table


def rows_of_model(table: PetabTable, model: str, models: Sequence[str]) -> list[TableRow]:
    """Return the rows of one among the `models` that share the table."""
    if "modelId" not in table.columns and len(models) == 1:
        return list(table)
    for row in table:
        if (owner := row.text("modelId")) not in models and (owner or len(models) > 1):
            raise unknown("model", owner, models, row.place("modelId"))
    return [row for row in table if row.text("modelId") in ("", model)]


def paired_conditions(
    rows: Sequence[TableRow], conditions: Mapping[str, Changes]
) -> tuple[dict[str, Experiment], list[str]]:
    """Return an experiment for each pair of conditions in PEtab 1, and the experiment of each row.

    An experiment has the name of its condition, or `before:condition` where that is needed to tell the
    pre-equilibrations of one condition apart.
    """
    pairs = [(row.text("preequilibrationConditionId"), row.text("simulationConditionId")) for row in rows]
    # For each condition, the ordered set of the pre-equilibrations that come before it.
    preceding: dict[str, dict[str, None]] = {name: {} for name in conditions}
    for row, (before, name) in zip(rows, pairs, strict=True):
        if before and before not in conditions:
            raise unknown("condition", before, conditions, row.place("preequilibrationConditionId"))
        if name not in conditions:
            raise unknown("condition", name, conditions, row.place("simulationConditionId"))
        preceding[name][before] = None
    labels, experiments = {}, {}
    for name in conditions:
        for before in preceding[name] or [""]:
            label = labels[before, name] = f"{before}:{name}" if before and len(preceding[name]) > 1 else name
            experiments[label] = Experiment(conditions[name], conditions.get(before))
    return experiments, [labels[pair] for pair in pairs]


def named_experiments(
    rows: Sequence[TableRow], experiments: dict[str, Experiment]
) -> tuple[dict[str, Experiment], list[str]]:
    """Return the experiments in PEtab 2, and that of each row. An empty name leaves the model as it is."""
    labels = [row.text("experimentId") for row in rows]
    for row, label in zip(rows, labels, strict=True):
        if label and label not in experiments:
            raise unknown("experiment", label, experiments, row.place("experimentId"))
    return {"": Experiment({})} | experiments if "" in labels else experiments, labels


def read_measurements(
    rows: Sequence[TableRow], labels: Sequence[str], experiments: Mapping[str, Experiment]
) -> Measurements:
    """Read and check the numbers of the rows. `labels` names the experiment of each."""
    parts = []
    for reader, its_rows in itertools.groupby(rows, lambda row: row.reader):
        table, column, indices = reader.table, reader.columns["measurement"], [row.index for row in its_rows]
        arrays = table.numbers(reader.columns["time"]), *table.numbers_or_limits(column)
        parts.append([*(array[indices] for array in arrays), places(table, indices, column)])
    time, value, censored, place = map(np.concatenate, zip(*parts, strict=True))
    if not np.isfinite(value).all():
        first = np.isfinite(value).argmin()
        cause = "give its detection limit, as in <0.05" if censored[first] else "it must be a finite number"
        raise InputError(f"{place[first]}: {cause}")
    for row, row_time, label in zip(rows, time.tolist(), labels, strict=True):
        if not row_time >= (start := experiments[label].start):
            cause = "is missing" if math.isnan(row_time) else f"{row_time:g} is before the start, {start:g}"
            raise InputError(f"{row.place()}: the time {cause}")
    return Measurements(
        condition=np.array(labels, str),
        time=time,
        variable=np.array([row.text("observableId") for row in rows], str),
        element=np.zeros(len(rows), int),
        value=value,
        weight=np.ones(len(rows)),  # the noise comes from the observables
        censored=censored,
        has_sd=np.zeros(len(rows), bool),
        weighted=np.zeros(len(rows), bool),
        place=place,
    )
