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

    Attributes:
        change: A function of `(t, y, p)` that gives the new state, or a dictionary of those states that
            change. If it has a fourth argument named `key`, it gets a fresh JAX random key.
        time: A number, a parameter's name or a function of `p`, or a list of these. A time that is listed
            twice fires twice.
        condition: A function of `(t, y, p)`. The event fires when it passes through zero.
        direction: 1 to fire as the condition rises, -1 as it falls, and 0 for both.
        rate: A function of `(t, y, p)`: the probability for each unit of time that the event fires.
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
        for name in ("change", "condition", "rate"):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "change"):
                raise InputError(f"Event: {name} must be a function of (t, y, p), not {function!r}")
        if self.direction not in (-1, 0, 1) or (self.direction and self.condition is None):
            raise InputError("Event: direction is 1, -1 or 0, and goes with a condition")

    @property
    def _times(self) -> tuple[Any, ...]:
        if self.time is None:
            return ()
        return tuple(self.time) if isinstance(self.time, list | tuple | range) else (self.time,)

    @property
    def _takes_key(self) -> bool:
        return "key" in list(inspect.signature(self.change).parameters)[3:4]

    @property
    def _is_random(self) -> bool:
        return self.rate is not None or self._takes_key


@dataclass(frozen=True, eq=False)
class Automaton(Event):
    """All the discrete logic of a model that was read from a file, as its only event.

    It acts at the start, at every switch time, and wherever an element of `condition`, a vector, rises to
    zero; it then has to leave all of those negative. `change` gives the new state and two more numbers:
    whether it is to act again at this instant, and whether it has run out of room for pending events.

    Attributes:
        records: How many of the states are its own memory.
    """

    records: int = 0
