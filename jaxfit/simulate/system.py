"""A model bound to the names of its arguments: checked functions of plain arrays, for one job."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import InputError, unknown
from jaxfit.core.tracing import Named, as_array, call_for_array, call_user
from jaxfit.simulate.inputs import Pieces
from jaxfit.simulate.model import ODE, ModelFunction


@dataclass(frozen=True)
class Phase:
    """The model from `start` until the next stage begins."""

    start: float
    rhs: ModelFunction
    enter: ModelFunction | None
    pieces: Pieces


class System:
    """A job's `args` hold the values of `names`, then initial values for the states in `settable`.

    Such an initial value is NaN where the model's own holds.
    """

    def __init__(self, model: ODE, names: Sequence[str], settable: Sequence[str] = ()) -> None:
        self.model, self.names, self.settable = model, tuple(names), tuple(settable)
        self.states = tuple(model.initial)
        self.variables = (*self.states, *model.observables)
        self.read: set[str] = set()  # the names that the model's functions ask for
        ends = [*(float(stage.start) for stage in model.stages), np.inf]
        self.phases = [Phase(model.t0, model.rhs, None, Pieces(model.inputs, model.t0, ends[0]))]
        for stage, start, end in zip(model.stages, ends, ends[1:], strict=False):
            last = self.phases[-1]
            pieces = Pieces({**last.pieces.inputs, **(stage.inputs or {})}, start, end)
            self.phases.append(Phase(start, stage.rhs or last.rhs, stage.enter, pieces))
        for name in self.phases[-1].pieces.inputs:
            if name in self.names:
                raise InputError(f"{name!r} is both an input of the model and a parameter")
        self.starts = np.array([phase.start for phase in self.phases])
        self.args = jax.ShapeDtypeStruct((len(self.names) + len(self.settable),), float)
        self.state_shapes: list[tuple[int, ...]] = []
        self.variable_shapes: list[dict[str, tuple[int, ...]]] = []
        jax.eval_shape(self._try_everything, self.args)

    def stage_of(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, times, side="right") - 1

    def _try_everything(self, args: Array) -> None:
        """Call each of the user's functions once, which checks it and finds the shapes."""
        y = self.initial_state(args)
        self.switch_times(args)
        for index, phase in enumerate(self.phases):
            t = jnp.asarray(phase.start) + 0 * args.sum()
            y = self.enter(index, y, args)
            self.rate(index, t, y, phase.pieces.row_at(t), args)
            self.state_shapes.append(y.shape)
            self.variable_shapes.append({n: v.shape for n, v in self.observe(index, t, y, args).items()})

    def initial_state(self, args: Array) -> Array:
        values = {
            state: self._resolve(f"the initial value of {state!r}", spec, args)
            for state, spec in self.model.initial.items()
        }
        shapes = {value.shape for value in values.values()} - {()}
        if len(shapes) > 1:
            raise InputError(f"the states must all have one shape, not {sorted(shapes)}")
        for position, state in enumerate(self.settable, len(self.names)):
            values[state] = jnp.where(jnp.isnan(args[position]), values[state], args[position])
        return jnp.stack(jnp.broadcast_arrays(*values.values()))

    def enter(self, index: int, y: Array, args: Array) -> Array:
        phase = self.phases[index]
        if phase.enter is None:
            return y
        what, t = f"`enter` of stage {index}", jnp.asarray(phase.start)
        entered = call_for_array(what, phase.enter, t, y, self._named(args, phase, t))
        if entered.shape[:1] != y.shape[:1]:
            raise InputError(
                f"{what} returns shape {entered.shape}; its first axis holds the {len(y)} states"
            )
        return entered

    def rate(self, index: int, t: Any, y: Array, piece: Array, args: Array) -> Array:
        """The right-hand side. `piece` is the row of the phase's inputs that holds at `t`."""
        phase = self.phases[index]
        what = "the right-hand side" + (f" of stage {index}" if index else "")
        rate = call_user(what, phase.rhs, t, y, self._named(args, phase, t, piece))
        if isinstance(rate, Mapping) and set(rate) == set(self.states):
            rate = [rate[state] for state in self.states]
        rate = as_array(what, rate)
        if y.shape[0] == 1 and rate.shape == y.shape[1:]:
            return rate[None]
        if rate.shape != y.shape:
            raise InputError(
                f"{what} ({getattr(phase.rhs, '__name__', 'rhs')}) returns shape {rate.shape}, "
                f"but the state has shape {y.shape}: {', '.join(self.states)}"
            )
        return rate

    def switch_times(self, args: Array) -> Array:
        """Unsorted."""
        times = [self._resolve("a switch time", spec, args).ravel() for spec in self.model.switch_times]
        return jnp.concatenate([jnp.zeros(0), *times])

    def observe(self, index: int, t: Array, y: Array, args: Array) -> dict[str, Array]:
        """The states and the observables, by name."""
        p = self._named(args, self.phases[index], t)
        return {state: y[row] for row, state in enumerate(self.states)} | {
            name: call_for_array(f"the observable {name!r}", function, t, y, p)
            for name, function in self.model.observables.items()
        }

    def _named(self, args: Array, phase: Phase | None = None, t: Any = None, piece: Any = None) -> Named:
        values = dict(zip(self.names, jnp.unstack(args) if args.size else (), strict=False))
        if phase and phase.pieces.inputs:
            values |= phase.pieces.values(phase.pieces.row_at(t) if piece is None else piece, t)
        return Named(values, self.read)

    def _resolve(self, what: str, spec: Any, args: Array) -> Array:
        """The value of a number, of a parameter's name or of a function of `p`."""
        if isinstance(spec, str):
            if spec not in self.names:
                raise unknown("parameter", spec, self.names, what)
            self.read.add(spec)
            return args[self.names.index(spec)]
        return call_for_array(what, spec, self._named(args)) if callable(spec) else as_array(what, spec)
