"""What a user states about an ODE or a DAE."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jaxfit.core.errors import InputError, as_number
from jaxfit.simulate.models.events import Event
from jaxfit.simulate.models.inputs import Input

ModelFunction = Callable[[Any, Any, Any], Any]  # of (t, y, p), for one member


@dataclass(frozen=True)
class Stage:
    """A later stretch of a model's time, with a state of its own shape.

    Attributes:
        start: When the stage begins. A measurement at this instant sees the new stage.
        rhs: The right-hand side from here on. By default it stays as it was.
        enter: A function of `(t, y, p)` that gives the stage's first state from the last state of the
            stage before. The number of named states stays; their shape may change.
        inputs: Inputs that are added, or that replace those of the same name.
    """

    start: float
    _: KW_ONLY
    rhs: ModelFunction | None = None
    enter: ModelFunction | None = None
    inputs: Mapping[str, Input] | None = None


class Model:
    """What every kind of model has."""

    events: tuple[Event, ...] = ()
    switch_times: tuple[Any, ...] = ()
    stages: tuple[Stage, ...] = ()
    rhs: ModelFunction | None = None
    # For the readers of model files:
    _start: Any = None  # each job's own start, given like a switch time; `t0` is then the earliest
    _resume: ModelFunction | None = None  # changes the state that a pre-equilibration has left
    _states_its_jumps = False  # as switch times or to its automaton, so that only kinks are left to find
    _freezes_time = True  # during a pre-equilibration
    _shown: tuple[str, ...] | None = None  # what `simulate` gives by default
    _hidden: frozenset[str] = frozenset()  # states whose size says nothing about a tolerance

    def __init__(self, initial: Any, observables: Any, inputs: Any, t0: Any) -> None:
        self._kind = kind = type(self).__name__
        self.initial = named(f"{kind}: initial", initial, object)
        self.observables = named(f"{kind}: observables", observables or {}, Callable)
        self.inputs = named(f"{kind}: inputs", inputs or {}, Input)
        self.t0 = as_number(t0, f"{kind}: t0")
        if not self.initial:
            raise InputError(f"{kind}: initial must name at least one state")
        for name in self.observables:
            if name in self.initial:
                raise InputError(f"{kind}: {name!r} is both a state and an observable")
        if "time" in self.initial or "time" in self.observables:
            raise InputError(f"{kind}: 'time' names the time column of the data; call the variable otherwise")

    @property
    def _is_random(self) -> bool:
        return any(event._is_random for event in self.events)


class ODE(Model):
    """The model dy/dt = rhs(t, y, p), written for one member.

    `y` stacks the states in the order of `initial`, and `p` maps names to the values of parameters,
    of a condition's settings and of inputs.

    Args:
        rhs: A JAX function of `(t, y, p)` that returns an array or a list shaped like `y`.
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
    """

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
        self.rhs = function_of(f"{self._kind}: rhs", rhs)
        self.switch_times = _listed(f"{self._kind}: switch_times", switch_times, object)
        self.events = _listed(f"{self._kind}: events", events, Event)
        self.stages = _listed(f"{self._kind}: stages", stages, Stage)
        previous = self.t0
        for number, stage in enumerate(self.stages, 1):
            where = f"{self._kind}: stage {number}"
            if as_number(stage.start, f"{where}: start") <= previous:
                raise InputError(f"{where} starts at {stage.start:g}, not after {previous:g}")
            for role, function in (("rhs", stage.rhs), ("enter", stage.enter)):
                if function is not None:
                    function_of(f"{where}: {role}", function)
            named(f"{where}: inputs", stage.inputs or {}, Input)
            previous = stage.start


class DAE(ODE):
    """A differential-algebraic model of index 1, in one of two forms.

    With `mass`, the model is mass @ dy/dt = rhs(t, y, p). With `algebraic` and `constraints`, `y` stacks
    the states of `initial` and then the algebraic ones; `rhs` gives the rates of the former, and
    `constraints(t, y, p)` one expression that is zero for each of the latter.

    Initial values that the equations determine are only a first guess: each member's are computed, at the
    start and after every event and switch.

    Args:
        mass: A constant matrix with a row and a column for each state, or its diagonal.
        algebraic: A first guess for each algebraic state, given like an initial value.
        options: Those of `ODE`.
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
        if not (mass is None) == (algebraic is not None) == (constraints is not None):
            raise InputError("DAE: give either `mass`, or both `algebraic` and `constraints`")
        initial = named("DAE: initial", initial, object)
        self.algebraic = named("DAE: algebraic", algebraic or {}, object)
        if mass is None and not self.algebraic:
            raise InputError("DAE: algebraic must name at least one state; without any, use an ODE")
        for name in initial.keys() & self.algebraic.keys():
            raise InputError(f"DAE: {name!r} is both a differential and an algebraic state")
        super().__init__(rhs, initial | self.algebraic, **options)
        self.constraints = None if constraints is None else function_of("DAE: constraints", constraints)
        self.mass = _mass(
            [name in initial for name in self.initial] if mass is None else mass, len(self.initial)
        )


def _mass(given: Any, states: int) -> np.ndarray:
    try:
        mass = np.array(given, float)
    except (TypeError, ValueError):
        mass = np.array(np.nan)
    if mass.shape not in ((states,), (states, states)) or not np.isfinite(mass).all():
        raise InputError(
            f"DAE: mass must be a constant {states} by {states} matrix of numbers, or its diagonal"
        )
    return np.diag(mass) if mass.ndim == 1 else mass


def function_of(what: str, function: Any, arguments: str = "(t, y, p)") -> Any:
    if not callable(function):
        raise InputError(f"{what} must be a function of {arguments}, not {function!r}")
    return function


def _listed(what: str, items: Any, kind: type) -> tuple:
    if isinstance(items, str) or not hasattr(items, "__iter__"):
        raise InputError(f"{what} must be a list, not {items!r}")
    listed = tuple(items)
    for item in listed:
        if not isinstance(item, kind):
            raise InputError(f"{what} must be jaxfit.{kind.__name__} objects, not {item!r}")
    return listed


def named(what: str, items: Any, kind: Any) -> dict[str, Any]:
    if not isinstance(items, Mapping) or not all(isinstance(name, str) and name for name in items):
        raise InputError(f"{what} must be a dictionary with names as its keys")
    for name, item in items.items():
        if not isinstance(item, kind):
            owner, _, role = what.rpartition(": ")
            raise InputError(f"{owner}: {name!r} in {role} must be of type {kind.__name__}, not {item!r}")
    return dict(items)
