"""Events: sudden changes to a model's state."""

import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from jaxfit.core.errors import InputError


@dataclass(frozen=True, eq=False)
class Event:
    """A change to the state, at known times, on a condition, or at random. Give one of the three.

    A measurement at the instant of an event sees the changed state. Events that fire together act in the
    order in which they are listed, each on the state that the one before has left.

    Args:
        change: A function of `(t, y, p)` that gives the new state, or a dictionary of those states that
            change. If it has a fourth argument named `key`, it gets a fresh JAX random key.
        time: A number, a parameter's name or a function of `p`, or a list of these. A time that is listed
            twice fires twice.
        condition: A function of `(t, y, p)`. The event fires when it passes through zero.
        direction: 1 to fire as the condition rises, -1 as it falls, and 0 for both.
        rate: A function of `(t, y, p)`: the probability for each unit of time that the event fires.

    Raises:
        InputError: Unless exactly one of `time`, `condition` and `rate` is given, or if a `direction`
            comes without a condition.

    Example:
        A dose at the time 2 adds 1 to a state that decays.

        >>> dose = jaxfit.Event(lambda t, y, p: y + 1, time=2.0)
        >>> model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, {"y": 2.0}, events=[dose])
        >>> jaxfit.Problem(model, parameters={"k": 0.5}).simulate(times=[1, 2, 3])["y"].round(2).tolist()
        [1.21, 1.74, 1.05]
    """

    change: Callable[..., Any]
    _: KW_ONLY
    time: Any = None
    condition: Callable[..., Any] | None = None
    direction: int = 0
    rate: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if sum(trigger is not None for trigger in (self.time, self.condition, self.rate)) != 1:
            raise InputError("Event: give exactly one of `time`, `condition` and `rate`")
        for name, function in (("change", self.change), ("condition", self.condition), ("rate", self.rate)):
            is_omitted = function is None and name != "change"
            if not (is_omitted or callable(function)):
                raise InputError(f"Event: {name} must be a function of (t, y, p), not {function!r}")
        if self.direction not in (-1, 0, 1) or (self.direction and self.condition is None):
            raise InputError("Event: direction is 1, -1 or 0, and goes with a condition")

    @property
    def times(self) -> tuple[Any, ...]:
        """The entries of `time`, as a tuple. It is empty for an event with a condition or a rate."""
        if self.time is None:
            return ()
        return tuple(self.time) if isinstance(self.time, list | tuple | range) else (self.time,)

    @property
    def takes_key(self) -> bool:
        """Whether `change` has a fourth argument named `key`."""
        arguments = list(inspect.signature(self.change).parameters)
        return len(arguments) > 3 and arguments[3] == "key"

    @property
    def is_random(self) -> bool:
        """Whether its time or its change is drawn at random."""
        return self.rate is not None or self.takes_key


@dataclass(frozen=True, eq=False)
class Automaton(Event):
    """All the discrete logic of a model that was read from a file, as that model's only event.

    It acts at the start, at every switch time, and wherever an element of `condition`, a vector, rises to
    zero. When it has acted, all those elements must be negative. `change` gives the new state and two more
    numbers: whether it is to act again at this instant, and whether it has no room for more pending events.

    Attributes:
        records: How many of the states are the automaton's memory. They are the last differential ones.
    """

    records: int = 0
