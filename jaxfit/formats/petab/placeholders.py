"""The placeholders of observables, and what each measurement puts in their place."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from jaxfit.core.errors import InputError
from jaxfit.formats.network.names import Names
from jaxfit.formats.network.sheet import Rows, Sheet
from jaxfit.formulas.tree import Formula, apply, argument, piecewise, substitute, symbol
from jaxfit.objective.data.observables import Observable
from jaxfit.objective.readout.observer import Bindings

KINDS = ("observable", "noise")

_Values = dict[str, float | str]


class Measurable(NamedTuple):
    observable: Observable  # whose formulas have the model's ids as symbols
    placeholders: tuple[int, int]  # how many of each of `KINDS`


def placeholder(kind: str, position: int) -> str:
    """A name that no file can have."""
    return f"{kind} parameter {position + 1}"


def is_placeholder(name: str) -> bool:
    return re.fullmatch(r"\w+ parameter \d+", name) is not None


def bind(
    tables: Iterable[Rows], measurable: Mapping[str, Measurable], names: Names
) -> tuple[dict[str, Observable], Bindings]:
    """The observables, and the values of each measurement. Rows that are alike share one mapping."""
    distinct: dict[str, dict[tuple, _Values]] = {name: {} for name in measurable}
    bindings = []
    for table in tables:
        columns = (table.texts(name) for name in ("observableId", *(f"{kind}Parameters" for kind in KINDS)))
        for row, name, *cells in zip(table.rows, *columns, strict=True):
            if (key := (table.sheet, *cells)) not in distinct[name]:
                distinct[name][key] = _values(table.sheet, row, measurable[name], names)
            bindings.append(distinct[name][key])
    return {
        name: _with_choices(own.observable, list(distinct[name].values()), names)
        for name, own in measurable.items()
    }, bindings


def _values(sheet: Sheet, row: int, measurable: Measurable, names: Names) -> _Values:
    values = {}
    for kind, count in zip(KINDS, measurable.placeholders, strict=True):
        column = f"{kind}Parameters"
        given, where = sheet.parts(row, column), sheet.place(row, column)
        if len(given) != count:
            raise InputError(
                f"{where}: the observable has {count} placeholder{'s' * (count != 1)} for "
                f"{column}, and this row gives {len(given)}"
            )
        for position, value in enumerate(given):
            if isinstance(value, str):
                names.meant(symbol(value), where)  # to refuse an unknown name in its place
            values[placeholder(kind, position)] = value
    return values


def _with_choices(observable: Observable, rows: list[_Values], names: Names) -> Observable:
    """Only numbers and parameters can be passed. For any other name, a row gets the number of a choice."""
    chosen: dict[Formula, Formula] = {}
    for key in list(rows[0]) if rows else ():
        given = dict.fromkeys(values[key] for values in rows)
        others = [name for name in given if isinstance(name, str) and name not in names.parameters]
        if not others:
            continue
        choice = f"{key}, choice"
        for values in rows:
            number = others.index(name) if (name := values[key]) in others else -1
            values |= {choice: float(number), key: name if number < 0 else 0.0}
        options = [
            (names.meant(symbol(name), key), apply("eq", argument(choice), number))
            for number, name in enumerate(others)
        ]
        chosen[argument(key)] = piecewise(options, argument(key))
    formula, noise = (substitute(part, chosen) for part in (observable.formula, observable.noise))
    return replace(observable, formula=formula, noise=noise)
