"""Lets a state without a rate hold INF or NaN, as in `next_dose = INF`. The solver sees a huge number."""

import math
from collections.abc import Iterable

from jaxfit.formats.sbml.equations import Equations
from jaxfit.formulas.tree import NAN, Formula, apply, number, piecewise, rewrite, symbol, walk

_INFINITE, _UNDEFINED = 1e301, 2e301


class Unbounded:
    """It serves the states that the model itself gives such a value."""

    def __init__(self, equations: Equations) -> None:
        # An override may stand in for a value that is not set, which is NaN and no part of the model.
        own = {
            name: value
            for name, value in equations.initial.items()
            if name not in equations.overrides.initial
        }
        given = [own] + [
            equations.after(equations.own_values(event.assignments), keeps_amounts=True)
            for event in equations.network.events
        ]
        self._meanings = {
            symbol(name): _meaning(symbol(name))
            for values in given
            for name, value in values.items()
            if name not in equations.rates and _has_such_value(value)
        }

    def read(self, roots: Iterable[Formula]) -> list[Formula]:
        """The formulas, in terms of what the states hold."""
        return rewrite(roots, self._meanings.get) if self._meanings else list(roots)

    def held(self, state: Formula, value: Formula) -> Formula:
        if state not in self._meanings:
            return value
        bounded = [(number(s * _INFINITE), apply("le", _INFINITE, s * value)) for s in (1, -1)]
        return piecewise([*bounded, (value, apply("eq", value, value))], number(_UNDEFINED))


def _has_such_value(formula: Formula) -> bool:
    return any(part.op == "number" and not math.isfinite(part.detail) for part in walk(formula))


def _meaning(state: Formula) -> Formula:
    # The solver's interpolation may change the last digits.
    infinities = [(number(s * math.inf), apply("lt", _INFINITE / 2, s * state)) for s in (1, -1)]
    return piecewise([(NAN, apply("lt", 0.75 * _UNDEFINED, state)), *infinities], state)
