"""What every search method has in common. Private: it will change as methods are added.

A method never calls the objective. `ask` returns batches of a fixed shape, with the rows that it does
not need marked idle; those cost nothing and are not counted. `tell` takes the reply. All three
functions are pure, and a state is a pytree of plain arrays (random keys as raw `uint32` data).
"""

from enum import IntEnum
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxfit.core.space import Space


class Batch(NamedTuple):
    """Points of the search space. Active rows lie within the bounds."""

    x: Array  # [row, parameter]
    active: Array  # [row]
    rough: Array  # [row]: a loose solver tolerance will do

    @classmethod
    def exact(cls, x: Array, active: Array | bool = True) -> "Batch":
        return cls(x, jnp.broadcast_to(active, x.shape[:1]), jnp.zeros(x.shape[:1], bool))


class Request(NamedTuple):
    values: Batch
    slopes: Batch | None = None


class Slopes(NamedTuple):
    """The objective's local model at each row."""

    value: Array  # [row]
    gradient: Array  # [row, parameter]
    curvature: Array | None  # [row, parameter, parameter]: Gauss-Newton, for sums of squares only


class Reply(NamedTuple):
    """Row for row with the request. A failed or idle row has the value +inf, and never NaN."""

    values: Array
    slopes: Slopes | None = None


class Ending(IntEnum):
    """Why one search stopped."""

    RUNNING = 0
    CONVERGED = 1
    STALLED = 2
    MAX_ITERATIONS = 3
    FAILED = 4
    DROPPED = 5


class Outcome(NamedTuple):
    """Where a search stands. In a table of starts, each field has a leading axis."""

    begin: Array  # the point at which it began
    end: Array  # the best point that it found
    value: Array  # at `end`; +inf while there is none
    iterations: Array
    ending: Array  # an `Ending`


class Algorithm(Protocol):
    """A frozen dataclass of settings, which checks them in `__post_init__`."""

    needs_residuals: ClassVar[bool]

    def init(self, key: Array, space: Space) -> Any: ...

    def ask(self, state: Any, space: Space) -> tuple[Any, Request]: ...

    def tell(self, state: Any, space: Space, request: Request, reply: Reply) -> Any: ...

    def outcome(self, state: Any) -> Outcome: ...
