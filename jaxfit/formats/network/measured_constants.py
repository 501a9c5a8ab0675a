"""Columns of the data that are named after a constant of the model. Mostly they are doses, and no data."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter
from jaxfit.formats.sbml.build import BuiltModel
from jaxfit.formats.sbml.dependencies import changed_ids
from jaxfit.formulas.tree import TIME, Formula, argument, names, number, substitute, symbol
from jaxfit.objective.data.conditions import Setup
from jaxfit.objective.data.measurements import Measurements

_DIGITS = 1e-5  # to which a table may have rounded the model's value


def without_constants(
    data: Measurements,
    built: BuiltModel,
    observables: Collection[str],
    settings: Mapping[str, Setup],
    parameters: Mapping[str, Parameter],
) -> Measurements:
    """A constant that only repeats the model's value is left out, and one that differs from it is refused.

    `observables` are those that the user has declared, which are measurements whatever their formulas.
    """
    network, kept = built.equations.network, np.ones(len(data.time), bool)
    changing = changed_ids(network)
    resting = {symbol(name): value for name, value in built.equations.initial.items() if name not in changing}
    free = {name for name, parameter in parameters.items() if not parameter.fixed}
    for name in dict.fromkeys(data.variable.tolist()):
        if name in observables or name not in network.quantities or name in changing:
            continue
        formula = built.equations.resolved(symbol(name))
        if name in network.settable:
            formula = substitute(
                formula, {state: resting[state] for state in resting.keys() & {symbol(name)}}
            )
        elif not (free and _is_input(formula, settings, parameters)):
            continue
        if names("symbol", formula):  # such as a concentration in a compartment that grows
            continue
        for row in np.flatnonzero((data.variable == name) & (data.weight > 0)).tolist():
            value = _value(formula, settings.get(data.condition[row], {}), parameters, data.time[row])
            if value.op != "number" and (data.has_sd[row] or name in network.species_details):
                continue  # it is estimated, and this is plainly a measurement of it
            if value.op != "number" or not math.isclose(value.detail, data.value[row], rel_tol=_DIGITS):
                raise _not_measured(data, row, value)
            kept[row] = False
    return data.only(kept) if data.weight[kept].any() else data


def _is_input(formula: Formula, settings: Mapping[str, Setup], parameters: Collection[str]) -> bool:
    """Whether no parameter can change the value of a rule."""
    arguments = names("argument", formula)
    values = (setup.get(name, name) for setup in settings.values() or [{}] for name in arguments)
    return not any(value in parameters for value in values)


def _value(formula: Formula, setup: Setup, parameters: Mapping[str, Parameter], time: float) -> Formula:
    """A number, unless it depends on a free parameter."""
    leaves = {TIME: number(time)}
    for name in names("argument", formula):
        if not isinstance(value := setup.get(name, name), str):
            leaves[argument(name)] = number(value)
        elif parameters[value].fixed:
            leaves[argument(name)] = number(parameters[value].lower)
    return substitute(formula, leaves)


def _not_measured(data: Measurements, row: int, value: Formula) -> InputError:
    name = str(data.variable[row])
    in_model = (
        f"it is {value.detail:g} here, and not {data.value[row]:g}"
        if value.op == "number"
        else "it is estimated"
    )
    return InputError(
        f"{data.place[row]}: {name!r} is a constant or an input of the model ({in_model}), and a column of "
        "the data does not set it. Give each of its values a row in a table of conditions (--conditions), "
        "and the data a column 'condition' in its place. If it was measured, list it as an observable."
    )
