"""From the variables that are asked for to what must be simulated, and back."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.core.errors import InputError, unknown
from jaxfit.formulas.tree import TIME, Formula, symbol
from jaxfit.objective.data.conditions import Setup
from jaxfit.objective.data.observables import Observable
from jaxfit.objective.data.row_formulas import (
    CONSTANT,
    PARAMETER,
    SIMULATED,
    Group,
    RowFormulas,
    distinct,
    merged,
    slot,
    template_of,
)
from jaxfit.objective.readout.readout import Probes, join
from jaxfit.simulate.models.system import System
from jaxfit.simulate.simulator import STEADY_TIME

Bindings = Sequence[Mapping[str, float | str]]  # for each measurement, its placeholders' values


def variable_shapes(
    system: System, observables: Mapping[str, Observable]
) -> list[dict[str, tuple[int, ...]]]:
    """For each stage. A formula is a number, unless it only names an array."""
    return [
        shapes | {name: shapes.get(own.formula.detail, ()) for name, own in observables.items()}
        for shapes in system.variable_shapes
    ]


class Observer:
    """
    Args:
        names: Of the values that `values` and `spreads` take beside the simulated ones.
        settings: What each condition puts in place of such a name.
        noisy: The rows whose noise is wanted.

    Attributes:
        probes: What must be simulated.
        values: The function that gives what was `asked`.
        spreads: That which gives the noise levels, each of them once.
        spread_of: The noise level of each row, or -1 for none.
        fixed_spreads: For each row, its noise level if that is a plain number, and else 1.
    """

    def __init__(
        self,
        system: System,
        observables: Mapping[str, Observable],
        asked: Probes,
        names: Sequence[str],
        settings: Mapping[str, Setup],
        bindings: Bindings | None = None,
        noisy: np.ndarray | None = None,
    ) -> None:
        self._system, self._asked, self._settings, self._bindings = system, asked, settings, bindings
        self._positions = {name: position for position, name in enumerate(names)}
        self._constants: dict[float, int] = {}
        self._wanted: list[Probes] = []
        self._count = 0
        count = len(asked.time)
        self.fixed_levels = np.ones(count)
        values, noise_levels = [], []
        for name, rows in _rows_by(asked.variable):
            own = observables.get(name) or Observable(symbol(name))
            values.append(self._group(own.formula, rows, f"the observable {name!r}"))
            rows = rows[:0] if noisy is None else rows[np.append(noisy, False)[np.minimum(rows, len(noisy))]]
            if own.noise is not None and rows.size:
                noise_levels.append(self._varying(self._group(own.noise, rows, f"the noise of {name!r}")))
        self.probes, places = self._distinct_probes()
        constants = np.array(list(self._constants), float)
        for group in (*values, *noise_levels):
            simulated = group.kinds == SIMULATED
            group.positions[simulated] = places[group.positions[simulated]]
        self.values = RowFormulas(merged(values), constants)
        fewer, self.level_of = distinct([group for group in merged(noise_levels) if group.rows.size], count)
        self.noise_levels = RowFormulas(fewer, constants)

    def _group(self, formula: Formula, rows: np.ndarray, where: str) -> Group:
        template, leaves = template_of(formula)
        sources = [self._source(leaf, rows, leaf is formula, where) for leaf in leaves]
        return Group(template, rows, *np.array(sources, int).reshape(-1, 2, len(rows)).swapaxes(0, 1))

    def _varying(self, group: Group) -> Group:
        """Without the rows whose noise level is a plain number."""
        if group.template.op == "number":
            plain, levels = np.ones(len(group.rows), bool), group.template.detail
        elif group.template is slot(0):
            plain = group.kinds[0] == CONSTANT
            levels = np.array(list(self._constants))[group.positions[0, plain]]
        else:
            return group
        self.fixed_levels[group.rows[plain]] = levels
        return Group(group.template, *(part[..., ~plain] for part in group[1:]))

    def _source(self, leaf: Formula, rows: np.ndarray, is_whole: bool, where: str) -> np.ndarray:
        """The kinds and the positions of a leaf's values."""
        asked, name, bindings = self._asked, leaf.detail, self._bindings
        if leaf is TIME:
            return self._given(np.minimum(asked.time[rows], STEADY_TIME).tolist(), where)
        if bindings and rows[0] < len(bindings) and name in bindings[rows[0]]:
            return self._given([bindings[row][name] for row in rows.tolist()], where)
        if leaf.op == "symbol" and name in self._system.variables:
            if not is_whole and any(math.prod(shapes[name]) > 1 for shapes in self._system.variable_shapes):
                raise InputError(f"{where}: a formula computes with numbers, and {name!r} is an array")
            own = Probes(*(column[rows] for column in asked))
            self._wanted.append(own._replace(variable=np.full(len(rows), name)))
            self._count += len(rows)
            return np.array([np.full(len(rows), SIMULATED), np.arange(self._count - len(rows), self._count)])
        conditions, inverse = np.unique(asked.condition[rows], return_inverse=True)
        given = [self._settings.get(condition, {}).get(name, name) for condition in conditions.tolist()]
        return self._given(given, where)[:, inverse]

    def _given(self, values: list[Any], where: str) -> np.ndarray:
        def source(value: float | str) -> tuple[int, int]:
            if not isinstance(value, str):
                return CONSTANT, self._constants.setdefault(value, len(self._constants))
            if value not in self._positions:
                raise unknown("name", value, [*self._system.variables, *self._positions], where)
            return PARAMETER, self._positions[value]

        return np.array(list(map(source, values))).T

    def _distinct_probes(self) -> tuple[Probes, np.ndarray]:
        """In the order in which they were asked for, with the place of each. No condition is left out."""
        asked = self._asked
        anchors = []
        seen = {name for wanted in self._wanted for name in np.unique(wanted.condition).tolist()}
        for condition, rows in _rows_by(asked.condition):
            if condition not in seen:
                row, state = rows[np.argmin(asked.time[rows])], self._system.states[0]
                anchors.append(Probes(*map(np.atleast_1d, (condition, asked.time[row], state, 0))))
        everything = join([*self._wanted, *anchors])
        key = np.zeros(len(everything.time), int)
        for column in everything:
            kinds, codes = np.unique(column, return_inverse=True)
            key = np.unique(key * len(kinds) + codes, return_inverse=True)[1]
        first = np.unique(key, return_index=True)[1]
        return Probes(*(column[np.sort(first)] for column in everything)), np.argsort(np.argsort(first))[key]


def _rows_by(labels: np.ndarray) -> list[tuple[str, np.ndarray]]:
    names, inverse, counts = np.unique(labels, return_inverse=True, return_counts=True)
    rows = np.split(np.argsort(inverse, kind="stable"), np.cumsum(counts)[:-1])
    return list(zip(names.tolist(), rows, strict=False))
