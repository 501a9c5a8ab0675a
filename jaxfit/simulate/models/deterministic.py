"""Ordinary differential equations and differential-algebraic equations, as a user states them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.core.errors import InputError, as_number
from jaxfit.simulate.models.base import (
    Model,
    ModelFunction,
    Stage,
    checked_dict,
    checked_function,
    checked_tuple,
)
from jaxfit.simulate.models.events import Event
from jaxfit.simulate.models.inputs import Input


class ODE(Model):
    """The model dy/dt = rhs(t, y, p), written for one member.

    `y` stacks the states in the order of `initial`, and `p` maps names to the values of parameters,
    of a condition's settings and of inputs.

    Args:
        rhs: A JAX function of `(t, y, p)` that returns an array or a list shaped like `y`, or a dictionary
            with the rate of each state.
        initial: Each state's value at `t0`: a number, a parameter's name or a function of `p`. States
            may also be arrays, all of one shape.
        observables: Named functions of `(t, y, p)` that can be measured, beside the states.
        switch_times: Times at which `rhs` jumps or has a kink; no step crosses one. Each is a number,
            a parameter's name or a function of `p`. Comparisons of `t` with numbers and parameters are
            found without being listed.
        events: `Event`s, which change the state.
        inputs: Named `Input` tables.
        stages: Later `Stage`s, in order of time.
        t0: The time at which the initial values hold.

    Raises:
        InputError: If an argument has the wrong type, a name is used twice, or the stages are out of
            order. The functions are first called, and checked, when a `Problem` is made.

    Example:
        >>> model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, {"y": 2.0})
        >>> jaxfit.Problem(model, parameters={"k": 0.5}).simulate(times=[1, 2, 3, 4])["y"].round(2).tolist()
        [1.21, 0.74, 0.45, 0.27]
    """

    has_steady_states = True
    has_moving_switches = True

    def __init__(
        self,
        rhs: ModelFunction,
        initial: Mapping[str, Any],
        *,
        observables: Mapping[str, ModelFunction] | None = None,
        switch_times: Sequence[Any] = (),
        events: Sequence[Event] = (),
        inputs: Mapping[str, Input] | None = None,
        stages: Sequence[Stage] = (),
        t0: float = 0.0,
    ) -> None:
        super().__init__(initial, observables, inputs, t0)
        type_name = type(self).__name__
        self.rhs = checked_function(f"{type_name}: rhs", rhs)
        self.switch_times = checked_tuple(f"{type_name}: switch_times", switch_times)
        self.events = checked_tuple(f"{type_name}: events", events, Event)
        self.stages = checked_tuple(f"{type_name}: stages", stages, Stage)
        previous_start = self.t0
        for number, stage in enumerate(self.stages, 1):
            label = f"{type_name}: stage {number}"
            if as_number(stage.start, f"{label}: start") <= previous_start:
                raise InputError(f"{label} starts at {stage.start:g}, not after {previous_start:g}")
            for argument, function in (("rhs", stage.rhs), ("enter", stage.enter)):
                if function is not None:
                    checked_function(f"{label}: {argument}", function)
            checked_dict(f"{label}: inputs", stage.inputs or {}, Input)
            previous_start = stage.start


class DAE(ODE):
    """A differential-algebraic model of index 1, in one of two forms.

    With `mass`, the model is mass @ dy/dt = rhs(t, y, p). With `algebraic` and `constraints`, `y` stacks
    the states of `initial` and then the algebraic ones.

    Initial values that the equations determine are only a first guess: each member's are computed, at the
    start and after every event and switch.

    Args:
        rhs: A JAX function of `(t, y, p)`. With `algebraic`, it gives only the rates of the states in
            `initial`.
        initial: Each state's value at `t0`, as for an `ODE`.
        mass: A constant matrix with a row and a column for each state, or its diagonal.
        algebraic: A first guess for each algebraic state, given like an initial value.
        constraints: A JAX function of `(t, y, p)` that gives as many expressions as there are algebraic
            states. The solver keeps them at zero.
        **options: `observables`, `switch_times`, `events`, `inputs`, `stages` and `t0`, as for an `ODE`.

    Raises:
        InputError: Unless exactly one of the two forms is given, or as for an `ODE`.

    Example:
        The total amount decays through its free part, which is in equilibrium with a bound part.

        >>> model = jaxfit.DAE(
        ...     lambda t, y, p: -p["k"] * y[1],
        ...     {"total": 2.0},
        ...     algebraic={"free": 1.0},
        ...     constraints=lambda t, y, p: y[1] + y[1] ** 2 - y[0],
        ... )
        >>> jaxfit.Problem(model, parameters={"k": 0.5}).simulate(times=[0, 1])["free"].round(2).tolist()
        [1.0, 0.84]
    """

    def __init__(
        self,
        rhs: ModelFunction,
        initial: Mapping[str, Any],
        *,
        mass: Any = None,
        algebraic: Mapping[str, Any] | None = None,
        constraints: ModelFunction | None = None,
        **options: Any,
    ) -> None:
        has_mass_only = mass is not None and algebraic is None and constraints is None
        has_constraints_only = mass is None and algebraic is not None and constraints is not None
        if not (has_mass_only or has_constraints_only):
            raise InputError("DAE: give either `mass`, or both `algebraic` and `constraints`")
        initial = checked_dict("DAE: initial", initial)
        self.algebraic = checked_dict("DAE: algebraic", algebraic or {})
        if mass is None and not self.algebraic:
            raise InputError("DAE: algebraic must name at least one state; without any, use an ODE")
        for name in self.algebraic:
            if name in initial:
                raise InputError(f"DAE: {name!r} is both a differential and an algebraic state")
        super().__init__(rhs, initial | self.algebraic, **options)
        if mass is None:
            self.constraints = checked_function("DAE: constraints", constraints)
            mass = [name in initial for name in self.initial]
        self.mass = _mass_matrix(mass, len(self.initial))


def _mass_matrix(mass: Any, size: int) -> np.ndarray:
    try:
        numbers = np.array(mass, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.shape not in ((size,), (size, size)) or not np.isfinite(numbers).all():
        raise InputError(f"DAE: mass must be a constant {size} by {size} matrix of numbers, or its diagonal")
    return np.diag(numbers) if numbers.ndim == 1 else numbers
