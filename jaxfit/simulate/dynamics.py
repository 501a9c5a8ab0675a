"""One stage of an ODE or a DAE as the solvers see it: semi-explicit equations for one flat vector `u`.

`u` holds the model's state `y`, flattened and, under a mass matrix, transformed. It ends with a hidden clock
for each random event. The clock rises at the event's rate from a negative exponential draw, and the event
fires when it reaches zero.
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
from jaxfit.lanes.dependence import dependence, is_linear
from jaxfit.lanes.linear import Pattern
from jaxfit.lanes.program import routine
from jaxfit.simulate.discontinuities.comparisons import Comparisons
from jaxfit.simulate.discontinuities.instants import despite_rounding
from jaxfit.simulate.jobs import as_key
from jaxfit.simulate.models.events import Automaton
from jaxfit.simulate.models.mass import semi_explicit
from jaxfit.simulate.models.system import System
from jaxfit.simulate.relative_reads import Group, traced_groups
from jaxfit.simulate.solvers.jacobian import linearisation

_MANY_STATES, _MANY_ENTRIES = 100, 900  # a model with more states, or more entries in its Jacobian, is large


def uneven_direction(sizes: Any) -> Array:
    """`sizes`, each times another factor near 1, so that their effects on `a - b` do not cancel."""
    return sizes * (1.25 + np.cos(np.arange(len(sizes), dtype=np.float32)) / 2)


class Dynamics:
    """The functions of one stage. Each takes `(t, u, piece, args)`, where `piece` is a row of `pieces`.

    Attributes:
        pieces: The stage's table of inputs.
        semi_explicit: How a DAE is brought into semi-explicit form; None for an ODE.
        algebraic: Which elements of `u` are algebraic.
        is_amount: Which elements of `u` are amounts. The others are clocks or a file's bookkeeping.
        rate: du/dt, with the residual of its equation in the place of each algebraic element.
        continued: The rate, with roots and logarithms continued below zero; see `core.domains`.
        watched: The expressions that fire an event as they rise through zero.
        watched_events: The number of the event that each of those fires.
        fire: The state after events. It also takes a flag for each event, and a random key.
        automaton: The only event of a model from a file, if it has one.
        run_automaton: That event's `change`.
    """

    def __init__(self, system: System, stage: int) -> None:
        model = system.model
        self.system, self.stage, self.events = system, stage, model.events
        self.pieces, self._shape = system.stages[stage].pieces, system.state_shapes[stage]
        self._size = math.prod(self._shape)
        self._random_events = [number for number, event in enumerate(self.events) if event.rate]
        self._comparisons_by_type: dict[Any, Comparisons | None] = {}
        self.semi_explicit = None if model.mass is None else semi_explicit(model.mass)
        no_state = np.zeros(len(system.states), bool)
        self.algebraic = self._by_element(self.semi_explicit.algebraic if self.semi_explicit else no_state)
        bookkeeping = model.file_details.bookkeeping_states
        self.is_amount = self._by_element([name not in bookkeeping for name in system.states])
        self.continued = Continued(self._plain_rate)
        self.rate = routine(safely(self._defined_rate))

        # A condition that fires in both directions is watched twice, once with each sign.
        self._events_and_signs = [
            (number, sign)
            for number, event in enumerate(self.events)
            for sign in (1, -1)
            if (event.condition and event.direction != -sign) or (event.rate and sign == 1)
        ]
        self.watched_events = np.array([number for number, _ in self._events_and_signs], int)
        self.watched = safely(self._conditions)
        self.fire = safely(despite_rounding(self._fire, model.t0))
        self.automaton = next((event for event in self.events if isinstance(event, Automaton)), None)
        if self.automaton:
            self.run_automaton = safely(functools.partial(self._call_automaton, self.automaton.change))
            self.watched = safely(functools.partial(self._call_automaton, self.automaton.condition))
        self._check_events()

    def _by_element(self, state_flags: Any) -> np.ndarray:
        """Spread a flag for each named state over the elements of `u`. Those of the clocks are false."""
        flags = np.repeat(state_flags, self._size // self._shape[0])
        return np.r_[flags, np.zeros(len(self._random_events), bool)]

    def _check_events(self) -> None:
        """Trace the functions of the events, which reports their errors and notes what they read."""
        if self.automaton:
            for function in filter(None, (self.automaton.change, self.automaton.condition)):
                jax.eval_shape(functools.partial(self._call_automaton, function), *self._examples)
        elif self.events:
            jax.eval_shape(self._plain_rate, *self._examples)
            jax.eval_shape(self._conditions, *self._examples)
            due, key = np.zeros(len(self.events), bool), np.zeros(2, np.uint32)
            jax.eval_shape(self._fire, *self._examples, due, key)

    @property
    def _examples(self) -> list[jax.ShapeDtypeStruct]:
        """The shapes of `(t, u, piece, args)`, in the precision that is being traced."""
        shapes = (), self.algebraic.shape, self.pieces.rows.shape[1:], self.system.args.shape
        return [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]

    @functools.cached_property
    def watched_count(self) -> int:
        return jax.eval_shape(self.watched, *self._examples).size if self.watched_events.size else 0

    @functools.cached_property
    def is_continued(self) -> bool:
        """Whether the plain rate would be undefined for some state below zero."""
        return self.continued.is_needed(*self._examples)

    def comparisons(self) -> Comparisons | None:
        """The comparisons of a state in the rate, if there are any that no automaton watches."""
        if self.system.model.file_details.lists_jumps:
            return None
        dtype = jnp.result_type(float)  # a traced graph serves only one precision
        if dtype not in self._comparisons_by_type:
            self._comparisons_by_type[dtype] = Comparisons(self._plain_rate, *self._examples) or None
        return self._comparisons_by_type[dtype]

    @functools.cached_property
    def may_jump(self) -> bool:
        """Whether any of those comparisons is more than a guard; see `discontinuities.guards`."""
        comparisons = self.comparisons()
        return bool(comparisons and comparisons.may_jump)

    def reads_time(self) -> bool:
        """Whether the rate depends on the time other than through the state."""
        jaxpr = jax.make_jaxpr(self._plain_rate)(*self._examples).jaxpr
        _, (time_is_used, *_) = dce_jaxpr(jaxpr, [True])
        return time_is_used

    @functools.cached_property
    def is_linear_ode(self) -> bool:
        """Whether it is an ODE without events, du/dt = A u + b, in which A and b do not change with time."""
        if self.events or self.algebraic.any() or self.reads_time():
            return False
        return is_linear(self._plain_rate, 1, *self._examples)

    @functools.cached_property
    def pattern(self) -> Pattern:
        """The entries of the Jacobian that can differ from zero, and its diagonal."""
        present = dependence(self._plain_rate, 1, *self._examples)
        return Pattern(present | np.eye(len(present), dtype=bool), self.algebraic)

    @property
    def is_large(self) -> bool:
        """Whether a stiff solver takes long to compile for it, and costs far more than an explicit one."""
        size = len(self.algebraic)
        return size > _MANY_STATES or (size**2 > _MANY_ENTRIES and len(self.pattern.rows) > _MANY_ENTRIES)

    @functools.cached_property
    def linearised(self) -> Any:
        """The function that gives the rate, the entries of its Jacobian, and its derivative by the time."""
        return routine(linearisation(jax.jit(safely(self._defined_rate)), self.pattern))

    def algebraic_block(self, jacobian: Array) -> Array:
        """The entries of the matrix that solves the constraints for the algebraic elements alone.

        The differential elements stay as they are, so their rows and columns are those of the identity.
        """
        rows, columns = self.pattern.rows, self.pattern.columns
        is_in_block = self.algebraic[rows] & self.algebraic[columns]
        return jnp.where(is_in_block, jacobian, ~self.algebraic[rows] & (rows == columns))

    def vanishing_groups(self, observables: Sequence[str]) -> tuple[list[frozenset[Group]], set[Group]]:
        """The result of `traced_groups` for the model's flattened state, followed by those observables."""
        if not (observables or self.semi_explicit):
            return [frozenset({Group({position})}) for position in range(self._size)], set()

        def variables(u: Array, t: Array, args: Array) -> Array:
            return self.system.output_row(self.stage, observables, t, self.from_engine(u), args)

        t, u, _, args = self._examples
        return traced_groups(variables, range(len(self.algebraic)), u, t, args)

    def to_engine(self, y: Array, key: Array) -> Array:
        """The vector `u` for the model's state `y`, with freshly drawn clocks."""
        if self.semi_explicit:
            y = _transformed(self.semi_explicit.to_engine, y)
        return jnp.concatenate([y.ravel(), self._draw_clocks(key)])

    def from_engine(self, u: Array) -> Array:
        """The model's state `y` for the vector `u`."""
        y = u[: self._size].reshape(self._shape)
        return _transformed(self.semi_explicit.from_engine, y) if self.semi_explicit else y

    def _draw_clocks(self, key: Array) -> Array:
        if not self._random_events:
            return jnp.zeros(0)
        return -jax.random.exponential(as_key(key), (len(self._random_events),))

    def _plain_rate(self, t: Array, u: Array, piece: Array, args: Array) -> Array:
        rate = self.system.rate(self.stage, t, self.from_engine(u), piece, args)
        if self.semi_explicit:
            rate = _transformed(self.semi_explicit.equations, rate)
        hazards = [jnp.maximum(self._trigger(number, t, u, piece, args), 0) for number in self._random_events]
        return jnp.append(rate, jnp.array(hazards)) if hazards else rate.ravel()

    def _defined_rate(self, t: Array, u: Array, piece: Array, args: Array) -> Array:
        return (self.continued if self.is_continued else self._plain_rate)(t, u, piece, args)

    def _trigger(self, number: int, t: Array, u: Array, piece: Array, args: Array) -> Array:
        """The checked value of an event's rate or condition, whichever it has."""
        event: Any = self.events[number]
        label = f"the {'rate' if event.rate else 'condition'} of event {number + 1}"
        p = self.system.named(args, self.stage, t, piece)
        value = call_user(label, event.rate or event.condition, t, self.from_engine(u), p)
        if isinstance(value, bool) or getattr(value, "dtype", None) == np.dtype(bool):
            raise InputError(f"{label} must be a number that passes through zero: write `a - b`, not `a > b`")
        array = as_array(label, value)
        if array.size != 1:
            raise InputError(f"{label} must be one number, not an array of shape {array.shape}")
        return array.reshape(())

    def _conditions(self, t: Array, u: Array, piece: Array, args: Array) -> Array:
        def watched(number: int, sign: int) -> Array:
            if number in self._random_events:
                return u[self._size + self._random_events.index(number)]
            return sign * self._trigger(number, t, u, piece, args)

        return jnp.array([watched(number, sign) for number, sign in self._events_and_signs], u.dtype)

    def _call_automaton(self, function: Any, t: Array, u: Array, piece: Array, args: Array) -> Array:
        # A model from a file is an ODE or is semi-explicit already, so `u` is its own state.
        return function(t, u, self.system.named(args, self.stage, t, piece))

    def _fire(self, t: Array, u: Array, piece: Array, args: Array, due: Array, key: Array) -> Array:
        y, p = self.from_engine(u), self.system.named(args, self.stage, t, piece)
        for number, event in enumerate(self.events):
            label, keys = f"the change of event {number + 1}", []
            if event.takes_key:  # the first numbers of the key's stream go to the clocks
                keys = [jax.random.fold_in(as_key(key), len(self._random_events) + number)]
            changed = self._changed_state(label, y, call_user(label, event.change, t, y, p, *keys))
            y = jnp.where(due[number], changed, y)
        new_u = self.to_engine(y, key)
        # Only the clock of an event that has fired is drawn again.
        is_replaced = jnp.append(jnp.ones(self._size, bool), due[np.array(self._random_events, int)])
        return jnp.where(is_replaced, new_u, u)

    def _changed_state(self, label: str, y: Array, change: Any) -> Array:
        """Check what an event's `change` has returned, and make a whole state of it."""
        states = self.system.states
        if isinstance(change, Mapping):
            for state in change:
                if state not in states:
                    raise unknown("state", state, states, label)
            rows = [
                as_array(label, change[state]) if state in change else y[row]
                for row, state in enumerate(states)
            ]
            change = [jnp.broadcast_to(row, y.shape[1:]) if row.ndim == 0 else row for row in rows]
        new_y = call_for_array(label, lambda: change)
        if not (new_y.shape == y.shape or (len(y) == 1 and new_y.shape == y.shape[1:])):
            raise InputError(f"{label} returns shape {new_y.shape}, but the state has shape {y.shape}")
        return new_y.reshape(y.shape)


def _transformed(matrix: np.ndarray, y: Array) -> Array:
    """The product along the axis of the named states. An identity matrix costs nothing."""
    if np.array_equal(matrix, np.eye(len(y))):
        return y
    return jnp.tensordot(matrix.astype(y.dtype), y, 1)
