"""The condition and experiment tables, as periods that each begin with some changes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxfit.core.errors import InputError, unknown
from jaxfit.formats.petab.names import Names
from jaxfit.formats.petab.sheet import Sheet, named_rows
from jaxfit.formulas.tree import Formula

Changes = Mapping[str, Formula]


class Experiment(NamedTuple):
    before: Changes | None  # those of a pre-equilibration
    periods: Sequence[tuple[float, Changes]]  # at least one, in order of time


AS_IT_IS = Experiment(None, [(0.0, {})])


def wide_conditions(sheets: Sequence[Sheet], names: Names, key: str = "conditionId") -> dict[str, Changes]:
    """Version 1: a row for each condition, and a column for each target."""
    targets = {
        (sheet, column): names.target(column, f"{sheet.table.source}, column {column!r}")
        for sheet in sheets
        for column in sheet.others
    }
    return {
        name: {
            targets[sheet, column]: names.value(formula, sheet.place(row, column))
            for column in sheet.others
            if (formula := sheet.formula(row, column)) is not None
        }
        for name, (sheet, row) in named_rows(sheets, key).items()
    }


def long_conditions(sources: Sequence[Any], names: Names) -> dict[str, Changes]:
    """Version 2: a row for each change."""
    conditions: dict[str, dict[str, Formula]] = {}
    for sheet in (Sheet(source, ["conditionId", "targetId", "targetValue"]) for source in sources):
        for row in sheet:
            changes = conditions.setdefault(sheet.name(row, "conditionId"), {})
            target = names.target(sheet.name(row, "targetId"), sheet.place(row, "targetId"))
            where, formula = sheet.place(row, "targetValue"), sheet.formula(row, "targetValue")
            if formula is None:
                raise InputError(f"{where}: it is empty")
            if target in changes:
                raise InputError(f"{sheet.place(row)}: this condition sets {target!r} twice")
            changes[target] = names.value(formula, where)
    return dict(conditions)


def read_experiments(sources: Sequence[Any], conditions: Mapping[str, Changes]) -> dict[str, Experiment]:
    periods: dict[str, dict[float, dict[str, Formula]]] = {}
    for sheet in (Sheet(source, ["experimentId", "time", "conditionId"]) for source in sources):
        for row in sheet:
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
