"""Makes an ODE or a DAE of an SBML network."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.formats.sbml.algebra import solved
from jaxfit.formats.sbml.equations import Equations, Overrides
from jaxfit.formats.sbml.firing import Firing
from jaxfit.formats.sbml.jumps import Jumps, is_finite
from jaxfit.formats.sbml.layers import Layers
from jaxfit.formats.sbml.network import Network
from jaxfit.formulas import tree
from jaxfit.formulas.evaluate import evaluate
from jaxfit.formulas.expansion import CircularDefinition
from jaxfit.formulas.tree import NAN, TIME, ZERO, Formula, apply, argument, names, number, symbol
from jaxfit.simulate.models.base import FileDetails, ModelFunction
from jaxfit.simulate.models.deterministic import DAE, ODE
from jaxfit.simulate.models.events import Automaton

_INFINITE, _UNDEFINED = 1e301, 2e301  # what a state holds in the place of INF and of NaN
_MIN_LAYERED_OPERATIONS = 1500  # rates with fewer are traced quickly enough as scalars


class BuiltModel:
    """The model of a network, and the means to express any formula of the network's ids in its terms.

    Attributes:
        equations: The network's equations.
        model: The ODE or DAE that solves them.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self._encoding = _FiniteEncoding(equations)
        self._jumps = Jumps({*equations.rates, *equations.guesses})
        self.model = _make_model(equations, self._encoding)

    def resolved(self, formula: Formula) -> Formula:
        """Return the formula in terms of the model's states, its arguments and the time."""
        # At the instant of a jump, an output is on the side that the events see, whatever the rounding.
        [latched] = self._jumps.latched([self.equations.resolved(formula)])
        return self._encoding.decode([self._jumps.updated(latched)])[0]

    def amount(self, species: str) -> Formula:
        """Return the resolved formula for the amount of a species."""
        if self.equations.is_concentration(species):
            return self.resolved(symbol(species) * self.equations.volume(species))
        return self.resolved(symbol(species))

    def concentration(self, species: str) -> Formula:
        """Return the resolved formula for the concentration of a species."""
        if self.equations.is_concentration(species):
            return self.resolved(symbol(species))
        return self.resolved(symbol(species) / self.equations.volume(species))


def build_model(network: Network, overrides: Overrides = Overrides()) -> BuiltModel:  # noqa: B008
    """Make the model. Algebraic rules that can be solved in closed form are, so that it may be an ODE."""
    solutions = solved(network)
    try:
        equations = Equations(network, overrides, solutions)
        for name in solutions:
            equations.resolved(symbol(name))
    except CircularDefinition:
        if not solutions:
            raise
        # A rule only seemed linear, like one for a compartment that reads a concentration within it.
        equations = Equations(network, overrides, {})
    return BuiltModel(equations)


def _make_model(equations: Equations, encoding: "_FiniteEncoding") -> ODE:
    firing, network, overrides = Firing(equations), equations.network, equations.overrides
    initial = equations.initial | {state.detail: value for state, value in firing.initial.items()}
    initial = initial or {"no state": ZERO}  # a model needs at least one
    states = [symbol(name) for name in (*initial, *equations.guesses)]

    def function(formulas: Iterable[Formula]) -> ModelFunction:
        return _model_function(encoding.decode(formulas), states)

    def state_update(new_values: Mapping[Formula, Formula], *flags: Formula) -> ModelFunction:
        return function([*(encoding.encode(state, new_values.get(state, state)) for state in states), *flags])

    options: dict[str, Any] = {"t0": overrides.t0, "switch_times": _switch_times(firing.switch_times)}
    if firing.updates:
        change = state_update(firing.updates, firing.again, firing.overflows)
        # With nothing to watch, it acts only at the start and at the switch times.
        condition, time = (function(firing.watched), None) if firing.watched else (None, ())
        options["events"] = [Automaton(change, condition=condition, time=time, records=len(firing.initial))]
    rates = encoding.decode(firing.rates.get(name, ZERO) for name in initial)
    layers = Layers(rates, states)
    rhs = _model_function(rates, states, layers if layers.size >= _MIN_LAYERED_OPERATIONS else None)
    specs = {name: _spec(encoding.encode(symbol(name), value)) for name, value in initial.items()}
    if equations.guesses:
        guesses = {name: _spec(guess) for name, guess in equations.guesses.items()}
        model: ODE = DAE(rhs, specs, algebraic=guesses, constraints=function(firing.constraints), **options)
    else:
        model = ODE(rhs, specs, **options)

    assigned = equations.after(equations.resolve_assignments(overrides.resumed), keeps_amounts=False)
    resumed = {symbol(name): value for name, value in assigned.items()} | firing.resumed
    model.file_details = FileDetails(
        start=None if overrides.start.equals(overrides.t0) else _spec(overrides.start),
        resume=state_update(resumed) if resumed else None,
        lists_jumps=True,
        freezes_time=False,
        default_variables=_default_variables(equations),
        bookkeeping_states=frozenset(initial.keys() - equations.rates.keys() - set(network.species)),
    )
    return model


