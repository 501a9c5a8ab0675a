"""The condition and experiment tables, as periods that each begin with some changes."""

import math
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

from jaxfit.core.errors import InputError, unknown
from jaxfit.formats.network.names import Names
from jaxfit.formats.network.sheet import Sheet, named_rows
from jaxfit.formulas.tree import Formula
from jaxfit.tables.table import is_remark
from jaxfit.tables.unread import refuse_values

Changes = Mapping[str, Formula]


class Experiment(NamedTuple):
    before: Changes | None  # those of a pre-equilibration
    periods: Sequence[tuple[float, Changes]]  # at least one, in order of time


AS_IT_IS = Experiment(None, [(0.0, {})])


def target_columns(sheet: Sheet, known: Container[str]) -> list[str]:
    """Of a wide table: all but those that are empty, or meant for people."""
    remarks = [name for name in sheet.others if is_remark(name) and name not in known]
    refuse_values(sheet.table, remarks)
    return [name for name in sheet.others if name not in remarks and any(sheet.texts(name))]


def wide_conditions(sheets: Sequence[Sheet], names: Names, key: str = "conditionId") -> dict[str, Changes]:
    """Version 1: a row for each condition, and a column for each target."""
    rows = named_rows(sheets, key)
    columns = [(sheet, column) for sheet in sheets for column in target_columns(sheet, names)]
    targets = [names.target(column, f"{sheet.table.source}, column {column!r}") for sheet, column in columns]
    conditions: dict[str, dict[str, Formula]] = {name: {} for name in rows}
    for (sheet, column), target in zip(columns, targets, strict=True):
        values: dict[str, Formula | None] = {}  # a long table repeats a few texts
        for row, (name, text) in enumerate(zip(sheet.texts(key), sheet.texts(column), strict=True)):
            if text.upper() == "#N/A":
                raise InputError(
                    f"{sheet.place(row, column)}: the cell holds the error #N/A. Enter its value, or leave "
                    "it empty to keep the model's."
                )
            if text not in values:
                formula = sheet.formula(row, column, names)
                values[text] = formula and names.value(formula, sheet.place(row, column))
            if (value := values[text]) is not None:
                conditions[name][target] = value
    return dict(conditions)


def _long_conditions(sources: Sequence[Any], names: Names, only: Container[str] | None) -> dict[str, Changes]:
    """Version 2: a row for each change."""
    conditions: dict[str, dict[str, Formula]] = {}
    for sheet in (Sheet(source, ["conditionId", "targetId", "targetValue"]) for source in sources):
        sheet.refuse_unread_values()
        for row in sheet:
            if only is not None and sheet.name(row, "conditionId") not in only:
                continue
            changes = conditions.setdefault(sheet.name(row, "conditionId"), {})
            target = names.target(sheet.name(row, "targetId"), sheet.place(row, "targetId"))
            where, formula = sheet.place(row, "targetValue"), sheet.formula(row, "targetValue", names)
            if formula is None:
                raise InputError(f"{where}: it is empty")
            if target in changes:
                raise InputError(f"{sheet.place(row)}: this condition sets {target!r} twice")
            changes[target] = names.value(formula, where)
    return dict(conditions)


def read_experiments(
    sources: Sequence[Any], condition_sources: Sequence[Any], names: Names, only: Container[str] | None
) -> dict[str, Experiment]:
    """`only` has this model's experiments. The conditions of others may name what it lacks."""
    sheets = [
        Sheet(source, ["experimentId", "time", "conditionId"]).refuse_unread_values() for source in sources
    ]
    rows = [
        (own, row) for own in sheets for row in own if only is None or own.name(row, "experimentId") in only
    ]
    used = None if only is None else {sheet.texts("conditionId")[row] for sheet, row in rows}
    conditions = _long_conditions(condition_sources, names, used)
    periods: dict[str, dict[float, dict[str, Formula]]] = {}
    for sheet, row in rows:
        time, condition = sheet.number(row, "time"), sheet.texts("conditionId")[row]
        if not time < math.inf:
            raise InputError(f"{sheet.place(row, 'time')}: a period begins at a number or at -inf")
        if condition and condition not in conditions:
            raise unknown("condition", condition, conditions, sheet.place(row, "conditionId"))
        changes = periods.setdefault(sheet.name(row, "experimentId"), {}).setdefault(time, {})
        for target in changes.keys() & conditions.get(condition, {}).keys():
            raise InputError(f"{sheet.place(row)}: two conditions set {target!r} at this time")
        changes |= conditions.get(condition, {})
    experiments = {}
    for name, own in periods.items():
        before = own.pop(-math.inf, None)
        experiments[name] = Experiment(before, sorted(own.items()) or AS_IT_IS.periods)
    return experiments
