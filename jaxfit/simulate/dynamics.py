"""One stage of an ODE or DAE as the engine sees it: semi-explicit equations for one flat vector.

The vector ends with a hidden state for each random event. That rises at the event's rate from a negative
exponential draw, and the event fires when it reaches zero.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from jaxfit.core.domains import Continued
from jaxfit.core.errors import InputError, unknown
from jaxfit.core.safe_derivatives import safely
from jaxfit.core.tracing import as_array, call_for_array, call_user
from jaxfit.lanes.dependence import dependence
from jaxfit.lanes.linear import Pattern
from jaxfit.lanes.program import routine
from jaxfit.simulate.discontinuities.comparisons import Comparisons
from jaxfit.simulate.discontinuities.instants import despite_rounding
from jaxfit.simulate.models.deterministic import DAE, ODE
from jaxfit.simulate.models.events import Automaton
from jaxfit.simulate.models.mass import semi_explicit
from jaxfit.simulate.models.system import System
from jaxfit.simulate.relative_reads import Group, traced_groups
from jaxfit.simulate.solvers.jacobian import linearisation

KEY_KIND = "threefry2x32"


def as_key(data: Array) -> Array:
    return jax.random.wrap_key_data(data, impl=KEY_KIND)


def unevenly(sizes: Array) -> Array:
    """A direction of about those sizes, in which no two states cancel."""
    return sizes * (1.25 + np.cos(np.arange(len(sizes), dtype=np.float32)) / 2)


class Dynamics:
    """Its functions take `(t, u, piece, args)`."""

    def __init__(self, system: System, stage: int) -> None:
        self.system, self.stage, self.phase = system, stage, system.phases[stage]
        self.shape, self.events = system.state_shapes[stage], system.model.events
        self.form = semi_explicit(system.model.mass) if isinstance(system.model, DAE) else None
        self.clocks = [number for number, event in enumerate(self.events) if event.rate]
        self.states = math.prod(self.shape)
        algebraic = self.form.algebraic if self.form else np.zeros(self.shape[0], bool)
        self.algebraic = np.r_[
            np.repeat(algebraic, self.states // self.shape[0]), np.zeros(len(self.clocks), bool)
        ]
        # Each watched expression fires its event as it rises through zero.
        self._watched = [
            (number, sign)
            for number, event in enumerate(self.events)
            for sign in (1, -1)
            if (event.condition and event.direction != -sign) or (event.rate and sign == 1)
        ]
        self.watched_events = np.array([number for number, _ in self._watched], int)
        # Clocks and the records of events are no amounts, so their sizes say nothing about a tolerance.
        is_amount = [name not in system.model._hidden for name in system.states]
        self.has_size = np.r_[
            np.repeat(is_amount, self.states // self.shape[0]), np.zeros(len(self.clocks), bool)
        ]
        self.continued = Continued(self._rate)
        self.rate = routine(safely(self._defined_rate))
        self.watched, self.fire = (
            safely(self._conditions),
            safely(despite_rounding(self._fire, system.model.t0)),
        )
        self.automaton = next((event for event in self.events if isinstance(event, Automaton)), None)
        if self.automaton:
            self.look = safely(functools.partial(self._of_automaton, self.automaton.change))
            self.watched = safely(functools.partial(self._of_automaton, self.automaton.condition))
            for function in filter(None, (self.automaton.change, self.automaton.condition)):
                jax.eval_shape(functools.partial(self._of_automaton, function), *self._examples)
        elif self.events:
            jax.eval_shape(self._rate, *self._examples)
            jax.eval_shape(self._conditions, *self._examples)
            jax.eval_shape(
                self._fire, *self._examples, np.zeros(len(self.events), bool), np.zeros(2, np.uint32)
            )

    @property
    def _examples(self) -> list[jax.ShapeDtypeStruct]:
        shapes = (), self.algebraic.shape, self.phase.pieces.rows.shape[1:], self.system.args.shape
        return [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]

    @functools.cached_property
    def watched_count(self) -> int:
        return jax.eval_shape(self.watched, *self._examples).size if self.watched_events.size else 0

    @functools.cached_property
    def is_continued(self) -> bool:
        """Whether the rate would be undefined for some state below zero."""
        return self.continued.is_needed(*self._examples)

    def comparisons(self) -> Comparisons | None:
        """Those of a state in the rate, if there are any that no automaton watches."""
        if self.system.model._states_its_jumps:
            return None
        return Comparisons(self._rate, *self._examples) or None

    @functools.cached_property
    def may_jump(self) -> bool:
        """Whether any of those is more than a guard."""
        comparisons = self.comparisons() if isinstance(self.system.model, ODE) else None
        return bool(comparisons and comparisons.may_jump)

    def _defined_rate(self, t: Array, u: Array, piece: Array, args: Array) -> Array:
        return (self.continued if self.is_continued else self._rate)(t, u, piece, args)

    @functools.cached_property
    def pattern(self) -> Pattern:
        present = dependence(self._rate, 1, *self._examples)
        return Pattern(present | np.eye(len(present), dtype=bool), self.algebraic)

    @functools.cached_property
    def linearised(self) -> Any:
        return routine(linearisation(jax.jit(safely(self._defined_rate)), self.pattern))

    def observed(self, names: Sequence[str]) -> tuple[list[frozenset[Group]], set[Group]]:
        """As `traced_groups`, for the model's states and then for those of its observables."""
        if not (names or self.form):
            return [frozenset({Group({position})}) for position in range(self.states)], set()

        def variables(u: Array, t: Array, args: Array) -> Array:
            y = self.from_engine(u)
            values = self.system.observe(self.stage, names, t, y, args)
            return jnp.concatenate([y.ravel(), *(value.ravel() for value in values)])

        t, u, _, args = self._examples
        return traced_groups(variables, range(len(self.algebraic)), u, t, args)

    def to_engine(self, y: Array, key: Array) -> Array:
        return jnp.concatenate([self._converted("to_engine", y).ravel(), self._draws(key)])

    def from_engine(self, u: Array) -> Array:
        return self._converted("from_engine", u[: self.states].reshape(self.shape))

    def _converted(self, matrix: str, y: Array) -> Array:
        if self.form is None or np.array_equal(getattr(self.form, matrix), np.eye(len(y))):
            return y
        return jnp.tensordot(getattr(self.form, matrix).astype(y.dtype), y, 1)

    def _draws(self, key: Array) -> Array:
        if not self.clocks:
            return jnp.zeros(0)
        return -jax.random.exponential(as_key(key), (len(self.clocks),))

    def _of_event(self, number: int, role: str, t: Array, u: Array, piece: Array, args: Array) -> Array:
        what, p = f"the {role} of event {number + 1}", self.system.named(args, self.phase, t, piece)
        value = call_user(what, getattr(self.events[number], role), t, self.from_engine(u), p)
        if isinstance(value, bool) or getattr(value, "dtype", None) == np.dtype(bool):
            raise InputError(f"{what} must be a number that passes through zero: write `a - b`, not `a > b`")
        if (array := as_array(what, value)).size != 1:
            raise InputError(f"{what} must be one number, not an array of shape {array.shape}")
        return array.reshape(())

    def _of_automaton(self, function: Any, t: Array, u: Array, piece: Array, args: Array) -> Array:
        """Its models are ODEs or semi-explicit, so the engine's state is their own."""
        return function(t, u, self.system.named(args, self.phase, t, piece))

    def _rate(self, t: Array, u: Array, piece: Array, args: Array) -> Array:
        rate = self._converted("equations", self.system.rate(self.stage, t, self.from_engine(u), piece, args))
        hazards = [
            jnp.maximum(self._of_event(number, "rate", t, u, piece, args), 0) for number in self.clocks
        ]
        return jnp.append(rate, jnp.array(hazards)) if hazards else rate.ravel()

    def _conditions(self, t: Array, u: Array, piece: Array, args: Array) -> Array:
        def watched(number: int, sign: int) -> Array:
            if number in self.clocks:
                return u[self.states + self.clocks.index(number)]
            return sign * self._of_event(number, "condition", t, u, piece, args)

        return jnp.array([watched(*pair) for pair in self._watched], u.dtype)

    def _fire(self, t: Array, u: Array, piece: Array, args: Array, due: Array, key: Array) -> Array:
        y, p = self.from_engine(u), self.system.named(args, self.phase, t, piece)
        for number, event in enumerate(self.events):
            what, keys = f"the change of event {number + 1}", []
            if event._takes_key:  # the first numbers of the key's stream go to the draws
                keys = [jax.random.fold_in(as_key(key), len(self.clocks) + number)]
            y = jnp.where(
                due[number], self._changed(what, y, call_user(what, event.change, t, y, p, *keys)), y
            )
        fresh = self.to_engine(y, key)
        return jnp.where(jnp.append(jnp.ones(self.states, bool), due[np.array(self.clocks, int)]), fresh, u)

    def _changed(self, what: str, y: Array, new: Any) -> Array:
        states = self.system.states
        if isinstance(new, Mapping):
            for state in new.keys() - set(states):
                raise unknown("state", state, states, what)
            rows = [
                as_array(what, new[state]) if state in new else y[row] for row, state in enumerate(states)
            ]
            new = [jnp.broadcast_to(row, y.shape[1:]) if row.ndim == 0 else row for row in rows]
        new = call_for_array(what, lambda: new)
        if new.shape not in (y.shape, y.shape[1:] if len(y) == 1 else None):
            raise InputError(f"{what} returns shape {new.shape}, but the state has shape {y.shape}")
        return new.reshape(y.shape)


def reads_time(system: System) -> bool:
    """Whether the model has events, or a rate that depends on time other than through the state."""

    def does(dynamics: Dynamics) -> bool:
        jaxpr = jax.make_jaxpr(dynamics._rate)(*dynamics._examples).jaxpr
        return dce_jaxpr(jaxpr, [True])[1][0]

    if not isinstance(system.model, ODE):  # an SDE takes its own steps, and only a switch adds one
        return any(dependence.switches for dependence in system.time_dependence)
    return bool(system.model.events) or any(
        does(Dynamics(system, stage)) for stage in range(len(system.phases))
    )