def _default_variables(equations: Equations) -> tuple[str, ...]:
    """Return the species and whatever else changes in time, or failing those, all that has a value."""
    network = equations.network
    others = [name for name in network.ids if network.quantities[name].kind not in ("species", "reaction")]
    changing = (*network.species, *filter(equations.changes_in_time, others))
    return changing or tuple(name for name in others if not math.isnan(network.constants.get(name, 0)))


def _model_function(
    formulas: Sequence[Formula], states: Sequence[Formula], layers: Layers | None = None
) -> ModelFunction:
    """Return the function of `(t, y, p)` that gives the values of the formulas as one vector."""
    argument_names = names("argument", *formulas)

    @jax.jit  # so that the formulas are gone through once, however often the model is traced
    def values(t: Array, y: Array, arguments: list[Array]) -> Array:
        leaves = dict(zip(states, jnp.unstack(y), strict=True))
        leaves |= dict(zip(map(argument, argument_names), arguments, strict=True)) | {TIME: t}
        if layers:
            return layers.evaluate(y, leaves.__getitem__)
        return jnp.stack(evaluate(formulas, leaves.__getitem__))

    return lambda t, y, p: values(t, y, [p[name] for name in argument_names])


def _parameter_function(formulas: Sequence[Formula]) -> Callable[[Any], list[Array]]:
    """Return the function of `p` that gives the values of formulas which read no state and no time."""
    return lambda p: evaluate(formulas, lambda leaf: p[leaf.detail])


def _spec(formula: Formula) -> Any:
    """Return the formula as a model takes an initial value: a number, a name or a function."""
    return (lambda p: _parameter_function([formula])(p)[0]) if formula.args else formula.detail


def _switch_times(times: Iterable[Formula]) -> list[Any]:
    """Return at most two entries: an array of the fixed times, and a function of `p` for the others."""
    distinct = dict.fromkeys(apply("if", is_finite(time), time, math.inf) for time in times)
    entries: list[Any] = []
    if fixed := sorted({time.detail for time in distinct if time.op == "number"} - {math.inf}):
        entries.append(np.array(fixed))
    if moving := [time for time in distinct if time.op != "number"]:
        entries.append(_parameter_function(moving))
    return entries


class _FiniteEncoding:
    """Lets a state without a rate stand for INF or NaN, as in `next_dose = INF`.

    The solver would take either for a failure, so the state holds a huge number in its place. Only the states
    to which the model itself gives such a value are encoded.
    """

    def __init__(self, equations: Equations) -> None:
        # An override may stand in for a value that is not set, which is NaN and no part of the model.
        values = [item for item in equations.initial.items() if item[0] not in equations.overrides.initial]
        for event in equations.network.events:
            values += equations.after_event(event).items()
        self._decoded = {
            symbol(name): _decoded(symbol(name))
            for name, value in values
            if name not in equations.rates and _has_infinity_or_nan(value)
        }

    def decode(self, roots: Iterable[Formula]) -> list[Formula]:
        """Let formulas read the values that the encoded states stand for."""
        return tree.rewrite(roots, self._decoded.get) if self._decoded else list(roots)

    def encode(self, state: Formula, value: Formula) -> Formula:
        """Return what a state must hold to stand for a value."""
        if state not in self._decoded:
            return value
        infinities = [(number(sign * _INFINITE), apply("le", _INFINITE, sign * value)) for sign in (1, -1)]
        return tree.piecewise([*infinities, (value, apply("eq", value, value))], number(_UNDEFINED))


def _has_infinity_or_nan(formula: Formula) -> bool:
    return any(part.op == "number" and not math.isfinite(part.detail) for part in tree.walk(formula))


def _decoded(state: Formula) -> Formula:
    # The solver's interpolation may change the last digits.
    infinities = [(number(sign * math.inf), apply("lt", _INFINITE / 2, sign * state)) for sign in (1, -1)]
    return tree.piecewise([(NAN, apply("lt", 0.75 * _UNDEFINED, state)), *infinities], state)
