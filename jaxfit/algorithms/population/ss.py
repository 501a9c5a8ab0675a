"""Scatter search (Glover et al. 2000) with the combination of Egea et al. (2009), as in PyBNF."""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.algorithms.arrays import RUNNING, ZERO, BestPoint, are_close
from jaxfit.algorithms.base import Abilities, Batch, Ending, Outcome, Reply, Request
from jaxfit.algorithms.population.base import PopulationAlgorithm, population_ending
from jaxfit.algorithms.settings import Count, Positive, at_most, whole_number
from jaxfit.core.branching import branch
from jaxfit.core.draws import uniform
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

_PATIENCE = 100  # iterations in which the best point stays where it is; enough for a new set to catch up
_MAX_MEMBERS, _MAX_RESERVE = 1000, 10**6  # either limit amounts to about a million points


class ScatterState(NamedTuple):
    """Iteration 0 evaluates the initial population. Each later one evaluates the children of the set."""

    key: Array
    members: Array  # [member, parameter]: the reference set
    values: Array  # [member]: +inf for one that has just come from the reserve
    stuck: Array  # [member]: iterations since it moved
    initial: Annotated[Array, StoredAs("first")]  # the initial population
    reserve: Array  # points that replace stuck members
    best: BestPoint  # kept apart, as a stuck member leaves the set even if it is the best
    reserve_used: Annotated[Array, StoredAs("taken")] = ZERO
    iteration: Array = ZERO
    stagnation: Annotated[Array, StoredAs("quiet")] = ZERO  # iterations since the best point moved
    ending: Array = RUNNING


