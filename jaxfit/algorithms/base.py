"""What every search method has in common. Private: it will change as methods are added.

A method never calls the objective. `ask` returns batches of a fixed shape, with the rows that it does
not need marked idle; those cost nothing and are not counted. `tell` takes the reply. All three
functions are pure, and a state is a pytree of plain arrays (random keys as raw `uint32` data).
"""

from enum import IntEnum
from typing import Annotated, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

INFEASIBLE = 1e120  # every value from here on is a penalty


class Batch(NamedTuple):
    """Points of the search space. Active rows lie within the bounds."""

    x: Array  # [row, parameter]
    active: Array  # [row]
    loose: Annotated[Array, StoredAs("rough")]  # [row]: a loose solver tolerance will do

    @classmethod
    def tight(cls, x: Array, active: Array | bool = True) -> "Batch":
        return cls(x, jnp.broadcast_to(active, x.shape[:1]), jnp.zeros(x.shape[:1], bool))

    @classmethod
    def joined(cls, *batches: "Batch") -> "Batch":
        return cls(*map(jnp.concatenate, zip(*batches, strict=True)))


class Sampling(NamedTuple):
    """The random numbers of a noisy objective, which all rows share. Without it, they never change."""

    draw: Any  # an int64 that names them; 0 stands for the problem's own
    # Each row is the mean of so many evaluations, with the draws from `draw` on. None is one, with no loop.
    count: Any


class Request(NamedTuple):
    values: Batch
    derivatives: Annotated[Batch | None, StoredAs("slopes")] = None
    sampling: Sampling | None = None
    step_budget: Annotated[Array | None, StoredAs("most_steps")] = (
        None  # [row of values]: of the solver, after which a loose row is given up
    )
    step_budget_of_differences: Annotated[Array | None, StoredAs("most_steps_of_slopes")] = (
        None  # the same, for each of their finite differences
    )

    def only_if(self, condition: Array) -> "Request":
        values: Any
        values, derivatives = (
            batch and batch._replace(active=batch.active & condition) for batch in self[:2]
        )
        return self._replace(values=values, derivatives=derivatives)


class Derivatives(NamedTuple):
    """The objective's local model at each row."""

    value: Array  # [row]
    gradient: Array  # [row, parameter]
    curvature: Array | None  # [row, parameter, parameter]: Gauss-Newton, for sums of squares only


class Reply(NamedTuple):
    """Row for row with the request. A failed or idle row has the value +inf, and never NaN."""

    values: Array  # a row that breaks a constraint has its `penalty`
    derivatives: Derivatives | None = None
    unpenalised: Array | None = None  # given constraints: the values, whether those are kept or not
    # Only for an asynchronous method: rows that are still being evaluated. Ask for them again, unchanged.
    pending: Array | None = None
    steps: Array | None = None  # given `step_budget`: those of each row's longest simulation


def penalty(violation: Any) -> Any:
    """Ranks behind every feasible value, and in the order of the violations (Holck 2018, section 2.6).

    A violation is a sum of squares. Added to a large number, as in the thesis, a small one would be lost.
    """
    return 1e205 * violation**0.25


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
    end: Array  # the best point that it found; with `Sampling`, the one that it recommends
    value: Array  # at `end`; +inf while there is none
    iterations: Array
    ending: Array  # an `Ending`


class ProblemTraits(NamedTuple):
    """What a method may know of a problem before it starts."""

    weight: int = 1  # a member costs as much as so many ordinary ones
    has_derivatives: bool = True  # if only from finite differences
    has_gradients: bool = True
    has_residuals: bool = False
    has_integers: bool = False
    has_constraints: bool = False
    is_noisy: bool = False
    workers: int = 0  # processes that evaluate one row each; 0 for compiled code
    width: int = 0  # the members that a batch may have, to fill its share of the GPUs; 0 for a CPU's sizes
    has_moving_times: bool = False  # a parameter may give the time of a switch


class Abilities(NamedTuple):
    """What a method needs and supports. The errors, the listing and the contract tests read this."""

    needs: str = "values"  # or "slopes", "gradients" or "residuals", as in `ProblemTraits`
    integers: bool = False  # the evaluator rounds them
    constraints: bool = False
    noise: bool = False  # it chooses a `Sampling`
    asynchronous: bool = False
    derivatives_from: str = "derivatives"  # or "differences", which spares a model the compiling of those


class Algorithm(Protocol):
    """A frozen dataclass of settings, which checks them in `__post_init__`. Users see none named `_...`.

    It may also have:
        suited_to(task): Itself with the `_...` settings that follow from the problem, or another method.
        with_budget(state, has_budget): For a method that goes on for as long as it may.
        residents(state), with_migrants(state, space, new, x, values): See `population_of`.
        starts, table(state): For a method that runs several searches itself.
        with_table(state, space, table): For one that keeps them where a stored state has another form.
    """

    @property
    def abilities(self) -> Abilities: ...

    def init(self, key: Array, space: Space) -> Any: ...

    def ask(self, state: Any, space: Space) -> tuple[Any, Request]: ...

    def tell(self, state: Any, space: Space, request: Request, reply: Reply) -> Any: ...

    def outcome(self, state: Any) -> Outcome: ...


def request_shapes(method: Algorithm, state: Any, space: Space) -> Request:
    return jax.eval_shape(method.ask, state, space)[1]


def population_of(method: Algorithm, state: Any, quick: bool = False) -> tuple[Array, Array] | None:
    """What islands exchange: the state's `members` and `values`, or the method's `residents`.

    With `quick`, only where that takes no computing.
    """
    if hasattr(state, "members"):
        return state.members, state.values
    return method.residents(state) if hasattr(method, "residents") and not quick else None


class MigrationState(NamedTuple):
    """An island's own part of the migration."""

    number: Array
    key: Array  # the same on all islands
    round: Array
    taken: Array  # migrants so far
    memory: Any  # the policy's


class MigrationMessage(NamedTuple):
    """What an island sends. Where several are read, each field has a leading axis for the sender."""

    x: Array  # [migrant, parameter]
    values: Array
    notes: Array  # a vector, with whatever else the policy has to say
    is_news: Array  # else it is not sent


class Policy(Protocol):
    """How islands cooperate. A frozen dataclass, whose functions are pure."""

    @property
    def islands(self) -> int: ...

    @property
    def interval(self) -> int:
        """Batches between two migrations."""

    @property
    def asynchronous(self) -> bool: ...

    def links(self, sender: Array, receiver: Array, seat: MigrationState) -> Array:
        """Whether a letter of this round goes that way."""

    def settle(self, method: Algorithm, search: Any, space: Space, seat: MigrationState) -> tuple[Any, Any]:
        """The island's first state, and its memory."""

    def write(
        self, method: Algorithm, search: Any, seat: MigrationState, evaluations: Array
    ) -> tuple[MigrationState, MigrationMessage]: ...

    def read(
        self,
        method: Algorithm,
        search: Any,
        space: Space,
        seat: MigrationState,
        letters: MigrationMessage,
        evaluations: Array,
    ) -> tuple[Any, MigrationState]: ...
