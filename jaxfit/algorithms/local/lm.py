"""Levenberg-Marquardt within bounds (Moré 1978), from one start or from many side by side."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import best_of, flat_uniform, numbered_key
from jaxfit.algorithms.base import Abilities, Algorithm, Outcome, ProblemTraits, Reply, Request
from jaxfit.algorithms.local import pool
from jaxfit.algorithms.local.descent import TRIALS, Descent
from jaxfit.algorithms.settings import Count, Positive
from jaxfit.core.space import Space


class LMState(NamedTuple):
    key: Array
    pool: pool.SearchPool
    steps: Array | None = None  # [slot]: the solver steps at each search's point; only a wide pool has them


@dataclass(frozen=True)
class LevenbergMarquardt(Algorithm):
    """Levenberg-Marquardt: a local search for sums of squares, from one start or from many.

    Attributes:
        starts: The number of searches. The first begins at the start values, the others at random.
        tolerance: A search has converged when its gains are this small relative to its value.
        max_iterations: The iterations after which a search stops.
    """

    starts: Count = 1
    tolerance: Positive = 1e-9
    max_iterations: Count = 500
    _weight: int = 1  # for this and the next, see `ProblemTraits`
    _width: int = 0

    abilities = Abilities(needs="residuals")

    def suited_to(self, traits: ProblemTraits) -> "LevenbergMarquardt":
        return replace(self, _weight=traits.weight, _width=traits.width)

    @property
    def _descent(self) -> Descent:
        return Descent(self.tolerance, self.max_iterations)

    def init(self, key: Array, space: Space) -> LMState:
        slots = pool.slot_count(space, self.starts, self._weight, self._width)
        searches = pool.empty_pool(self._descent, space, slots, self.starts)
        is_wide = slots > pool.slot_count(space, self.starts, self._weight, 0)
        return LMState(jax.random.key_data(key), searches, jnp.zeros(slots) if is_wide else None)

    def ask(self, state: LMState, space: Space) -> tuple[LMState, Request]:
        slots, begun = len(state.pool.numbers), state.pool.begun
        key = numbered_key(state.key, begun)
        candidates = space.at_shares(flat_uniform(key, slots, TRIALS, space.dimension))
        first = jnp.where(begun == 0, space.with_start(candidates[0, 0]), candidates[0, 0])
        candidates = candidates.at[0, 0].set(first)
        searches = pool.launch(state.pool, jax.vmap(self._descent.begin)(candidates), self.starts)
        request = pool.request(searches)
        if state.steps is not None:
            usual = pool.usual_step_limit(searches, state.steps)
            limits = pool.step_limits_of_slots(searches, state.steps, usual)
            # The first search is the user's own, and is never given up.
            limits = jnp.where(searches.numbers == 0, jnp.inf, limits)
            request = request._replace(step_budget=jnp.repeat(limits, TRIALS))
        return state._replace(pool=searches), request

    def tell(self, state: LMState, space: Space, request: Request, reply: Reply) -> LMState:
        values = reply.values.reshape(-1, TRIALS)
        if state.steps is not None and reply.steps is not None:
            values = _without_costly_candidates(state.pool, values, reply.steps.reshape(values.shape))
        # A search begins at its first candidate that has a value; the best would bias the starts.
        is_after_first = jnp.arange(TRIALS) > jnp.argmax(jnp.isfinite(values), axis=1)[:, None]
        values = jnp.where(state.pool.searches.is_new[:, None] & is_after_first, jnp.inf, values)
        if state.steps is not None and reply.steps is not None:
            trial_steps = reply.steps.reshape(values.shape)
            steps = pool.steps_after_trials(state.pool, state.steps, values, trial_steps)
            state = state._replace(steps=steps)
        refine_below = jnp.asarray(jnp.inf)  # every search goes on at the tight tolerance
        moved = pool.advance(self._descent, state.pool, reply._replace(values=values), space, refine_below)
        return state._replace(pool=pool.retire(moved))

    def table(self, state: LMState) -> Outcome:
        return pool.table(state.pool)

    def outcome(self, state: LMState) -> Outcome:
        all_ended = (state.pool.begun == self.starts) & (state.pool.numbers < 0).all()
        return best_of(self.table(state), all_ended)


def _without_costly_candidates(searches: pool.SearchPool, values: Array, steps: Array) -> Array:
    """Discard a new search's candidates that take many solver steps, if it has another.

    The first batch has no limit on steps, and a search from a costly point would slow all others.
    """
    has_value = jnp.isfinite(values)
    costly = steps > pool.step_limit_from(steps, has_value)
    has_other = searches.searches.is_new & (searches.numbers > 0) & (has_value & ~costly).any(axis=1)
    return jnp.where(has_other[:, None] & costly, jnp.inf, values)
