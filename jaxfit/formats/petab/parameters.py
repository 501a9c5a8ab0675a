"""PEtab's parameter table."""

import difflib
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxfit.core.display import listed
from jaxfit.core.errors import InputError, unknown
from jaxfit.core.parameters import Parameter, declare
from jaxfit.core.priors import KINDS, Prior, implied_prior, of_logarithm, truncated
from jaxfit.core.topics import Caveat, Topic
from jaxfit.formats.network.names import NameScope
from jaxfit.formats.network.petab_table import PetabTable, read_list
from jaxfit.formats.parameter_table import default_scale
from jaxfit.tables.reader import FLAGS, TableRow
from jaxfit.tables.table import plain

# The column `integer` is not the standard's, but `export` writes it.
_OPTIONAL = ("lowerBound", "upperBound", "nominalValue", "parameterScale", "parameterName", "integer")
# The columns of a prior's kind and of its arguments, in each version. PEtab 1 has two more for the starts.
_PRIOR = {1: ("objectivePriorType", "objectivePriorParameters"), 2: ("priorDistribution", "priorParameters")}
_STARTS = ("initializationPriorType", "initializationPriorParameters")
_SEARCH_HINTS = ("initialization", "hierarchical", "scale")  # prefixes of columns that only guide a search
_LOG_BASES = {"lin": 0.0, "log": math.e, "log10": 10.0}  # 0 stands for no logarithm
# PEtab 1's words for priors, each with its kind and whether that holds on the parameter's scale.
_VERSION_1_KINDS = {
    **{kind: (kind, False) for kind in ("uniform", "normal", "laplace")},
    **{f"log{kind.title()}": (f"log-{kind}", False) for kind in ("uniform", "normal", "laplace")},
    **{f"parameterScale{kind.title()}": (kind, True) for kind in ("uniform", "normal", "laplace")},
}
_MAX_LISTED = 12


def parameter_table(source: Any, version: int) -> PetabTable:
    """Read a parameter table, and refuse a prior that is not in the columns of this version."""
    prior_columns, other_column = _PRIOR[version], _PRIOR[2 if version == 1 else 1][0]
    optional = [*_OPTIONAL, *prior_columns, *(_STARTS if version == 1 else ())]
    table = PetabTable(source, ["parameterId", "estimate"], optional)
    table.refuse_misspelt_headings()
    if any(table.texts(other_column)):
        raise InputError(
            f"{table.table.source}: PEtab {version} has {prior_columns[0]!r}, and not {other_column!r}"
        )
    harmless = [column for column in table.others if plain(column).startswith(_SEARCH_HINTS)]
    for column in table.others:
        if "prior" in plain(column) and column not in harmless:
            table.refuse_filled(column, f"PEtab {version} states a prior in {' and '.join(prior_columns)}.")
    table.refuse_unread_values(harmless)
    return table


def read_parameters(rows: Mapping[str, TableRow], version: int) -> dict[str, Parameter]:
    parameters: dict[str, Parameter] = {}
    for name, row in rows.items():
        parameter = _parameter(row, version)
        with row.naming_place():
            parameters |= declare({name: parameter})
    # In PEtab 2, once any parameter has a prior, the others have uniform ones.
    if version == 2 and any(parameter.prior for parameter in parameters.values()):
        for name, parameter in parameters.items():
            if parameter.prior is None and 0 < parameter.upper - parameter.lower < math.inf:
                parameters[name] = replace(parameter, prior=implied_prior(parameter.lower, parameter.upper))
    return parameters


