"""Searches that follow the gradient, side by side from the points of a Latin hypercube."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfit.algorithms.arrays import either
from jaxfit.algorithms.base import Abilities, Algorithm, Batch, Ending, Outcome, ProblemTraits, Reply, Request
from jaxfit.algorithms.local import pool
from jaxfit.algorithms.populations import lowered
from jaxfit.core.draws import uniform
from jaxfit.core.errors import as_count, as_positive
from jaxfit.core.space import Space

_DRAWS = 20  # points that may fail before a search has begun
_HAIR = 1e-15


class Walk(NamedTuple):
    """One search."""

    outcome: Outcome
    probe: Array  # where it wants the gradient; NaN for nowhere
    trials: Array  # [trial, parameter]: where it wants values; NaN for nowhere
    failures: Array  # before its first value
    own: Any  # the state of its `Rule`

    @property
    def running(self) -> Array:
        return self.outcome.ending == Ending.RUNNING


class Rule(ABC):
    """How one search moves."""

    trials: ClassVar[int] = 0

    @abstractmethod
    def begin(self, x: Array, space: Space) -> Any: ...

    @abstractmethod
    def advance(self, walk: Walk, gained: Array, value: Array, gradient: Array, space: Space) -> Walk:
        """`value` and `gradient` are the probe's. If the reply has `gained`, the outcome shows it already."""


class StartsState(NamedTuple):
    key: Array
    begins: Array  # [start, parameter]
    pool: Any  # a `Pool` of `Walk`s
    turn: Array


@dataclass(frozen=True)
class GradientStarts(Algorithm):
    """What the methods from optax share.

    Attributes:
        starts: The number of searches. The first begins at the start values, the others at random.
        tolerance: A search has converged when its steps are below this relative distance.
        max_iterations: Of each search.
    """

    starts: int = 8
    tolerance: float = 1e-8
    max_iterations: int = 5000
    _weight: int = 1
    _width: int = 0
    _keeps_off_zero: bool = False
    _version: str = optax.__version__  # stored programs are found by these fields

    abilities = Abilities(needs="gradients")

    def __post_init__(self) -> None:
        object.__setattr__(self, "tolerance", as_positive(self.tolerance, "tolerance"))
        for name in ("starts", "max_iterations"):
            object.__setattr__(self, name, as_count(getattr(self, name), name))

    @property
    @abstractmethod
    def _rule(self) -> Rule: ...

    def suited_to(self, traits: ProblemTraits) -> Self:
        return replace(
            self, _weight=traits.weight, _width=traits.width, _keeps_off_zero=traits.has_moving_times
        )

    def _walks(self, points: Array, space: Space) -> Walk:
        def walk(x: Array) -> Walk:
            zero = jnp.zeros((), int)
            outcome = Outcome(x, x, jnp.full((), jnp.inf, x.dtype), zero, jnp.int32(Ending.RUNNING))
            trials = jnp.full((self._rule.trials, len(x)), jnp.nan, x.dtype)
            return Walk(outcome, x, trials, zero, self._rule.begin(x, space))

        # optax leaves some types weak, which would change with the first step.
        return jax.tree.map(lambda leaf: jnp.array(leaf, leaf.dtype), jax.vmap(walk)(points))

    def init(self, key: Array, space: Space) -> StartsState:
        key, draw = jax.random.split(key)
        begins = space.sample(draw, self.starts)
        begins = begins.at[0].set(space.with_start(begins[0]))
        wide = min(self._width // max(self._rule.trials, 1), self.starts)  # a gradient takes one member
        slots = max(pool.slots_for(space, self.starts, self._weight, 0), wide)
        walks: Any = self._walks(begins[:slots], space)
        table = jax.tree.map(lambda column: jnp.repeat(column[:1], self.starts, axis=0), walks.outcome)
        numbers = jnp.arange(slots, dtype=jnp.int32)
        searches = pool.Pool(walks, numbers, jnp.int32(slots), table, jnp.zeros((), bool))
        return StartsState(jax.random.key_data(key), begins, searches, jnp.zeros((), int))

    def ask(self, state: StartsState, space: Space) -> tuple[StartsState, Request]:
        walks, busy = state.pool.searches, state.pool.numbers >= 0
        tried = busy[:, None] & jnp.isfinite(walks.trials).all(axis=2)
        probe = walks.probe
        if self._keeps_off_zero:  # a lag of 0 lies on the start, where a gradient does not see it grow
            probe = jnp.where((probe == 0) & (space.lower == 0), _HAIR * space.floor, probe)
        return state, Request(
            Batch.tight(walks.trials.reshape(tried.size, space.dimension), tried.ravel()),
            Batch.tight(probe, busy & jnp.isfinite(probe).all(axis=1)),
        )

    def tell(self, state: StartsState, space: Space, request: Request, reply: Reply) -> StartsState:
        assert reply.derivatives is not None
        walks = state.pool.searches
        spare = space.at_shares(uniform(state.key, state.turn, *walks.probe.shape))
        walks = jax.vmap(self._advance, (0, 0, 0, 0, 0, None))(
            walks, reply.values.reshape(walks.trials.shape[:2]), *reply.derivatives[:2], spare, space
        )
        searches: Any = pool.retire(state.pool._replace(searches=walks))
        empty = searches.numbers < 0
        numbers = searches.begun + jnp.cumsum(empty, dtype=jnp.int32) - empty
        new = empty & (numbers < self.starts)
        fresh = self._walks(state.begins[jnp.minimum(numbers, self.starts - 1)], space)
        searches = searches._replace(
            searches=either(new, fresh, walks),
            numbers=jnp.where(new, numbers, searches.numbers),
            begun=searches.begun + new.sum(dtype=jnp.int32),
        )
        return state._replace(pool=searches, turn=state.turn + 1)

    def _advance(
        self, walk: Walk, values: Array, value: Array, gradient: Array, spare: Array, space: Space
    ) -> Walk:
        points, values = jnp.concatenate([walk.probe[None], walk.trials]), jnp.append(value, values)
        old, outcome = walk.outcome, lowered(walk.outcome, points, values)
        gained = outcome.value < old.value
        moved = self._rule.advance(walk._replace(outcome=outcome), gained, value, gradient, space)
        spent = moved.running & (moved.outcome.iterations >= self.max_iterations)
        ending = jnp.where(spent, Ending.MAX_ITERATIONS, moved.outcome.ending).astype(jnp.int32)
        moved = moved._replace(outcome=moved.outcome._replace(ending=ending))
        # A search that has no value yet begins somewhere else.
        ending = jnp.where(walk.failures + 1 >= _DRAWS, Ending.FAILED, Ending.RUNNING).astype(jnp.int32)
        again = walk._replace(
            outcome=old._replace(begin=spare, end=spare, ending=ending),
            probe=spare,
            failures=walk.failures + 1,
        )
        return either(jnp.isinf(outcome.value), again, moved)

    def table(self, state: StartsState) -> Outcome:
        return pool.table(state.pool)

    def outcome(self, state: StartsState) -> Outcome:
        return pool.best_of(self.table(state), (state.pool.numbers < 0).all())


def free_axes(x: Array, gradient: Array, space: Space) -> Array:
    """All but those on which the gradient presses `x` against a bound."""
    return ~(((x <= space.lower) & (gradient > 0)) | ((x >= space.upper) & (gradient < 0)))
