"""Reads the conditions and observables that a user gives to `read_problem` or to `replace`."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxfit.core.errors import InputError, as_number, unknown
from jaxfit.core.parameters import Parameter
from jaxfit.formats.network.experiments import AS_IT_IS, Changes, Experiment, wide_conditions
from jaxfit.formats.network.model import NetworkModel
from jaxfit.formats.network.names import Names
from jaxfit.formats.network.sheet import Sheet
from jaxfit.formats.observable_table import read_observables
from jaxfit.formats.sbml.network import Network
from jaxfit.formulas.tree import number, symbol
from jaxfit.objective.data.observables import Observable, parsed
from jaxfit.tables.read import read_table

BUILT_IN_ARGUMENTS = ("conditions", "preequilibrate", "observables")
PREEQUILIBRATE = "preequilibrate"  # the heading in a table of conditions


def parsed_observables(given: Any, network: Network) -> dict[str, tuple[Observable, str]]:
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


def condition_sheet(source: Any) -> Sheet:
    headings = ("condition", "conditionId", "name", "id")
    table = read_table(source, headings)
    key = next(filter(None, (table.find_one([heading]) for heading in headings)), "condition")
    return Sheet(table, [key], [PREEQUILIBRATE, "conditionName"])


def experiments_of(sheet: Sheet | None, given: Any, names: Names) -> dict[str, Experiment]:
    if sheet is None:
        if not all(isinstance(own, Mapping) for own in (given or {}).values()):
            raise InputError("conditions must map names to settings, as in {'low': {'dose': 1}}")
        return {
            str(name): Experiment(None, [(0.0, _changes(own, f"condition {name!r}", names))])
            for name, own in (given or {}).items()
        } or {"": AS_IT_IS}
    conditions = wide_conditions([sheet], names, sheet.headings[0])
    experiments = {}
    for row, (name, before) in enumerate(zip(conditions, sheet.texts(PREEQUILIBRATE), strict=True)):
        if before and before not in conditions:
            raise unknown("condition", before, conditions, sheet.place(row, PREEQUILIBRATE))
        experiments[name] = Experiment(conditions[before] if before else None, [(0.0, conditions[name])])
    return experiments


def _changes(given: Mapping[str, Any], where: str, names: Names) -> Changes:
    return {
        names.target(key, where): names.value(symbol(value), where)
        if isinstance(value, str)
        else number(as_number(value, f"{where}: {key!r}"))
        for key, value in given.items()
    }


def revised_model(
    source: NetworkModel, parameters: Mapping[str, Parameter], changes: Mapping[str, Any]
) -> NetworkModel:
    """`changes` has any of `BUILT_IN_ARGUMENTS`, as `read_problem` takes them."""
    names, experiments, observables = copy.copy(source.names), source.experiments, source.own
    names.parameters, names.read, names.targets = parameters, names.read.copy(), names.targets.copy()
    names.extra = {} if "conditions" in changes else dict(names.extra)
    for name in parameters:
        names.target(name, "parameters")
    if "conditions" in changes:
        given = changes["conditions"]
        sheet = None if given is None or isinstance(given, Mapping) else condition_sheet(given)
        experiments = experiments_of(sheet, given, names)
        if sheet is None and "preequilibrate" not in changes:
            experiments = _with_earlier_steady_starts(experiments, source.experiments)
    if "preequilibrate" in changes:
        experiments = _with_steady_starts(experiments, changes["preequilibrate"], names)
    if "observables" in changes:
        observables = {
            name: replace(
                one,
                formula=names.meant(one.formula, where),
                noise=one.noise and names.meant(one.noise, where),
            )
            for name, (one, where) in parsed_observables(changes["observables"], source.network).items()
        }
    return NetworkModel(names, experiments, observables, source.version)


def _with_earlier_steady_starts(
    experiments: Mapping[str, Experiment], earlier: Mapping[str, Experiment]
) -> dict[str, Experiment]:
    """A condition keeps its pre-equilibration, and a new one gets that which all had."""
    common, *others = (experiment.before for experiment in earlier.values())
    for name in experiments:
        if name not in earlier and any(before != common for before in others):
            raise InputError(
                f"the conditions had different pre-equilibrations, so that of {name!r} is unknown. Give "
                "preequilibrate= too"
            )
    return {
        name: experiment._replace(before=earlier[name].before if name in earlier else common)
        for name, experiment in experiments.items()
    }


def _with_steady_starts(
    experiments: Mapping[str, Experiment], given: Any, names: Names
) -> dict[str, Experiment]:
    """`given` is as for `Problem`: a condition's name or settings, or those for some conditions."""

    def settings(setup: Any) -> Changes | None:
        if isinstance(setup, Mapping):
            return _changes(setup, "preequilibrate", names)
        if setup is not None and str(setup) not in experiments:
            raise unknown("condition", setup, filter(None, experiments), "preequilibrate")
        return None if setup is None else experiments[str(setup)].periods[0][1]

    if isinstance(given, Mapping) and given and all(str(name) in experiments for name in given):
        setups = {str(name): setup for name, setup in given.items()}
    else:
        setups = dict.fromkeys(experiments, given)
    return {
        name: experiment._replace(before=settings(setups.get(name)))
        for name, experiment in experiments.items()
    }