def _parameter(row: TableRow, version: int) -> Parameter:
    """Read one row. In PEtab 2, starts are drawn from the prior; PEtab 1 has further columns for them."""
    lower, upper, nominal = map(row.number, ("lowerBound", "upperBound", "nominalValue"))
    log_base, estimate = row.choice("parameterScale", _LOG_BASES), row.choice("estimate", FLAGS)
    if estimate is None:
        raise InputError(f"{row.place('estimate')}: it is empty")
    if not estimate:
        if math.isnan(nominal):
            raise InputError(f"{row.place('nominalValue')}: a parameter that is not estimated needs a value")
        lower = upper = nominal
    for bound, column in ((lower, "lowerBound"), (upper, "upperBound")):
        if math.isnan(bound):
            raise InputError(f"{row.place(column)}: a parameter that is estimated needs both bounds")
    if lower == upper:  # a fixed parameter gets no prior
        return Parameter(lower, upper, scale="log" if log_base and lower > 0 else "linear")

    integer = bool(row.choice("integer", FLAGS))
    if log_base is None and not integer:
        scale = default_scale(lower, upper)
    else:  # a bound of 0 is allowed on log scale, but no search could reach it there
        scale = "log" if log_base and lower != 0 and not integer else "linear"
    bounded = Parameter(lower, upper, scale=scale)
    prior = _prior(row, _PRIOR[version], bounded, version)
    starts = _prior(row, _STARTS, bounded, version) if version == 1 else prior
    if math.isinf(upper - lower) and starts is None:
        middle = min(max(0 if math.isnan(nominal) else nominal, lower), upper)
        # Not a `Normal`, which sampling would take for the prior of a parameter without bounds.
        starts = prior or Prior("normal", middle, abs(middle) or 1)
    value = None if math.isnan(nominal) else nominal
    return replace(bounded, nominal=value, distribution=starts, prior=prior, integer=integer)


def _prior(row: TableRow, columns: tuple[str, str], parameter: Parameter, version: int) -> Prior | None:
    """Read a distribution from the `columns` of its kind and its arguments. None means a flat one."""
    kind_column, arguments_column = columns
    arguments: list[Any] = read_list(row, arguments_column)
    kinds = _VERSION_1_KINDS if version == 1 else {kind: (kind, False) for kind in KINDS}
    kind, is_on_scale = row.choice(kind_column, kinds) or ("uniform", True)
    lower, upper, log_base = parameter.lower, parameter.upper, row.choice("parameterScale", _LOG_BASES)
    if kind == "uniform" and not arguments:
        # Flat on the search's scale is the default. Only flat on linear scale, in a search on log scale,
        # needs a prior.
        differs = not is_on_scale and parameter.scale == "log" and lower < upper < math.inf
        return implied_prior(lower, upper) if differs else None
    with row.naming_place(arguments_column):
        prior = Prior(kind, *arguments)
        if version == 2:
            return truncated(prior, lower, upper)
        return of_logarithm(prior, log_base) if is_on_scale and log_base else prior


def report_unused(rows: Mapping[str, TableRow], scopes: Sequence[NameScope]) -> bool:
    """Warn of parameters that no model and no other table has, and return whether there are any.

    They are refused if they may be meant for a model's parameter that no table sets.
    """
    used = {name for scope in scopes for name in rows if scope.model_id(name) or name in scope.used}
    unused = [name for name in rows if name not in used]
    if not unused:
        return False
    unset = [pair for scope in scopes for pair in _unset_constants(scope)]
    spellings = {name.lower(): name for name, _ in unset}
    for name in unused:
        if close := difflib.get_close_matches(name.lower(), spellings, n=1, cutoff=0.75):
            raise unknown("parameter", name, [spellings[close[0]]], rows[name].place("parameterId"))
    names = listed([repr(name) for name in unused], _MAX_LISTED)
    text = f"{rows[unused[0]].place('parameterId')}: neither the model nor another table has {names}"
    if candidates := [name for name, kind in unset if kind == "parameter"]:
        raise InputError(
            f"{text}. Remove such a row, or give it the name of the model's parameter. No table sets "
            f"{', '.join(candidates[:_MAX_LISTED])}."
        )
    warnings.warn(Caveat(Topic.WITHOUT_EFFECT, text), stacklevel=5)
    return True


def _unset_constants(scope: NameScope) -> list[tuple[str, str]]:
    """Return the name and the kind of each constant of a model to which no table gives a value."""
    network, unset = scope.network, scope.network.constants.keys() - scope.targets
    ids = {name: scope.aliases.get(name, name) for name in (*scope.aliases, *network.constants)}
    return [(name, network.quantities[ids[name]].kind) for name in ids if ids[name] in unset]
