"""Experiments, as periods that each begin with some changes, and the tables that state them."""

import math
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

from jaxfit.core.errors import InputError, unknown
from jaxfit.formats.network.names import NameScope
from jaxfit.formats.network.petab_table import PetabTable, read_formula, required_formula
from jaxfit.formulas.tree import Formula
from jaxfit.tables.reader import TableRow, rows_by_name
from jaxfit.tables.table import is_remark
from jaxfit.tables.unread import refuse_values

Changes = Mapping[str, Formula]  # the new value of each target


class Experiment(NamedTuple):
    """What is done to the model in one simulation. To a user, this is a condition.

    Attributes:
        changes: The values that it sets at its start.
        preequilibration: The changes under which the model first runs to a steady state, if it does.
        start: The first time.
        later: The time and the changes of each further period, in the order of time.
    """

    changes: Changes
    preequilibration: Changes | None = None
    start: float = 0.0
    later: Sequence[tuple[float, Changes]] = ()

    @property
    def first_changes(self) -> list[Changes]:
        """The changes with which each of its one or two runs of the solver begins."""
        return [self.changes] if self.preequilibration is None else [self.changes, self.preequilibration]

    @property
    def period_changes(self) -> list[Changes]:
        """The changes of each period after the pre-equilibration."""
        return [self.changes, *(changes for _, changes in self.later)]


def target_columns(table: PetabTable, known: Container[str]) -> list[str]:
    """Return the columns of a wide table that set something: all but empty ones and remarks."""
    remarks = [column for column in table.others if is_remark(column) and column not in known]
    refuse_values(table.table, remarks)
    return [column for column in table.others if column not in remarks and any(table.texts(column))]


def wide_conditions(tables: Sequence[PetabTable], names: NameScope) -> Mapping[str, Changes]:
    """Read tables with a row for each condition and a column for each target, as in PEtab 1."""
    conditions: dict[str, dict[str, Formula]] = {name: {} for name in rows_by_name(tables, "condition")}
    columns = [(table, column) for table in tables for column in target_columns(table, names)]
    targets = [names.add_target(name, f"{table.table.source}, column {name!r}") for table, name in columns]
    for (table, column), target in zip(columns, targets, strict=True):
        values: dict[str, Formula | None] = {}  # a long table repeats a few texts
        for row in table:
            if (text := row.text(column)).upper() == "#N/A":
                raise InputError(
                    f"{row.place(column)}: the cell holds the error #N/A. Enter its value, or leave "
                    "it empty to keep the model's."
                )
            if text not in values:
                formula = read_formula(row, column, names)
                values[text] = formula and names.resolve_setting(formula, row.place(column))
            if (value := values[text]) is not None:
                conditions[row.text(table.key)][target] = value
    return conditions


def read_experiments(
    sources: Sequence[Any], condition_sources: Sequence[Any], names: NameScope, only: Container[str] | None
) -> dict[str, Experiment]:
    """Read the experiment tables and the condition tables of PEtab 2.

    Where several models share the tables, `only` names this model's experiments. The others are passed over,
    as their conditions may set what this model lacks.
    """
    rows = _long_rows(sources, ["experimentId", "time", "conditionId"], only)
    used = None if only is None else {row.text("conditionId") for row in rows}
    conditions: dict[str, dict[str, Formula]] = {}
    for row in _long_rows(condition_sources, ["conditionId", "targetId", "targetValue"], used):
        changes = conditions.setdefault(row.text("conditionId"), {})
        target = names.add_target(row.required_text("targetId"), row.place("targetId"))
        formula = required_formula(row, "targetValue", names)
        if target in changes:
            raise InputError(f"{row.place()}: this condition sets {target!r} twice")
        changes[target] = names.resolve_setting(formula, row.place("targetValue"))

    periods: dict[str, dict[float, dict[str, Formula]]] = {}  # of each experiment, by their times
    for row in rows:
        time, condition = row.number("time"), row.text("conditionId")
        if not time < math.inf:
            raise InputError(f"{row.place('time')}: a period begins at a number or at -inf")
        if condition and condition not in conditions:
            raise unknown("condition", condition, conditions, row.place("conditionId"))
        changes = periods.setdefault(row.text("experimentId"), {}).setdefault(time, {})
        if twice := changes.keys() & conditions.get(condition, {}).keys():
            raise InputError(f"{row.place()}: two conditions set {min(twice)!r} at this time")
        changes |= conditions.get(condition, {})

    experiments = {}
    for name, changes_at in periods.items():
        preequilibration = changes_at.pop(-math.inf, None)
        (start, changes), *later = sorted(changes_at.items()) or [(0.0, {})]
        experiments[name] = Experiment(changes, preequilibration, start, later)
    return experiments


def _long_rows(
    sources: Sequence[Any], headings: Sequence[str], only: Container[str] | None
) -> list[TableRow]:
    """Return the rows of some tables. With `only`, keep those whose first column has one of these names."""
    tables = [PetabTable(source, headings) for source in sources]
    for table in tables:
        table.refuse_unread_values()
    named_rows = [(row.required_text(table.key), row) for table in tables for row in table]
    return [row for name, row in named_rows if only is None or name in only]
