"""`read_problem`: a problem from its files."""

import os
import warnings
from collections.abc import Container, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxfit.core.errors import InputError, as_number, unknown
from jaxfit.core.parameters import Parameter, declare
from jaxfit.core.recording import keeps_warnings_of_files
from jaxfit.core.topics import Caveat, Topic
from jaxfit.formats.idle_settings import refuse_shadowed
from jaxfit.formats.network_problem import NetworkModel, NetworkProblem, declared_values, revised
from jaxfit.formats.observable_table import read_observables
from jaxfit.formats.parameter_table import read_parameters
from jaxfit.formats.petab.experiments import AS_IT_IS, Changes, Experiment, target_columns, wide_conditions
from jaxfit.formats.petab.names import Names
from jaxfit.formats.petab.problem import read_petab
from jaxfit.formats.petab.sheet import Sheet
from jaxfit.formats.sbml.network import Network
from jaxfit.formats.sbml.read import read_network
from jaxfit.formulas import tree
from jaxfit.formulas.tree import Formula, number, symbol
from jaxfit.objective.data.observables import Observable, formulas_of, parsed
from jaxfit.objective.problem import Problem
from jaxfit.tables.read import read_table

_BEFORE = "preequilibrate"


@keeps_warnings_of_files
def read_problem(
    path: str | os.PathLike[str],
    data: Any = None,
    parameters: Any = None,
    *,
    observables: Any = None,
    conditions: Any = None,
    fix: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    **options: Any,
) -> Problem:
    """The problem of a PEtab `.yaml` file, or of a model in SBML or Antimony and its tables.

    Args:
        data: Measurements. For PEtab, a measurement table that replaces the problem's own.
        parameters: A table of what to estimate, or a mapping as for `Problem`. By default, all of the model's
            constants are parameters, fixed at their values.
        observables: A table of formulas and their noise, or a mapping as for `Problem`.
        conditions: A table with a row for each condition, or a mapping as for `Problem`.
        fix, bounds: Values and new bounds for parameters, or for the model's constants and initial values.
        options: Those of `Problem`, such as `objective`, `constraints` and `rtol`.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_problem takes the name of a file, not {type(path).__name__}")
    allowed = Problem.__init__.__kwdefaults__ or {}
    for name in options.keys() - (allowed.keys() - {_BEFORE}):
        raise unknown("argument", name, allowed.keys() - {_BEFORE}, "read_problem")
    if Path(path).suffix.lower() in (".yaml", ".yml"):
        tables = {"parameters": parameters, "observables": observables, "conditions": conditions}
        for name in (name for name, given in tables.items() if given is not None):
            raise InputError(f"{path}: a PEtab problem names its own table of {name}")
        problem = read_petab(Path(path), data, fix, bounds, options)
    else:
        network = read_network(path)
        problem = _from_tables(network, data, parameters, observables, conditions, fix, bounds, options)
    if problem._evaluator:
        _check_fixed(problem, fix or (), problem._evaluator.objective.read)
    return problem


def _check_fixed(problem: Problem, fixed: Iterable[str], read: Container[str]) -> None:
    for name in (name for name in fixed if name not in read):
        if any(
            part._source.is_always_set(name)
            for part in problem._parts.values()
            if isinstance(part, NetworkProblem)
        ):
            raise InputError(
                f"fixing {name!r} would change nothing, as every condition sets it. Change it in the table "
                "of conditions."
            )
        text = f"fixing {name!r} changes no value, as nothing reads it"
        warnings.warn(Caveat(Topic.WITHOUT_EFFECT, text), stacklevel=3)


def _from_tables(
    network: Network,
    data: Any,
    parameters: Any,
    observables: Any,
    conditions: Any,
    fix: Any,
    bounds: Any,
    options: dict,
) -> Problem:
    own = _observables(observables, network)
    sheet = None if conditions is None or isinstance(conditions, Mapping) else _condition_sheet(conditions)
    if parameters is None:
        declared = {
            name: Parameter(value, value)
            for name, value in declared_values(network).items()
            if name in network.constants and name not in (bounds or ())
        }
    elif isinstance(parameters, Mapping):
        declared = _with_nominal_values(declare(parameters), declared_values(network))
    else:
        formulas = formulas_of(one for one, _ in own.values())
        formulas += _formulas(sheet, network) if sheet else []
        read = [name for name in tree.names("symbol", *formulas) if name not in network.quantities]
        declared = read_parameters(parameters, [*network.settable, *read], declared_values(network))
    declared = revised(declared, [network], fix, bounds)
    names = Names(network, declared)
    for name in declared:
        names.target(name, "parameters")
    experiments = _experiments(sheet, conditions, names)
    meant = {
        name: replace(
            one, formula=names.meant(one.formula, where), noise=one.noise and names.meant(one.noise, where)
        )
        for name, (one, where) in own.items()
    }
    model = NetworkModel(names, experiments, meant, version=1)
    has_functions = any(options.get(name) for name in ("residuals", "cost", "subject_to", "penalty"))
    for name in () if has_functions else declared:
        if name not in network.quantities and name not in names.read:
            raise unknown("parameter", name, network.settable, "parameters")
    problem = NetworkProblem(model, data=data, parameters=declared, **options)
    problem._require_effects()
    if problem._evaluator:
        listed = [*(declared if parameters is not None else ()), *(fix or ()), *(bounds or ())]
        refuse_shadowed(network, listed, problem._evaluator.objective.read)
    return problem


def _with_nominal_values(
    parameters: Mapping[str, Parameter], values: Mapping[str, float]
) -> dict[str, Parameter]:
    """As in a table, a parameter with neither a nominal value nor a start takes the model's `values`."""
    found = dict(parameters)
    for name, parameter in parameters.items():
        if name in values and not parameter.fixed and parameter.nominal is None and parameter.start is None:
            found[name] = replace(
                parameter, nominal=round(values[name]) if parameter.integer else values[name]
            )
    return found


