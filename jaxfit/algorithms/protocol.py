"""What every search method has in common. Private: it will change as methods are added.

A method never calls the objective. `ask` returns batches of a fixed shape, with the rows that it does
not need marked idle; those cost nothing and are not counted. `tell` takes the reply. All three
functions are pure, and a state is a pytree of plain arrays (random keys as raw `uint32` data).
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxfit.core.space import Space


class Batch(NamedTuple):
    """Points of the search space. Active rows lie within the bounds."""

    x: Array  # [row, parameter]
    active: Array  # [row]
    rough: Array  # [row]: a loose solver tolerance will do

    @classmethod
    def exact(cls, x: Array, active: Array | bool = True) -> "Batch":
        return cls(x, jnp.broadcast_to(active, x.shape[:1]), jnp.zeros(x.shape[:1], bool))

    @classmethod
    def joined(cls, *batches: "Batch") -> "Batch":
        return cls(*map(jnp.concatenate, zip(*batches, strict=True)))


class Request(NamedTuple):
    values: Batch
    slopes: Batch | None = None

    def only_if(self, condition: Array) -> "Request":
        batches: Any = (batch and batch._replace(active=batch.active & condition) for batch in self)
        return Request(*batches)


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


def only_if(condition: Array, change: Callable[[Any], Any], state: Any) -> Any:
    """`change(state)` if `condition` holds. Unlike a `cond`, a loop that is not entered copies no state."""
    return lax.while_loop(
        lambda carry: carry[0], lambda carry: (~carry[0], change(carry[1])), (condition, state)
    )[1]


class Algorithm(Protocol):
    """A frozen dataclass of settings, which checks them in `__post_init__`."""

    @property
    def needs_residuals(self) -> bool: ...

    def init(self, key: Array, space: Space) -> Any: ...

    def ask(self, state: Any, space: Space) -> tuple[Any, Request]: ...

    def tell(self, state: Any, space: Space, request: Request, reply: Reply) -> Any: ...

    def outcome(self, state: Any) -> Outcome: ...
