"""`read_problem`: a problem from its files."""

import os
import warnings
from collections.abc import Container, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxfit.core.errors import InputError, unknown
from jaxfit.core.parameters import Parameter, declare
from jaxfit.core.recording import recording
from jaxfit.core.topics import Caveat, Topic
from jaxfit.formats.network.arguments import condition_sheet, experiments_of, parsed_observables
from jaxfit.formats.network.component import NetworkComponent
from jaxfit.formats.network.experiments import target_columns
from jaxfit.formats.network.idle_settings import refuse_shadowed
from jaxfit.formats.network.model import NetworkModel, declared_values, revised
from jaxfit.formats.network.names import Names
from jaxfit.formats.network.sheet import Sheet
from jaxfit.formats.parameter_table import read_parameters
from jaxfit.formats.petab.problem import read_petab
from jaxfit.formats.sbml.network import Network
from jaxfit.formats.sbml.read import read_network
from jaxfit.formulas import tree
from jaxfit.formulas.tree import Formula
from jaxfit.objective.arguments import ARGUMENT_NAMES
from jaxfit.objective.data.observables import formulas_of
from jaxfit.objective.definition import ProblemDefinition
from jaxfit.objective.joint import Joint, as_problem
from jaxfit.objective.problem import Problem

# The tables that `read_problem` names take the place of the other arguments of `Problem`.
_OPTIONS = set(ARGUMENT_NAMES) - {"model", "data", "parameters", "preequilibrate"}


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
) -> Problem | Joint:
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
    for name in options:
        if name not in _OPTIONS:
            raise unknown("argument", name, _OPTIONS, "read_problem")
    with recording() as record:
        if Path(path).suffix.lower() in (".yaml", ".yml"):
            tables = {"parameters": parameters, "observables": observables, "conditions": conditions}
            for name, table in tables.items():
                if table is not None:
                    raise InputError(f"{path}: a PEtab problem names its own table of {name}")
            definition = read_petab(Path(path), data, fix, bounds, options)
        else:
            network = read_network(path)
            definition = _from_tables(
                network, data, parameters, observables, conditions, fix, bounds, options
            )
        if definition.optional_evaluator:
            _check_fixed(definition, fix or (), definition.evaluator.objective.read)
    known = definition.all_warnings()
    definition.file_warnings = {text: code for text, code in record.items() if text not in known}
    return as_problem(definition)


def _check_fixed(problem: ProblemDefinition, fixed: Iterable[str], read: Container[str]) -> None:
    for name in (name for name in fixed if name not in read):
        if any(
            part.network_model.is_always_set(name)
            for part in problem.components.values()
            if isinstance(part, NetworkComponent)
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
) -> NetworkComponent:
    own = parsed_observables(observables, network)
    sheet = None if conditions is None or isinstance(conditions, Mapping) else condition_sheet(conditions)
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
    experiments = experiments_of(sheet, conditions, names)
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
    problem = NetworkComponent(model, data=data, parameters=declared, **options)
    problem.require_effects()
    if problem.optional_evaluator:
        listed = [*(declared if parameters is not None else ()), *(fix or ()), *(bounds or ())]
        refuse_shadowed(network, listed, problem.objective.read)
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


def _formulas(sheet: Sheet, network: Network) -> list[Formula]:
    columns = target_columns(sheet, network.quantities)
    return [formula for row in sheet for column in columns if (formula := sheet.formula(row, column))]