def _observables(given: Any, network: Network) -> dict[str, tuple[Observable, str]]:
    """Parsed, and each with its place."""
    if given is None or isinstance(given, Mapping):
        return {
            name: (one, f"the observable {name!r}") for name, one in parsed(given or {}, network.ids).items()
        }
    found = {}
    for name, (one, where) in read_observables(given, network.ids).items():
        if one.formula is None and name not in network.ids:
            raise InputError(f"{unknown('identifier', name, network.ids, where)} Or give it a formula.")
        found[name] = parsed({name: one}, network.ids)[name], where
    return found


def _condition_sheet(source: Any) -> Sheet:
    headings = ("condition", "conditionId", "name", "id")
    table = read_table(source, headings)
    key = next(filter(None, (table.find_one([heading]) for heading in headings)), "condition")
    return Sheet(table, [key], [_BEFORE, "conditionName"])


def _formulas(sheet: Sheet, network: Network) -> list[Formula]:
    columns = target_columns(sheet, network.quantities)
    return [formula for row in sheet for column in columns if (formula := sheet.formula(row, column))]


def _experiments(sheet: Sheet | None, given: Any, names: Names) -> dict[str, Experiment]:
    if sheet is None:
        if not all(isinstance(own, Mapping) for own in (given or {}).values()):
            raise InputError("conditions must map names to settings, as in {'low': {'dose': 1}}")
        return {
            str(name): Experiment(None, [(0.0, _changes(own, f"condition {name!r}", names))])
            for name, own in (given or {}).items()
        } or {"": AS_IT_IS}
    conditions = wide_conditions([sheet], names, sheet.headings[0])
    experiments = {}
    for row, (name, before) in enumerate(zip(conditions, sheet.texts(_BEFORE), strict=True)):
        if before and before not in conditions:
            raise unknown("condition", before, conditions, sheet.place(row, _BEFORE))
        experiments[name] = Experiment(conditions[before] if before else None, [(0.0, conditions[name])])
    return experiments


def _changes(given: Mapping[str, Any], where: str, names: Names) -> Changes:
    return {
        names.target(key, where): names.value(symbol(value), where)
        if isinstance(value, str)
        else number(as_number(value, f"{where}: {key!r}"))
        for key, value in given.items()
    }
