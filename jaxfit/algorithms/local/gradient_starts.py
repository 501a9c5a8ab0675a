"""Searches that follow the gradient, side by side from the points of a Latin hypercube."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfit.algorithms.arrays import (
    ZERO_64,
    best_of,
    first_ending,
    first_population,
    tree_where,
    with_best_of,
)
from jaxfit.algorithms.base import Abilities, Algorithm, Batch, Ending, Outcome, ProblemTraits, Reply, Request
from jaxfit.algorithms.local import pool
from jaxfit.algorithms.settings import Count, Positive
from jaxfit.core.draws import uniform
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

_MAX_FAILED_DRAWS = 20  # points that may fail before a search has begun
_JUST_ABOVE_ZERO = 1e-15


class GradientSearch(NamedTuple):
    """The state of one search."""

    outcome: Outcome
    probe: Array  # the point at which it wants the gradient, or NaN
    trials: Array  # [trial, parameter]: the points at which it wants values, or NaN
    failures: Array  # start points that have failed before its first value
    rule_state: Annotated[Any, StoredAs("own")]  # the state of its `StepRule`


class StepRule(ABC):
    """How one search moves."""

    trials: ClassVar[int] = 0  # the rows of `GradientSearch.trials`

    @abstractmethod
    def begin(self, x: Array, space: Space) -> Any:
        """Return the `rule_state` of a search that begins at `x`."""

    @abstractmethod
    def advance(
        self, search: GradientSearch, gained: Array, value: Array, gradient: Array, space: Space
    ) -> GradientSearch:
        """Return the search with its next probe and trials, given the `value` and `gradient` at its probe.

        `gained` says whether the last batch held a better point. `search.outcome` shows that point already.
        """


class GradientStartsState(NamedTuple):
    key: Array
    begins: Array  # [start, parameter]: the start points
    pool: Any  # a `SearchPool` whose searches are `GradientSearch`es
    batches: Annotated[Array, StoredAs("turn")]  # the count of batches, which seeds the random draws


@dataclass(frozen=True)
class GradientStarts(Algorithm):
    """What the methods from optax share.

    Attributes:
        starts: The number of searches. The first begins at the start values, the others at random.
        tolerance: A search has converged when its steps are below this relative distance.
        max_iterations: The iterations after which a search stops.
    """

    starts: Count = 8
    tolerance: Positive = 1e-8
    max_iterations: Count = 5000
    _weight: int = 1  # for this and the next, see `ProblemTraits`
    _width: int = 0
    _avoids_zero: bool = False  # whether a probe on a lower bound of 0 is moved just above it
    _version: str = optax.__version__  # the key of a stored program is made from these fields

    abilities = Abilities(needs="gradients")

    @property
    @abstractmethod
    def _step_rule(self) -> StepRule: ...

    def suited_to(self, traits: ProblemTraits) -> Self:
        return replace(self, _weight=traits.weight, _width=traits.width, _avoids_zero=traits.has_moving_times)

    def _new_searches(self, points: Array, space: Space) -> GradientSearch:
        def search(x: Array) -> GradientSearch:
            outcome = Outcome.unevaluated(x)._replace(iterations=ZERO_64)
            trials = jnp.full((self._step_rule.trials, len(x)), jnp.nan, x.dtype)
            return GradientSearch(outcome, x, trials, ZERO_64, self._step_rule.begin(x, space))

        # optax leaves some types weak, which would change with the first step.
        return jax.tree.map(lambda leaf: jnp.array(leaf, leaf.dtype), jax.vmap(search)(points))

    def init(self, key: Array, space: Space) -> GradientStartsState:
        key, begins, _ = first_population(key, space, self.starts)
        # A search needs only one gradient in a batch, so its trials decide how many searches fill a GPU.
        on_gpu = min(self._width // max(self._step_rule.trials, 1), self.starts)
        slots = max(pool.slot_count(space, self.starts, self._weight, 0), on_gpu)
        searches: Any = self._new_searches(begins[:slots], space)
        table = jax.tree.map(lambda column: jnp.repeat(column[:1], self.starts, axis=0), searches.outcome)
        numbers = jnp.arange(slots, dtype=jnp.int32)
        full_pool = pool.SearchPool(searches, numbers, jnp.int32(slots), table, jnp.zeros((), bool))
        return GradientStartsState(key, begins, full_pool, jnp.zeros((), int))

    def ask(self, state: GradientStartsState, space: Space) -> tuple[GradientStartsState, Request]:
        searches, busy = state.pool.searches, state.pool.numbers >= 0
        tried = busy[:, None] & jnp.isfinite(searches.trials).all(axis=2)
        probe = searches.probe
        if self._avoids_zero:  # a switch at time 0 coincides with the start, where its gradient is lost
            probe = jnp.where((probe == 0) & (space.lower == 0), _JUST_ABOVE_ZERO * space.floor, probe)
        trials = Batch.tight(searches.trials.reshape(tried.size, space.dimension), tried.ravel())
        return state, Request(trials, Batch.tight(probe, busy & jnp.isfinite(probe).all(axis=1)))

    def tell(
        self, state: GradientStartsState, space: Space, request: Request, reply: Reply
    ) -> GradientStartsState:
        """Advance all searches, and begin new ones in the slots of those that have ended."""
        assert reply.derivatives is not None
        searches = state.pool.searches
        random_points = space.at_shares(uniform(state.key, state.batches, *searches.probe.shape))
        values = jnp.column_stack([reply.derivatives.value, reply.values.reshape(searches.trials.shape[:2])])
        advance = jax.vmap(self._advance, (0, 0, 0, 0, None))
        searches = advance(searches, values, reply.derivatives.gradient, random_points, space)
        retired = pool.retire(state.pool._replace(searches=searches))
        begins = state.begins[jnp.minimum(pool.next_numbers(retired), self.starts - 1)]
        refilled = pool.launch(retired, self._new_searches(begins, space), self.starts)
        return state._replace(pool=refilled, batches=state.batches + 1)

    def _advance(
        self, search: GradientSearch, values: Array, gradient: Array, random_point: Array, space: Space
    ) -> GradientSearch:
        """Advance one search, given the `values` at its probe and its trials, and the probe's `gradient`."""
        points = jnp.concatenate([search.probe[None], search.trials])
        old, outcome = search.outcome, with_best_of(search.outcome, points, values)
        gained = outcome.value < old.value
        moved = self._step_rule.advance(search._replace(outcome=outcome), gained, values[0], gradient, space)
        out_of_iterations = moved.outcome.iterations >= self.max_iterations
        moved = moved._replace(outcome=moved.outcome.ended_if(out_of_iterations, Ending.MAX_ITERATIONS))
        # A search that has no value yet begins somewhere else.
        ending = first_ending({Ending.FAILED: search.failures + 1 >= _MAX_FAILED_DRAWS})
        at_new_point = old._replace(begin=random_point, end=random_point, ending=ending)
        restarted = search._replace(outcome=at_new_point, probe=random_point, failures=search.failures + 1)
        return tree_where(jnp.isinf(outcome.value), restarted, moved)

    def table(self, state: GradientStartsState) -> Outcome:
        return pool.table(state.pool)

    def outcome(self, state: GradientStartsState) -> Outcome:
        return best_of(self.table(state), (state.pool.numbers < 0).all())


def free_axes(x: Array, gradient: Array, space: Space) -> Array:
    """Return a mask of all axes except those on which the gradient presses `x` against a bound."""
    return ~(((x <= space.lower) & (gradient > 0)) | ((x >= space.upper) & (gradient < 0)))
