"""What a user states about an ODE model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from jaxfit.core.errors import InputError, as_number
from jaxfit.simulate.inputs import Input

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


class ODE:
    """The model dy/dt = rhs(t, y, p), written for one member.

    `y` stacks the states in the order of `initial`, and `p` maps names to the values of parameters,
    of a condition's settings and of inputs.

    Args:
        rhs: A JAX function of `(t, y, p)` that returns an array or a list shaped like `y`.
        initial: Each state's value at `t0`: a number, a parameter's name or a function of `p`. States
            may also be arrays, all of one shape.
        observables: Named functions of `(t, y, p)` that can be measured, beside the states.
        switch_times: Times at which `rhs` jumps or has a kink; no step crosses one. Each is a number,
            a parameter's name or a function of `p`.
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
        inputs: Mapping[str, Input] | None = None,
        stages: Sequence[Stage] = (),
        t0: float = 0.0,
    ) -> None:
        self.rhs = _function("rhs", rhs)
        self.initial = _named("initial", initial, object)
        self.observables = _named("observables", observables or {}, Callable)
        self.switch_times = _listed("switch_times", switch_times)
        self.inputs = _named("inputs", inputs or {}, Input)
        self.stages = _listed("stages", stages)
        self.t0 = as_number(t0, "ODE: t0")
        if not self.initial:
            raise InputError("ODE: initial must name at least one state")
        for name in self.observables:
            if name in self.initial:
                raise InputError(f"ODE: {name!r} is both a state and an observable")
        if "time" in self.initial or "time" in self.observables:
            raise InputError("ODE: 'time' names the time column of the data; call the variable otherwise")
        self._check_stages()

    def _check_stages(self) -> None:
        previous = self.t0
        for number, stage in enumerate(self.stages, 1):
            if not isinstance(stage, Stage):
                raise InputError(f"ODE: stages must be jaxfit.Stage objects, not {stage!r}")
            if as_number(stage.start, f"ODE: the start of stage {number}") <= previous:
                raise InputError(f"ODE: stage {number} starts at {stage.start:g}, not after {previous:g}")
            for role, function in (("rhs", stage.rhs), ("enter", stage.enter)):
                if function is not None:
                    _function(f"{role} of stage {number}", function)
            _named(f"inputs of stage {number}", stage.inputs or {}, Input)
            previous = stage.start


def _function(what: str, function: Any) -> ModelFunction:
    if not callable(function):
        raise InputError(f"ODE: {what} must be a function of (t, y, p), not {function!r}")
    return function


def _listed(what: str, items: Any) -> tuple:
    if isinstance(items, str) or not hasattr(items, "__iter__"):
        raise InputError(f"ODE: {what} must be a list, not {items!r}")
    return tuple(items)


def _named(what: str, items: Any, kind: Any) -> dict[str, Any]:
    if not isinstance(items, Mapping) or not all(isinstance(name, str) and name for name in items):
        raise InputError(f"ODE: {what} must be a dictionary with names as its keys")
    for name, item in items.items():
        if not isinstance(item, kind):
            raise InputError(f"ODE: {name!r} in {what} must be of type {kind.__name__}, not {item!r}")
    return dict(items)
