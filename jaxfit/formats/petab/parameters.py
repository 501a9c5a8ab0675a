"""The parameter table."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter, declare
from jaxfit.core.priors import KINDS, Prior, implied_prior, of_logarithm, truncated
from jaxfit.formats.network.sheet import Sheet, named_rows
from jaxfit.formats.parameter_table import default_scale
from jaxfit.tables.table import plain

_PRIORS = {
    1: (
        "objectivePriorType",
        "objectivePriorParameters",
        "initializationPriorType",
        "initializationPriorParameters",
    ),
    2: ("priorDistribution", "priorParameters"),
}
_BASES = {"lin": 0.0, "log": math.e, "log10": 10.0}
_FLAGS = {
    "1": True,
    "true": True,
    "1.0": True,
    "1,0": True,
    "0": False,
    "false": False,
    "0.0": False,
    "0,0": False,
}
# Version 1's names, each with its kind and whether that holds on the parameter's scale.
_OLD_KINDS = {
    **{kind: (kind, False) for kind in ("uniform", "normal", "laplace")},
    **{f"log{kind.title()}": (f"log-{kind}", False) for kind in ("uniform", "normal", "laplace")},
    **{f"parameterScale{kind.title()}": (kind, True) for kind in ("uniform", "normal", "laplace")},
}


def parameter_sheet(source: Any, version: int) -> Sheet:
    optional = [
        "lowerBound",
        "upperBound",
        "nominalValue",
        "parameterScale",
        "parameterName",
        "integer",  # not of the standard, but `export` writes it
        *_PRIORS[version],
    ]
    sheet = Sheet(source, ["parameterId", "estimate"], optional).refuse_misspelt()
    own, other = _PRIORS[version][0], _PRIORS[3 - version][0]
    if any(sheet.texts(other)):  # to pass over it would change the value
        raise InputError(f"{sheet.table.source}: PEtab {version} has {own!r}, and not {other!r}")
    # These only say how to search.
    harmless = [
        name for name in sheet.others if plain(name).startswith(("initialization", "hierarchical", "scale"))
    ]
    for column in (name for name in sheet.others if "prior" in plain(name) and name not in harmless):
        sheet.refuse_filled(
            column, f"PEtab {version} states a prior in {' and '.join(_PRIORS[version][:2])}."
        )
    return sheet.refuse_unread_values(harmless)


def read_parameters(sheets: Sequence[Sheet], version: int) -> dict[str, Parameter]:
    parameters: dict[str, Parameter] = {}
    for name, (sheet, row) in named_rows(sheets, "parameterId").items():
        parameter = _parameter(sheet, row, version)
        try:
            parameters |= declare({name: parameter})
        except InputError as error:
            raise InputError(f"{sheet.place(row)}: {error}") from None
    if version == 2 and any(parameter.prior for parameter in parameters.values()):
        for name, own in parameters.items():  # there, no prior is a uniform one
            if own.prior is None and 0 < own.upper - own.lower < math.inf:
                parameters[name] = replace(own, prior=implied_prior(own.lower, own.upper))
    return parameters


def _parameter(sheet: Sheet, row: int, version: int) -> Parameter:
    lower, upper, nominal = (sheet.number(row, name) for name in ("lowerBound", "upperBound", "nominalValue"))
    base = sheet.choice(row, "parameterScale", _BASES, None)
    sheet.name(row, "estimate")
    if not sheet.choice(row, "estimate", _FLAGS, False):
        if math.isnan(nominal):
            raise InputError(
                f"{sheet.place(row, 'nominalValue')}: a parameter that is not estimated needs a value"
            )
        return Parameter(nominal, nominal, scale="log" if base and nominal > 0 else "linear")
    for bound, name in ((lower, "lowerBound"), (upper, "upperBound")):
        if math.isnan(bound):
            raise InputError(f"{sheet.place(row, name)}: a parameter that is estimated needs both bounds")
    if lower == upper:  # no prior has any weight on one point
        return Parameter(lower, upper, scale="log" if base and lower > 0 else "linear")
    # A bound of 0 is allowed on log scale, but no search could reach it there.
    scale = default_scale(lower, upper) if base is None else "log" if base and lower != 0 else "linear"
    integer = sheet.choice(row, "integer", _FLAGS, False)
    scale = "linear" if integer else scale
    priors = [
        _prior(sheet, row, *columns, base or 0, Parameter(lower, upper, scale=scale), version)
        for columns in zip(_PRIORS[version][::2], _PRIORS[version][1::2], strict=True)
    ]
    prior, distribution = priors[0], priors[-1]
    start: Any = distribution
    if math.isinf(upper - lower) and start is None:
        middle = min(max(0 if math.isnan(nominal) else nominal, lower), upper)
        # Not a `Normal`, which sampling would take for the prior of a parameter without bounds.
        start = prior or Prior("normal", middle, abs(middle) or 1)
    known = None if math.isnan(nominal) else nominal
    return Parameter(
        lower, upper, scale=scale, nominal=known, distribution=start, prior=prior, integer=integer
    )


def _prior(
    sheet: Sheet,
    row: int,
    kind_column: str,
    numbers_column: str,
    base: float,
    searched: Parameter,
    version: int,
) -> Prior | None:
    numbers: list[Any] = sheet.parts(row, numbers_column)
    kinds = _OLD_KINDS if version == 1 else {kind: (kind, False) for kind in KINDS}
    kind, on_scale = sheet.choice(row, kind_column, kinds, ("uniform", True))
    bounds = searched.lower, searched.upper
    if kind == "uniform" and not numbers:
        # It is flat over the bounds. On the scale of the search, that is no more than they say.
        differs = not on_scale and searched.scale == "log" and bounds[0] < bounds[1] < math.inf
        return implied_prior(*bounds) if differs else None
    try:
        prior = Prior(kind, *numbers)
        if version == 2:
            return truncated(prior, *bounds)
        return of_logarithm(prior, base) if on_scale and base else prior
    except InputError as error:
        raise InputError(f"{sheet.place(row, numbers_column)}: {error}") from None
