"""Which column of a data table holds what, in the wide form and in the long one."""

import re
from collections.abc import Collection
from typing import NamedTuple

from jaxfit.core.errors import InputError, unknown
from jaxfit.tables.simulations import SIMULATION
from jaxfit.tables.table import Table, is_remark
from jaxfit.tables.unread import refuse_values

_ELEMENT = re.compile(r"(.+)\[(\d+(?:, *\d+)*)\]")
_SUFFIXES = {"sd": "_SD", "weight": "_weight", "limit": "_LOD"}
_CONDITION = ("condition", "conditionId", "simulationConditionId")
_LABEL = ("observable", "observableId", "variable", "species")
_VALUE = ("value", "measurement")
_COMPANIONS = {"sd": ("sd", "sigma"), "weight": ("weight",), "limit": ("lod", "detection_limit")}
_UNUSED = ("replicate", "replicateId")
HEADINGS = ("time", "condition", *_LABEL, *_VALUE)


class Columns(NamedTuple):
    """A column of measurements, and those that go with it."""

    value: str
    sd: str | None = None
    weight: str | None = None
    limit: str | None = None


class TableLayout(NamedTuple):
    time: str
    condition: str | None
    label: str | None  # in the long form, the column that says what each row measures
    measured: list[Columns]


def split_element(label: str, variables: Collection[str]) -> tuple[str, tuple[int, ...]]:
    """Split `hb[3]` into ("hb", (3,)). A whole variable has an empty index."""
    match = None if label in variables else _ELEMENT.fullmatch(str(label))
    return (match[1], tuple(map(int, match[2].split(",")))) if match else (label, ())


class NameLookup:
    """The model's variables or conditions, found in any letter case as long as only one can be meant."""

    def __init__(self, variables: Collection[str]) -> None:
        self.variables = dict.fromkeys(variables)
        self._folded: dict[str, str | None] = {}
        for name in variables:
            self._folded[name.casefold()] = None if name.casefold() in self._folded else name

    def in_any_case(self, name: str) -> str | None:
        """Return the only known name that equals this one but for letter case, or None."""
        return self._folded.get(name.casefold())

    def find(self, label: str) -> tuple[str, tuple[int, ...]] | None:
        """Return the variable that a label names, and the index of its element, or None."""
        name, index = split_element(label, self.variables)
        if name in self.variables:
            return name, index
        if whole := self.in_any_case(label):
            return whole, ()
        variable = self.in_any_case(name)
        return (variable, index) if variable else None


def find_layout(table: Table, names: NameLookup) -> TableLayout:
    """Find what each column holds.

    A wide table has a column for each variable. A long one has a column of names and one of values.
    """

    def column(*headings: str) -> str | None:
        return table.find_one(headings, but=names.variables)

    time = table.find("time")
    if time is None:
        raise _missing_time_error(table)
    condition, label = column(*_CONDITION), column(*_LABEL)
    value = (table.find_one(_VALUE) or column(SIMULATION)) if label else None
    remarks = [name for name in table.columns if is_remark(name) and not names.find(name)]
    refuse_values(table, remarks)
    taken = {time, condition, *map(column, _UNUSED)}
    rest = [name for name in table.columns if name not in taken]
    if label is None or (value is None and names.find(label)):
        return TableLayout(time, condition, None, _wide_columns(table, names, rest))
    if value is None:
        raise InputError(
            f"{table.source}: a table with a column {label!r} needs a column 'value' for the measurements"
        )
    companions = {role: table.find_one(headings) for role, headings in _COMPANIONS.items()}
    for name in rest:
        if name not in (label, value, *companions.values()) and not is_remark(name):
            known = ["condition", "replicate", "notes", *sum(_COMPANIONS.values(), ())]
            raise InputError(
                f"{unknown('column', name, known, table.source)} Beside {label!r} and {value!r}, a column "
                "is time, sd, weight, lod, condition, replicate or notes."
            )
    return TableLayout(time, condition, label, [Columns(value, **companions)])


def _missing_time_error(table: Table) -> InputError:
    hint = ""
    if similar := [name for name in table.columns if re.match(r"time|t\b", name.casefold())]:
        hint = f". If {similar[0]!r} is in the model's unit of time, name it 'time'"
    elif table.source.lower().endswith(".exp"):
        hint = (
            f". A scan over {table.columns[0]!r} is not supported: give each of its values a condition, and "
            "the table the columns 'time' and 'condition'"
        )
    return InputError(f"{table.source}: there is no column 'time' among {', '.join(table.columns)}{hint}")


def _wide_columns(table: Table, names: NameLookup, columns: list[str]) -> list[Columns]:
    """Group the columns by variable. One that nothing reads is refused, as it is most likely misspelt."""
    measured: dict[object, dict[str, str]] = {}

    def assign(key: object, role: str, column: str) -> None:
        if (other := measured[key].setdefault(role, column)) != column:
            raise InputError(f"{table.source}: the columns {other!r} and {column!r} mean the same. Keep one.")

    for column in columns:
        if key := names.find(column):
            measured.setdefault(key, {})
            assign(key, "value", column)
    for column in (column for column in columns if not names.find(column) and not is_remark(column)):
        cut = max(column.rfind("_"), column.rfind(" "))
        stem, suffix = column[: max(cut, 0)], column[cut + 1 :]
        role = next((role for role, end in _SUFFIXES.items() if end.lower() == f"_{suffix.lower()}"), None)
        if role is None or names.find(stem) not in measured:
            companions = (roles["value"] + end for roles in measured.values() for end in _SUFFIXES.values())
            raise InputError(
                f"{unknown('column', column, [*names.variables, *companions], table.source)} A column holds "
                "a state or an observable, or its _SD, _weight or _LOD; or it is time, condition, replicate "
                "or notes. A long table has the columns observable and value."
            )
        assign(names.find(stem), role, column)
    if not measured:
        raise InputError(f"{table.source}: it holds no measurement of {', '.join(names.variables)}")
    return [Columns(**roles) for roles in measured.values()]
