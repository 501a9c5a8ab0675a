"""Makes an ODE or a DAE of a network."""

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
from jaxfit.formats.sbml.network import Network
from jaxfit.formats.sbml.unbounded import Unbounded
from jaxfit.formulas.evaluate import evaluate
from jaxfit.formulas.expansion import CircularDefinition
from jaxfit.formulas.tree import TIME, ZERO, Formula, apply, argument, names, symbol
from jaxfit.simulate.models.deterministic import DAE, ODE, ModelFunction
from jaxfit.simulate.models.events import Automaton


class Built:
    """The model, and any formula of ids in terms of its states, its arguments and the time."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self._unbounded = equations, Unbounded(equations)
        self._jumps = Jumps({*equations.rates, *equations.guesses})
        self.model = _model(equations, self._unbounded)

    @property
    def equations(self) -> Equations:
        return self._equations

    def resolved(self, formula: Formula) -> Formula:
        # At the instant of a jump, an output is on the side that the events see, whatever the rounding.
        [latched] = self._jumps.latched([self._equations.resolved(formula)])
        return self._unbounded.read([self._jumps.fresh(latched)])[0]

    def amount(self, species: str) -> Formula:
        equations, own = self._equations, symbol(species)
        return self.resolved(own * equations.volume(species) if equations.is_concentration(species) else own)

    def concentration(self, species: str) -> Formula:
        equations, own = self._equations, symbol(species)
        return self.resolved(own if equations.is_concentration(species) else own / equations.volume(species))


def build_model(network: Network, overrides: Overrides = Overrides()) -> Built:  # noqa: B008
    solutions = solved(network)
    try:
        equations = Equations(network, overrides, solutions)
        for name in solutions:
            equations.resolved(symbol(name))
    except CircularDefinition:
        if not solutions:
            raise
        # A rule only seemed linear, as one for a compartment does that reads a concentration in it.
        equations = Equations(network, overrides, {})
    return Built(equations)


def _model(equations: Equations, unbounded: Unbounded) -> ODE:
    firing, network, overrides = Firing(equations), equations.network, equations.overrides
    initial = equations.initial | {state.detail: first for state, first in firing.initial.items()}
    initial = initial or {"no state": ZERO}
    states = [symbol(name) for name in (*initial, *equations.guesses)]

    def function(roots: Iterable[Formula]) -> ModelFunction:
        return _function(unbounded.read(roots), states)

    def next_state(new: Mapping[Formula, Formula], *more: Formula) -> ModelFunction:
        return function([*(unbounded.held(state, new.get(state, state)) for state in states), *more])

    options: dict[str, Any] = {"t0": overrides.t0, "switch_times": _switch_times(firing.switch_times)}
    if firing.new:
        options["events"] = [
            Automaton(
                next_state(firing.new, firing.again, firing.overflows),
                condition=function(firing.watched) if firing.watched else None,
                time=None if firing.watched else (),
                records=len(firing.initial),
            )
        ]
    rhs = function(firing.rates.get(name, ZERO) for name in initial)
    specs = {name: _spec(unbounded.held(symbol(name), first)) for name, first in initial.items()}
    if equations.guesses:
        guesses = {name: _spec(guess) for name, guess in equations.guesses.items()}
        model: ODE = DAE(rhs, specs, algebraic=guesses, constraints=function(firing.constraints), **options)
    else:
        model = ODE(rhs, specs, **options)

    assigned = equations.after(equations.own_values(overrides.resumed), keeps_amounts=False)
    resumed = {symbol(name): value for name, value in assigned.items()} | firing.resumed
    model._resume = next_state(resumed) if resumed else None
    model._start = None if overrides.start.equals(overrides.t0) else _spec(overrides.start)
    model._freezes_time, model._states_its_jumps = False, True
    model._hidden = frozenset(initial.keys() - equations.rates.keys() - set(network.species))
    others = [name for name in network.ids if network.quantities[name].kind not in ("species", "reaction")]
    model._shown = (*network.species, *filter(equations.changes_in_time, others)) or tuple(
        name for name in others if not math.isnan(network.constants.get(name, 0))
    )
    return model


def _function(roots: Sequence[Formula], states: Sequence[Formula]) -> ModelFunction:
    arguments = names("argument", *roots)

    @jax.jit  # so that the formulas are gone through once, however often the model is traced
    def values(t: Array, y: Array, given: list[Array]) -> Array:
        leaves = dict(zip(states, jnp.unstack(y), strict=True))
        leaves |= dict(zip(map(argument, arguments), given, strict=True)) | {TIME: t}
        return jnp.stack(evaluate(roots, leaves.__getitem__))

    return lambda t, y, p: values(t, y, [p[name] for name in arguments])


def _of_arguments(roots: Sequence[Formula]) -> Callable[[Any], list[Array]]:
    return lambda p: evaluate(roots, lambda leaf: p[leaf.detail])


def _spec(formula: Formula) -> Any:
    """As a model takes an initial value: a number, a name or a function."""
    return (lambda p: _of_arguments([formula])(p)[0]) if formula.args else formula.detail


def _switch_times(times: Iterable[Formula]) -> list[Any]:
    distinct = dict.fromkeys(apply("if", is_finite(time), time, math.inf) for time in times)
    fixed = sorted({time.detail for time in distinct if time.op == "number"} - {math.inf})
    moving = [time for time in distinct if time.op != "number"]
    return [np.array(fixed)] * bool(fixed) + [_of_arguments(moving)] * bool(moving)