@dataclass(frozen=True)
class ScatterSearch(PopulationAlgorithm):
    """PyBNF's scatter search: each member of a small set has a child with every other.

    Attributes:
        population: Of the reference set. By default 12, or as many as it takes to fill all workers.
        initial_population: The points from which the first set is chosen (PyBNF's `init_size`). By
            default ten for each parameter.
        stuck_after: A member that has not moved for so many iterations is replaced (`local_min_limit`).
        reserve: The size of the Latin hypercube that replacements come from. After it, they are random.
        tolerance: A move by less than this relative distance does not count as one.
    """

    population: Annotated[int, whole_number(3), at_most(_MAX_MEMBERS)] | None = None
    initial_population: int | None = None
    stuck_after: Count = 5
    reserve: Annotated[int, whole_number(0), at_most(_MAX_RESERVE)] = 200
    tolerance: Positive = 1e-8

    abilities = Abilities(integers=True, constraints=True)
    tolerates_loose_values = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._convert_unless_none("initial_population", whole_number(self.population or 3))

    def init(self, key: Array, space: Space) -> ScatterState:
        # A set of n members has n (n - 1) children.
        size_for_workers = math.ceil(0.5 + math.sqrt(0.25 + self._workers))
        count = self.population or min(max(12, size_for_workers), self.initial_population or _MAX_MEMBERS)
        key, initial_key, reserve_key = jax.random.split(key, 3)
        initial_count = self.initial_population or max(10 * space.dimension, count, self._workers)
        initial = space.sample(initial_key, initial_count)
        initial = initial.at[0].set(space.with_start(initial[0]))
        return ScatterState(
            key=jax.random.key_data(key),
            members=initial[:count],
            values=jnp.full(count, jnp.inf, initial.dtype),
            stuck=jnp.zeros(count, jnp.int32),
            initial=initial,
            reserve=space.sample(reserve_key, max(self.reserve, 1)),
            best=BestPoint(initial[0]),
        )

    def ask(self, state: ScatterState, space: Space) -> tuple[ScatterState, Request]:
        count, order = len(state.members), jnp.argsort(state.values)
        draws = uniform(state.key, state.iteration, count * count, space.dimension)
        # A member that is stuck has lost its value, and so ranks last, as does its replacement.
        is_stuck = state.stuck[order] >= self.stuck_after
        reserve_rows = state.reserve_used + jnp.cumsum(is_stuck, dtype=jnp.int32) - 1
        replacements = state.reserve[jnp.clip(reserve_rows, 0, len(state.reserve) - 1)]
        is_in_reserve = reserve_rows < self.reserve
        replacements = jnp.where(is_in_reserve[:, None], replacements, space.at_shares(draws[-count:]))
        state = state._replace(
            members=jnp.where(is_stuck[:, None], replacements, state.members[order]),
            values=state.values[order],
            stuck=jnp.where(is_stuck, 0, state.stuck[order]),
            reserve_used=reserve_rows[-1] + 1,
        )
        children = space.reflect(_children(state.members, draws[:-count]))
        children = jnp.where(jnp.isfinite(children), children, state.best.x)  # an overflow, without bounds
        rows, is_first = max(len(children), len(state.initial)), state.iteration == 0
        first, padded_children = (jnp.pad(x, ((0, rows - len(x)), (0, 0))) for x in (state.initial, children))
        active = jnp.arange(rows) < jnp.where(is_first, len(state.initial), len(children))
        x = jnp.where(is_first, first, padded_children)
        return state, Request(Batch.tight(x, active & (state.ending == Ending.RUNNING)))

    def tell(self, state: ScatterState, space: Space, request: Request, reply: Reply) -> ScatterState:
        x, running = request.values.x, state.ending == Ending.RUNNING
        state = branch(
            state.iteration == 0,
            lambda: _first_set(state, reply.values[: len(state.initial)]),
            lambda: self._next_set(state, space, x, reply.values),
        )
        best, iteration = state.best.updated(x, reply.values), state.iteration + running
        has_stayed = are_close(state.best.x, best.x, space, self.tolerance)
        stagnation = jnp.where(has_stayed, state.stagnation + running, 0)
        state = state._replace(best=best, iteration=iteration, stagnation=stagnation)
        return state._replace(ending=population_ending(self.outcome(state), stagnation, _PATIENCE))

    def _next_set(self, state: ScatterState, space: Space, x: Array, values: Array) -> ScatterState:
        """Replace each member by its best child, if that is better."""
        count = len(state.members)
        child_values = values[: count * (count - 1)].reshape(count, -1)
        rows = jnp.arange(count) * (count - 1) + jnp.argmin(child_values, axis=1)
        wins = values[rows] < state.values
        members = jnp.where(wins[:, None], x[rows], state.members)
        stuck = jnp.where(are_close(members, state.members, space, self.tolerance), state.stuck + 1, 0)
        values = jnp.where(stuck >= self.stuck_after, jnp.inf, jnp.minimum(values[rows], state.values))
        return state._replace(members=members, values=values, stuck=stuck)

    def kept_points(self, state: ScatterState) -> tuple[Array, Array]:
        return jnp.vstack([state.members, state.best.x]), jnp.append(state.values, state.best.value)

    def with_values(self, state: ScatterState, values: Array) -> ScatterState:
        best = BestPoint(state.best.x, values[-1]).updated(state.members, values[:-1])
        return state._replace(values=values[:-1], best=best)

    def outcome(self, state: ScatterState) -> Outcome:
        return Outcome(state.initial[0], *state.best, state.iteration, state.ending)


def _first_set(state: ScatterState, values: Array) -> ScatterState:
    """Choose the first set: half are the best points, and the rest come in their random order."""
    count, ranks = len(state.members), jnp.argsort(jnp.argsort(values))
    rows = jnp.argsort(jnp.minimum(ranks, (count + 1) // 2), stable=True)[:count]
    return state._replace(members=state.initial[rows], values=values[rows])


def _children(ranked: Array, uniforms: Array) -> Array:
    """Return a child for each parent and helper, parent by parent. It leans towards the better of the two."""
    count = len(ranked)
    parents, helpers = np.nonzero(~np.eye(count, dtype=bool))
    alpha, beta = np.sign(helpers - parents), (abs(helpers - parents) - 1) / (count - 2)
    difference = ranked[helpers] - ranked[parents]
    return ranked[parents] + difference * (2 * uniforms - 1 - (alpha * beta)[:, None])
