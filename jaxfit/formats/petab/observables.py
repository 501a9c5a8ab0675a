"""The observable table."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from jaxfit.core.errors import InputError
from jaxfit.formats.network.names import Names
from jaxfit.formats.network.sheet import Rows, Sheet, named_rows
from jaxfit.formats.petab.placeholders import KINDS, Measurable, placeholder
from jaxfit.formulas import tree
from jaxfit.formulas.tree import Formula, argument
from jaxfit.objective.data.observables import Observable

_OPTIONAL = (
    "observableName",
    "observableTransformation",
    "noiseDistribution",
    "observablePlaceholders",
    "noisePlaceholders",
)
_TRANSFORMS = {"lin": "linear", "log": "log", "log10": "log10"}
_DISTRIBUTIONS = {
    f"{prefix}{name}": (name, transform)
    for name in ("normal", "laplace")
    for prefix, transform in (("", None), ("log-", "log"), ("log10-", "log10"))
}


def observable_rows(sources: Sequence[Any]) -> dict[str, tuple[Sheet, int]]:
    required = ["observableId", "observableFormula", "noiseFormula"]
    return named_rows(
        [Sheet(source, required, _OPTIONAL).refuse_misspelt().refuse_unread_values() for source in sources],
        "observableId",
    )


def read_observable(name: str, sheet: Sheet, row: int, names: Names) -> Measurable:
    formulas = []
    for kind in KINDS:
        if (formula := sheet.formula(row, f"{kind}Formula", names)) is None:
            raise InputError(f"{sheet.place(row, f'{kind}Formula')}: it is empty")
        formulas.append(formula)
    declared = [_placeholders(kind, name, sheet, row, formulas) for kind in KINDS]
    local = {
        own: argument(placeholder(kind, position))
        for kind, listed in zip(KINDS, declared, strict=True)
        for position, own in enumerate(listed)
    }
    formula = names.meant(formulas[0], sheet.place(row, "observableFormula"), local)
    itself = {} if names.in_model(name) else {name: formula}
    noise = names.meant(formulas[1], sheet.place(row, "noiseFormula"), local | itself)
    distribution, implied = sheet.choice(row, "noiseDistribution", _DISTRIBUTIONS, ("normal", None))
    transform = sheet.choice(row, "observableTransformation", _TRANSFORMS, implied or "linear")
    if implied not in (None, transform):
        raise InputError(f"{sheet.place(row)}: its transformation and its noise distribution disagree")
    observable = Observable(formula, noise=noise, distribution=distribution, transform=transform)
    return Measurable(observable, (len(declared[0]), len(declared[1])))


def require_same_noise(table: Rows, observables: Mapping[str, Observable]) -> None:
    """Before version 1, the measurement table had these two columns. They may repeat the observable's."""
    sheet = table.sheet
    if not sheet.columns.keys() & {"observableTransformation", "noiseDistribution"}:
        return
    for row, name in zip(table.rows, table.texts("observableId"), strict=True):
        distribution, transform = observables[name].distribution, observables[name].transform
        stated, implied = sheet.choice(row, "noiseDistribution", _DISTRIBUTIONS, (distribution, None))
        agreements = {
            "observableTransformation": sheet.choice(row, "observableTransformation", _TRANSFORMS, transform)
            == transform,
            "noiseDistribution": stated == distribution and implied in (None, transform),
        }
        for column in (column for column, agrees in agreements.items() if not agrees):
            raise InputError(
                f"{sheet.place(row, column)}: {sheet.texts(column)[row]!r} is not what the observable table "
                f"says of {name!r} ({distribution} noise on {transform} scale). Move the column there."
            )


def _placeholders(kind: str, name: str, sheet: Sheet, row: int, formulas: Sequence[Formula]) -> list[str]:
    """Version 2 lists them, and version 1 numbers them."""
    if listed := sheet.texts(f"{kind}Placeholders")[row]:
        return [part.strip() for part in listed.split(";")]
    pattern = re.compile(rf"{kind}Parameter([1-9][0-9]*)_{re.escape(name)}")
    found = {own for own in tree.names("symbol", *formulas) if pattern.fullmatch(own)}
    expected = [f"{kind}Parameter{number}_{name}" for number in range(1, len(found) + 1)]
    for missing in (own for own in expected if own not in found):
        raise InputError(f"{sheet.place(row)}: placeholders are numbered from 1, and {missing} is missing")
    return expected
