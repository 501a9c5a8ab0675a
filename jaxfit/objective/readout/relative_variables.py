"""Finds the simulated variables whose relative error matters to a problem, however small they are.

That is so in a ratio, on log scale, or with noise that falls with the value. The solver must then keep their
digits even below `atol`. A `Group` is a set of variables that vanish together, as the module
`simulate.relative_reads` explains.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.core.parameters import Parameter
from jaxfit.formulas.tree import Formula, walk
from jaxfit.objective.data.measurements import Measurements
from jaxfit.objective.data.observables import Observable
from jaxfit.objective.data.row_formulas import CONSTANT, PARAMETER, SIMULATED, RowFormulas
from jaxfit.objective.noise.model import Noise
from jaxfit.objective.readout.observer import Observer
from jaxfit.simulate.relative_reads import ALWAYS, NEVER, Group, Vanishing, traced_groups

_WIDE = 1e-4  # the ratio of the smallest to the largest, in data that span many orders of magnitude
_NEAR_ONE = 1e3  # a number counts as near 1 within this factor


def _leaves(observer: Observer) -> list[tuple[str, int]]:
    """Return the variable and the element of each probe."""
    return list(zip(observer.probes.variable.tolist(), observer.probes.element.tolist(), strict=True))


def of_courses(
    observer: Observer, variables: np.ndarray, observables: Mapping[str, Observable]
) -> set[Group]:
    """Return the groups for time courses. `variables` has the variable of each of the observer's rows."""
    # The observables that are on log scale, or whose noise level depends on their own value.
    compared = [
        name
        for name, observable in observables.items()
        if observable.transform != "linear" or observable.formula in walk(*filter(None, [observable.noise]))
    ]
    is_relative = np.isin(variables, compared)
    return _of_rows(observer, observer.values, is_relative, np.zeros_like(is_relative), ())


def of_measurements(
    observer: Observer, noise: Noise, measured: Measurements, weights: np.ndarray, zeros: Collection[int]
) -> set[Group]:
    """Return the groups that formulas, log scales, and noise that falls with the value read relatively.

    Args:
        weights: What each residual is multiplied by, as far as that is a plain number.
        zeros: The positions of the parameters whose nominal value is zero.
    """
    is_weighted = _spans_widely(measured.variable, np.abs(weights))
    is_wide = _spans_widely(measured.variable, np.abs(measured.value))
    is_relative = (noise.log_unit > 0) | is_weighted
    for law, mask in noise.laws.items():
        if not law.is_additive:
            is_relative |= mask
    padding = 0, len(observer.values) - len(is_wide)  # for the rows of courses and constraints
    values = observer.values
    groups = _of_rows(observer, values, np.pad(is_relative, padding), np.pad(is_wide, padding), zeros)
    of_wide_data = np.isin(np.arange(len(observer.noise_levels)), noise.level_of[is_wide])
    return groups | _of_rows(observer, observer.noise_levels, np.ones_like(of_wide_data), of_wide_data, zeros)


def scaled(observer: Observer, measured: Measurements) -> set[Group]:
    """Return the groups that make up a value by themselves, so that a scale factor may magnify their errors.

    A state that is measured directly is left out, as `atol` suits its data already.
    """
    leaves, read = _leaves(observer), set()
    # The rows of the variables that have any measurement other than 0.
    sized_rows = np.flatnonzero(np.isin(measured.variable, measured.variable[measured.value != 0]))
    groups: set[Group] = set()
    for formulas in (observer.values, observer.noise_levels):
        is_scaled = np.ones(len(formulas), bool)
        for template, rows, kinds, positions in formulas.groups:
            if formulas is observer.values and not template.args:
                is_scaled[rows] = ~np.isin(rows, sized_rows)
            read |= {leaves[probe] for probe in positions[(kinds == SIMULATED) & is_scaled[rows]].tolist()}
        groups |= _of_rows(observer, formulas, is_scaled, is_scaled, ())
    return groups | {Group({leaf}) for leaf in read.difference(*groups)}


def is_tame(observer: Observer, measured: Measurements, parameters: Sequence[Parameter]) -> bool:
    """Whether all numbers in the observables are near 1: their constants, their parameters and their data."""
    numbers = [abs(measured.value[measured.variable == name]).max() for name in set(measured.variable)]
    for template, _, kinds, positions in observer.values.groups:
        numbers += [node.detail for node in walk(template) if node.op == "number"]
        numbers += observer.values.constants[positions[kinds == CONSTANT]].tolist()
        for parameter in (parameters[position] for position in np.unique(positions[kinds == PARAMETER])):
            numbers += [parameter.lower, parameter.upper] if parameter.fixed else [np.inf]
    return all(number == 0 or 1 / _NEAR_ONE <= abs(number) <= _NEAR_ONE for number in numbers)


def of_function(observer: Observer, function: Callable[..., Any], *examples: Any) -> set[Group]:
    """Return the groups for a function of the simulated numbers and of arguments like `examples`."""
    leaves = _leaves(observer)
    return traced_groups(function, leaves, np.zeros(len(leaves)), *examples)[1]


def _spans_widely(variables: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return for each row whether the sizes in its variable span many orders of magnitude."""
    names, numbers = np.unique(variables, return_inverse=True)
    least, most = np.full(len(names), np.inf), np.zeros(len(names))
    np.minimum.at(least, numbers, np.where(sizes > 0, sizes, np.inf))
    np.maximum.at(most, numbers, sizes)
    return (least < _WIDE * most)[numbers]


def _of_rows(
    observer: Observer,
    formulas: RowFormulas,
    is_relative: np.ndarray,
    is_wide: np.ndarray,
    zeros: Collection[int],
) -> set[Group]:
    """Return the groups at which a row's formula is singular, or vanishes in a row that `is_relative`.

    In a row that `is_wide`, an offset has to be tiny, so it does not keep the value from vanishing.
    """
    leaves, groups = _leaves(observer), set()

    def of_slot(kind: int, position: int) -> frozenset[Group]:
        if kind == SIMULATED:
            return frozenset({Group({leaves[position]})})
        is_zero = position in zeros if kind == PARAMETER else formulas.constants[position] == 0
        return ALWAYS if is_zero else NEVER

    first_of_leaf = {leaf: position for position, leaf in reversed(list(enumerate(leaves)))}
    same_leaf = np.array([first_of_leaf[leaf] for leaf in leaves], int)
    for template, rows, kinds, positions in formulas.groups:
        # Rows that differ only in time or condition are gone through once.
        alike = np.where(kinds == SIMULATED, same_leaf[np.where(kinds == SIMULATED, positions, 0)], positions)
        cases = np.vstack([is_relative[rows], is_wide[rows], kinds, alike]).T.tolist()
        distinct = {
            (relative, wide, tuple(map(of_slot, slots[: len(kinds)], slots[len(kinds) :])))
            for relative, wide, *slots in set(map(tuple, cases))
        }
        for relative, wide, slots in distinct:
            groups |= _of_template(template, slots, bool(relative), bool(wide))
    return groups


def _of_template(
    template: Formula, slots: Sequence[frozenset[Group]], is_relative: bool, is_wide: bool
) -> set[Group]:
    def of_leaf(leaf: Formula) -> frozenset[Group]:
        if leaf.op == "number":
            return ALWAYS if leaf.equals(0) else NEVER
        return slots[int(leaf.detail)]

    vanishing = Vanishing(of_leaf, ignores_offsets=is_wide)
    zero_at = vanishing.groups(template)
    return vanishing.singular | (zero_at if is_relative else NEVER)
