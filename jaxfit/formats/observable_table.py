"""A user's table of observables: the formula of each, and its noise."""

import math
import re
from collections.abc import Container
from typing import Any

from jaxfit.core.errors import InputError
from jaxfit.formulas.parse import parse
from jaxfit.objective.data.observables import Observable
from jaxfit.tables.named_rows import NamedRows
from jaxfit.tables.unread import filled_cells, is_for_people

_HEADINGS = {
    "name": ("observableId", "id", "observable", "name", "observableName"),
    "formula": ("formula", "observableFormula", "expression"),
    "noise": ("noise", "sd", "noiseFormula", "sigma"),
    "distribution": ("distribution", "noiseDistribution"),
    "transform": ("transform", "observableTransformation", "transformation", "scale"),
}
# Each with the transform that it implies.
_DISTRIBUTIONS = {
    **{name: (name, None) for name in ("normal", "laplace", "negative_binomial")},
    **{f"{log}-{name}": (name, log) for log in ("log", "log10") for name in ("normal", "laplace")},
}
_TRANSFORMS = {"linear": "linear", "lin": "linear", "log": "log", "ln": "log", "log10": "log10"}


def read_observables(source: Any, known: Container[str] = ()) -> dict[str, tuple[Observable, str]]:
    """Each observable, and the place of its row. A `known` name is no number, even if it is Inf."""
    rows = NamedRows(source, _HEADINGS, "observable")
    rows.refuse_unread_values()
    _refuse_unread_formulas(rows, known)
    return {name: (_observable(rows, row, known), rows.place(row)) for row, name in enumerate(rows.names)}


def _refuse_unread_formulas(rows: NamedRows, known: Container[str]) -> None:
    """Without its formula or its noise, an observable would still have a value, but another one."""
    for column in (column for column in rows.others if not is_for_people(column)):
        for row, cell in filled_cells(rows.table, column):
            names = re.findall(r"\b[^\W\d]\w*+(?! *\()", cell)
            if cell != rows.names[row] and names and all(name in known for name in names):
                raise InputError(
                    f"{rows.table.place(row, column)}: {cell!r} would be ignored, as this column is not "
                    "read. Name the column 'formula' or 'noise', or 'notes' if it is meant for people."
                )


def _observable(rows: NamedRows, row: int, known: Container[str]) -> Observable:
    distribution, implied = rows.choice(row, "distribution", _DISTRIBUTIONS) or ("normal", None)
    transform = rows.choice(row, "transform", _TRANSFORMS) or implied or "linear"
    if implied not in (None, transform):
        raise InputError(
            f"{rows.place(row, 'transform')}: the distribution {rows.text(row, 'distribution')!r} has the "
            f"transform {implied!r}. Leave this cell empty, or write {distribution!r} there."
        )
    formula, noise = _formula(rows, row, "formula", known), _formula(rows, row, "noise", ())
    if isinstance(noise, float) and not 0 < noise < math.inf:
        raise InputError(f"{rows.place(row, 'noise')}: the noise must be above 0 and finite, not {noise:g}")
    try:
        return Observable(formula, noise=noise, distribution=distribution, transform=transform)
    except InputError as error:
        raise InputError(f"{rows.place(row)}: {error}") from None


def _formula(rows: NamedRows, row: int, role: str, known: Container[str]) -> float | str | None:
    if role not in rows.columns:
        return None
    text = rows.cell(row, role).strip()
    cell = rows.table.number_or_text(text, row, rows.columns[role])
    if role == "formula" and text in known:
        return text
    if isinstance(cell, float):
        return None if math.isnan(cell) else cell
    # Only to name the cell in an error. It stays text, as only there may noise name its own observable.
    parse(cell, rows.place(row, role))
    return cell
