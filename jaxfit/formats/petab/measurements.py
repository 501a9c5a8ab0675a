"""PEtab's measurement table, and the experiments that its rows refer to."""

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
from jaxfit.tables.table import Place, plain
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
    """Check all rows, and return those of one among the `models` that share the table."""
    values, censored = table.table.numbers_or_limits(table.columns["measurement"])
    rows = []
    for row, value, is_censored in zip(table, values.tolist(), censored.tolist(), strict=True):
        if not math.isfinite(value):
            cause = "give its detection limit, as in <0.05" if is_censored else "it must be a finite number"
            raise InputError(f"{row.place('measurement')}: {cause}")
        owner = row.text("modelId") if "modelId" in table.columns else ""
        if owner not in models and (owner or len(models) > 1):
            raise unknown("model", owner, models, row.place("modelId"))
        if owner in ("", model):
            rows.append(row)
    return rows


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
    """Read the numbers of the rows. `labels` names the experiment of each."""
    values, censored, places = {}, {}, []
    times = [row.number("time") for row in rows]
    for row, time, label in zip(rows, times, labels, strict=True):
        if not time >= (start := experiments[label].start):
            cause = "is missing" if math.isnan(time) else f"{time:g} is before the start, {start:g}"
            raise InputError(f"{row.place()}: the time {cause}")
        table, column = row.reader.table, row.reader.columns["measurement"]
        if row.reader not in values:
            values[row.reader], censored[row.reader] = table.numbers_or_limits(column)
        places.append(Place(table, row.index, column))
    return Measurements(
        condition=np.array(labels, str),
        time=np.array(times),
        variable=np.array([row.text("observableId") for row in rows], str),
        element=np.zeros(len(rows), int),
        value=np.array([values[row.reader][row.index] for row in rows]),
        weight=np.ones(len(rows)),  # the noise comes from the observables
        censored=np.array([censored[row.reader][row.index] for row in rows]),
        has_sd=np.zeros(len(rows), bool),
        weighted=np.zeros(len(rows), bool),
        place=np.fromiter(places, object),
    )
