"""A model bound to the names of its arguments: checked functions of plain arrays, for one job."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import InputError, unknown
from jaxfit.core.tracing import Named, as_array, call_for_array, call_user, users_line
from jaxfit.formulas.instants import ROUNDING
from jaxfit.simulate.discontinuities.instants import rounding
from jaxfit.simulate.discontinuities.time_dependence import TimeDependence
from jaxfit.simulate.models.deterministic import DAE, ODE, Model, ModelFunction
from jaxfit.simulate.models.inputs import Input, Pieces


@dataclass(frozen=True)
class Phase:
    """The model from `start` until the next stage begins."""

    start: float
    rhs: Any
    enter: ModelFunction | None
    pieces: Pieces
    controls: Mapping[str, Input]  # the inputs that name parameters

    @classmethod
    def of(cls, start: float, end: float, rhs: Any, enter: Any, inputs: Mapping[str, Input]) -> "Phase":
        controls = {name: table for name, table in inputs.items() if table._names}
        tables = {name: table for name, table in inputs.items() if name not in controls}
        return cls(start, rhs, enter, Pieces(tables, start, end), controls)

    @property
    def inputs(self) -> dict[str, Input]:
        return {**self.pieces.inputs, **self.controls}


class System:
    """A job's `args` hold the values of `names`, then initial values for the states in `settable`.

    Such an initial value is NaN where the model's own holds.
    """

    def __init__(self, model: Model, names: Sequence[str], settable: Sequence[str] = ()) -> None:
        self.model, self.names, self.settable = model, tuple(names), tuple(settable)
        self.states = tuple(model.initial)
        self.variables = (*self.states, *model.observables)
        self.read: set[str] = set()  # the names that the model's functions ask for
        ends = [*(float(stage.start) for stage in model.stages), np.inf]
        self.phases = [Phase.of(model.t0, ends[0], model.rhs, None, model.inputs)]
        for stage, start, end in zip(model.stages, ends, ends[1:], strict=False):
            last = self.phases[-1]
            inputs = {**last.inputs, **(stage.inputs or {})}
            self.phases.append(Phase.of(start, end, stage.rhs or last.rhs, stage.enter, inputs))
        self._check_inputs()
        controls = dict.fromkeys(table for phase in self.phases for table in phase.controls.values())
        self._stated_times = [*model.switch_times, *(at for table in controls for at in table.switch_times)]
        self.starts = np.array([phase.start for phase in self.phases])
        # A time just before the start of a stage is that start, seen through rounding.
        self.first_times = self.starts - ROUNDING * np.maximum(abs(self.starts), abs(self.starts[0]))
        self.args = jax.ShapeDtypeStruct((len(self.names) + len(self.settable),), float)
        self.state_shapes: list[tuple[int, ...]] = []
        self.variable_shapes: list[dict[str, tuple[int, ...]]] = []
        jax.eval_shape(self._try_everything, self.args)

    def _check_inputs(self) -> None:
        for name, table in (pair for phase in self.phases for pair in phase.inputs.items()):
            if name in self.names:
                raise InputError(f"{name!r} is both an input of the model and a parameter")
            for own in table._names:
                if not isinstance(self.model, ODE):
                    raise InputError(
                        f"the input {name!r} has the name {own!r} in place of a number, which only an ODE or "
                        "a DAE allows"
                    )
                if own not in self.names:
                    raise unknown("parameter", own, self.names, f"the input {name!r}")

    def stage_of(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.first_times, times, side="right") - 1

    def _try_everything(self, args: Array) -> None:
        """Call each of the user's functions once, which checks it and finds the shapes."""
        y = self.initial_state(args)
        self.initial_state(args, y)
        self.start_time(0, args)
        switches = self._switches(args)
        self.switch_events = np.array([event for event, times, _ in switches for _ in times], int)
        self.switch_moves = np.array([moves for _, times, moves in switches for _ in times], bool)
        for index, phase in enumerate(self.phases):
            t = jnp.asarray(phase.start) + 0 * args.sum()
            y = self.enter(index, y, args)
            if phase.rhs:
                self.rate(index, t, y, phase.pieces.row_at(t), args)
            self.state_shapes.append(y.shape)
            observed = self.observe(index, self.model.observables, t, y, args)
            shapes = [y.shape[1:]] * len(y) + [value.shape for value in observed]
            self.variable_shapes.append(dict(zip(self.variables, shapes, strict=True)))

    def initial_state(self, args: Array, inherited: Array | None = None) -> Array:
        """An `inherited` state takes the place of the model's own initial values."""
        values = {
            state: self._resolve(f"the initial value of {state!r}", spec, args)
            for state, spec in self.model.initial.items()
        }
        shapes = {value.shape for value in values.values()} - {()}
        if len(shapes) > 1:
            raise InputError(f"the states must all have one shape, not {sorted(shapes)}")
        if inherited is not None:
            if self.model._resume:
                resumed = self.model._resume(self.start_time(0, args), inherited, self.named(args))
                inherited = as_array("the resumed state", resumed)
            values = dict(zip(self.states, inherited, strict=True))
        for position, state in enumerate(self.settable, len(self.names)):
            values[state] = jnp.where(jnp.isnan(args[position]), values[state], args[position])
        return jnp.stack(jnp.broadcast_arrays(*values.values()))

    def start_time(self, index: int, args: Array) -> Array:
        own = None if index else self.model._start
        return self._resolve("the start time", self.phases[index].start if own is None else own, args)

    def enter(self, index: int, y: Array, args: Array) -> Array:
        phase = self.phases[index]
        if phase.enter is None:
            return y
        what, t = f"`enter` of stage {index}", jnp.asarray(phase.start)
        entered = call_for_array(what, phase.enter, t, y, self.named(args, phase, t))
        if entered.shape[:1] != y.shape[:1]:
            raise InputError(
                f"{what} returns shape {entered.shape}; its first axis holds the {len(y)} states"
            )
        return entered

    def rate(self, index: int, t: Any, y: Array, piece: Array, args: Array) -> Array:
        """The right-hand side. `piece` is the row of the phase's inputs that holds at `t`."""
        phase = self.phases[index]
        what = "the right-hand side" + (f" of stage {index}" if index else "")
        p = self.named(args, phase, t, piece)
        if not isinstance(self.model, DAE) or self.model.constraints is None:
            return self.like_states(what, phase.rhs, self.states, t, y, p)
        algebraic = tuple(self.model.algebraic)
        rates = self.like_states(what, phase.rhs, self.states[: -len(algebraic)], t, y, p)
        return jnp.concatenate(
            [rates, self.like_states("the constraints", self.model.constraints, algebraic, t, y, p)]
        )

    def like_states(
        self, what: str, function: ModelFunction, states: Sequence[str], t: Any, y: Array, p: Named
    ) -> Array:
        """Call a function that gives one value for each of `states`."""
        values, shape = call_user(what, function, t, y, p), (len(states), *y.shape[1:])
        if isinstance(values, Mapping) and set(values) == set(states):
            values = [values[state] for state in states]
        values = as_array(what, values)
        if len(states) == 1 and values.shape == shape[1:]:
            return values[None]
        if values.shape != shape:
            raise InputError(
                f"{what} ({getattr(function, '__name__', 'rhs')}) returns shape {values.shape}, "
                f"but the state has shape {shape}: {', '.join(states)}"
            )
        return values

    def switch_times(self, args: Array) -> Array:
        """Unsorted, and with the times of events. `switch_events` has the event of each, or -1."""
        return jnp.concatenate([jnp.zeros(0), *(times for _, times, _ in self._switches(args))])

    def _switches(self, args: Array) -> list[tuple[int, Array, bool]]:
        """For each entry: its event, its times, and whether they can depend on the parameters."""
        specs = [(-1, "a switch time", spec) for spec in self._stated_times]
        for number, event in enumerate(self.model.events):
            specs += [(number, f"the time of event {number + 1}", spec) for spec in event._times]
        return [
            (number, self._resolve(what, spec, args).ravel(), isinstance(spec, str) or callable(spec))
            for number, what, spec in specs
        ]

    @property
    def has_moving_times(self) -> bool:
        """Whether the time of a switch or an event can depend on the parameters."""
        is_found = any(dependence.moves for dependence in self.time_dependence)
        is_watched = any(event.time is None for event in self.model.events)
        return is_found or is_watched or bool(self.switch_moves.any())

    @functools.cached_property
    def time_dependence(self) -> list[TimeDependence]:
        """For each stage of a model with a right-hand side."""
        found = [
            TimeDependence(
                functools.partial(self._rates_and_conditions, index),
                [(), self.state_shapes[index], phase.pieces.rows.shape[1:], self.args.shape],
                only_kinks=self.model._states_its_jumps,
            )
            for index, phase in enumerate(self.phases)
            if phase.rhs
        ]
        out_of_reach = [switch for dependence in found for switch in dependence.out_of_reach]
        if out_of_reach and isinstance(self.model, ODE) and not self.model.switch_times:
            line = users_line(out_of_reach[0].equation)
            raise InputError(
                f"the model compares the time within a loop of unknown length{line}, so the solver cannot "
                "know when it switches. Give the loop a fixed length, or list those times in switch_times."
            )
        return found

    def _rates_and_conditions(self, index: int, t: Array, y: Array, piece: Array, args: Array) -> list[Array]:
        """A condition comes with its sign, which is a switch if it depends on the time alone."""
        p = self.named(args, self.phases[index], t, piece)
        rates, conditions = [self.rate(index, t, y, piece, args).ravel()], []
        for event in self.model.events:
            if event.rate:
                rates.append(call_for_array("the rate of an event", event.rate, t, y, p).ravel())
            if event.condition:
                condition = call_for_array("the condition of an event", event.condition, t, y, p)
                conditions += [condition, condition > 0]
        return [jnp.concatenate(rates), *conditions]

    def observe(self, index: int, names: Iterable[str], t: Array, y: Array, args: Array) -> list[Array]:
        """Those of the model's observables."""
        p, functions = self.named(args, self.phases[index], t), self.model.observables
        return [call_for_array(f"the observable {name!r}", functions[name], t, y, p) for name in names]

    def named(self, args: Array, phase: Phase | None = None, t: Any = None, piece: Any = None) -> Named:
        values = dict(zip(self.names, jnp.unstack(args) if args.size else (), strict=False))
        if phase and phase.controls:
            values |= {name: table(t, Named(values, self.read)) for name, table in phase.controls.items()}
        if phase and phase.pieces.inputs:
            row = phase.pieces.row_at(t + rounding(t, self.model.t0)) if piece is None else piece
            values |= phase.pieces.values(row, t)
        return Named(values, self.read)

    def _resolve(self, what: str, spec: Any, args: Array) -> Array:
        """The value of a number, of a parameter's name or of a function of `p`."""
        if isinstance(spec, str):
            if spec not in self.names:
                raise unknown("parameter", spec, self.names, what)
            self.read.add(spec)
            return args[self.names.index(spec)]
        return call_for_array(what, spec, self.named(args)) if callable(spec) else as_array(what, spec)
