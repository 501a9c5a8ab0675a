"""PEtab's observable table, and what each measurement puts in the place of an observable's placeholders."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxfit.core.errors import InputError
from jaxfit.formats.network.names import NameScope
from jaxfit.formats.network.petab_table import PetabTable, read_list, required_formula
from jaxfit.formats.observable_table import TRANSFORMS, distribution_words, read_noise_model
from jaxfit.formulas import tree
from jaxfit.formulas.tree import Formula, apply, argument, piecewise, substitute, symbol
from jaxfit.objective.data.observables import Observable
from jaxfit.objective.readout.observer import Bindings
from jaxfit.tables.reader import TableRow, rows_by_name

_KINDS = ("observable", "noise")  # the two formulas of an observable, each with its own placeholders
_LAWS = ("normal", "laplace")  # PEtab has no others
_REQUIRED = ("observableId", "observableFormula", "noiseFormula")
_NOISE_MODEL = ("noiseDistribution", "observableTransformation")
_OPTIONAL = ("observableName", *_NOISE_MODEL, "observablePlaceholders", "noisePlaceholders")
_Binding = dict[str, float | str]  # a number or a parameter for each placeholder


def observable_rows(sources: Sequence[Any]) -> dict[str, TableRow]:
    tables = [PetabTable(source, _REQUIRED, _OPTIONAL) for source in sources]
    for table in tables:
        table.refuse_misspelt_headings()
        table.refuse_unread_values()
    return rows_by_name(tables, "observable")


def bind_observables(
    definitions: Mapping[str, TableRow], measurements: Sequence[TableRow], names: NameScope
) -> tuple[dict[str, Observable], Bindings]:
    """Read the observables, and the values that each measurement gives to their placeholders.

    Measurements with the same cells share one binding.
    """
    observables, counts = {}, {}
    for name, row in definitions.items():
        observables[name], counts[name] = _read_observable(name, row, names)
    distinct: dict[str, dict[tuple, _Binding]] = {name: {} for name in definitions}
    bindings = []
    for row in measurements:
        name = row.text("observableId")
        key = row.reader, row.text("observableParameters"), row.text("noiseParameters")
        if key not in distinct[name]:
            distinct[name][key] = _read_binding(row, counts[name], names)
        bindings.append(distinct[name][key])
        if "noiseDistribution" in row.reader.columns or "observableTransformation" in row.reader.columns:
            _require_same_noise(row, name, observables[name])
    for name in definitions:
        observables[name] = _with_choices(observables[name], list(distinct[name].values()), names)
    return observables, bindings


def is_placeholder(name: str) -> bool:
    return re.fullmatch(r"\w+ parameter \d+", name) is not None


def _placeholder(kind: str, index: int) -> str:
    """Return the name of a placeholder in formulas and bindings. No file can have such a name."""
    return f"{kind} parameter {index + 1}"


def _read_observable(name: str, row: TableRow, names: NameScope) -> tuple[Observable, dict[str, int]]:
    """Return the observable, and how many placeholders of each kind it has."""
    formula, noise = (required_formula(row, f"{kind}Formula", names) for kind in _KINDS)
    placeholders = {kind: _placeholder_names(kind, name, row, [formula, noise]) for kind in _KINDS}
    local = {
        placeholder: argument(_placeholder(kind, index))
        for kind in _KINDS
        for index, placeholder in enumerate(placeholders[kind])
    }
    formula = names.resolve(formula, row.place("observableFormula"), local)
    itself = {} if names.model_id(name) else {name: formula}  # the noise may read its observable
    noise = names.resolve(noise, row.place("noiseFormula"), local | itself)
    distribution, transform = read_noise_model(row, *_NOISE_MODEL, _LAWS)
    observable = Observable(formula, noise=noise, distribution=distribution, transform=transform)
    return observable, {kind: len(placeholders[kind]) for kind in _KINDS}


def _placeholder_names(kind: str, name: str, row: TableRow, formulas: Sequence[Formula]) -> list[str]:
    """Return the file's names of the placeholders, in order. PEtab 2 lists them, and PEtab 1 numbers them."""
    if listed := row.text(f"{kind}Placeholders"):
        return [part.strip() for part in listed.split(";")]
    pattern = re.compile(rf"{kind}Parameter([1-9][0-9]*)_{re.escape(name)}")
    used = set(filter(pattern.fullmatch, tree.names("symbol", *formulas)))
    expected = [f"{kind}Parameter{number}_{name}" for number in range(1, len(used) + 1)]
    if missing := [placeholder for placeholder in expected if placeholder not in used]:
        raise InputError(f"{row.place()}: placeholders are numbered from 1, and {missing[0]} is missing")
    return expected


def _read_binding(row: TableRow, counts: Mapping[str, int], names: NameScope) -> _Binding:
    binding = {}
    for kind, count in counts.items():
        column = f"{kind}Parameters"
        values = read_list(row, column)
        if len(values) != count:
            raise InputError(
                f"{row.place(column)}: the observable has {count} placeholder{'' if count == 1 else 's'} for "
                f"{column}, and this row gives {len(values)}"
            )
        for index, value in enumerate(values):
            if isinstance(value, str):
                names.resolve(symbol(value), row.place(column))  # to refuse an unknown name in its place
            binding[_placeholder(kind, index)] = value
    return binding


def _with_choices(observable: Observable, bindings: list[_Binding], names: NameScope) -> Observable:
    """Let placeholders stand for ids and inputs, though a binding can pass only numbers and parameters.

    Each such name becomes a branch of the formula. The bindings are changed in place: they get an entry with
    the index of their branch, or -1 if they pass a number or a parameter.
    """
    choices: dict[Formula, Formula] = {}
    for placeholder in list(bindings[0]) if bindings else ():
        values = dict.fromkeys(binding[placeholder] for binding in bindings)
        others = [name for name in values if isinstance(name, str) and name not in names.parameters]
        if not others:
            continue
        choice = f"{placeholder}, choice"
        for binding in bindings:
            binding[choice] = -1.0
            if (value := binding[placeholder]) in others:
                binding[choice], binding[placeholder] = float(others.index(str(value))), 0.0
        branches = [
            (names.resolve(symbol(name), placeholder), apply("eq", argument(choice), index))
            for index, name in enumerate(others)
        ]
        choices[argument(placeholder)] = piecewise(branches, argument(placeholder))
    formula, noise = substitute(observable.formula, choices), substitute(observable.noise, choices)
    return replace(observable, formula=formula, noise=noise)


def _require_same_noise(row: TableRow, name: str, observable: Observable) -> None:
    """Refuse a noise model in the measurement table, unless it repeats that of the observable table."""
    law, transform = observable.distribution, observable.transform
    for column, words, agreeing in (
        ("observableTransformation", TRANSFORMS, [transform]),
        ("noiseDistribution", distribution_words(_LAWS), [(law, None), (law, transform)]),
    ):
        if row.choice(column, words) not in (None, *agreeing):
            raise InputError(
                f"{row.place(column)}: {row.text(column)!r} is not what the observable table "
                f"says of {name!r} ({law} noise on {transform} scale). Move the column there."
            )
