"""Scatter search (Glover et al. 2000) with the combination of Egea et al. (2009), as in PyBNF."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.algorithms.base import (
    Abilities,
    Batch,
    Ending,
    Outcome,
    PopulationAlgorithm,
    ProblemTraits,
    Reply,
    Request,
)
from jaxfit.algorithms.populations import Best, agree
from jaxfit.core.branching import branch
from jaxfit.core.draws import uniform
from jaxfit.core.errors import InputError, as_count, as_positive
from jaxfit.core.space import Space

_PATIENCE = 100  # iterations in which the best point stays where it is; enough for a new set to catch up
_DRAWS = 20  # iterations that may fail as a whole
_MOST_MEMBERS, _MOST_IN_RESERVE = 1000, 10**6  # both make about a million points


class ScatterState(NamedTuple):
    key: Array
    members: Array  # [member, parameter]: the reference set
    values: Array  # [member]: +inf for one that has just come from the reserve
    stuck: Array  # [member]: iterations since it moved
    first: Array  # the initial population
    reserve: Array
    taken: Array  # from the reserve
    best: Best  # it may have left the set
    iteration: Array
    quiet: Array  # iterations since the best point moved
    ending: Array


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

    population: int | None = None
    initial_population: int | None = None
    stuck_after: int = 5
    reserve: int = 200
    tolerance: float = 1e-8
    _workers: int = 0

    abilities = Abilities(integers=True, constraints=True)

    def __post_init__(self) -> None:
        for name in ("population", "initial_population"):
            if getattr(self, name) is not None:
                least = 3 if name == "population" else self.population or 3
                object.__setattr__(self, name, as_count(getattr(self, name), name, least))
        object.__setattr__(self, "stuck_after", as_count(self.stuck_after, "stuck_after"))
        object.__setattr__(self, "reserve", as_count(self.reserve, "reserve", 0))
        object.__setattr__(self, "tolerance", as_positive(self.tolerance, "tolerance"))
        for name, most in (("population", _MOST_MEMBERS), ("reserve", _MOST_IN_RESERVE)):
            if (getattr(self, name) or 0) > most:
                raise InputError(f"{name} must be at most {most}, not {getattr(self, name)}")

    def suited_to(self, traits: ProblemTraits) -> "ScatterSearch":
        return replace(self, _workers=traits.workers)

    def init(self, key: Array, space: Space) -> ScatterState:
        filling = math.ceil(0.5 + math.sqrt(0.25 + self._workers))
        count = self.population or min(max(12, filling), self.initial_population or _MOST_MEMBERS)
        key, one, another = jax.random.split(key, 3)
        first = space.sample(one, self.initial_population or max(10 * space.dimension, count, self._workers))
        first, zero = first.at[0].set(space.with_start(first[0])), jnp.zeros((), jnp.int32)
        return ScatterState(
            key=jax.random.key_data(key),
            members=first[:count],
            values=jnp.full(count, jnp.inf, first.dtype),
            stuck=jnp.zeros(count, jnp.int32),
            first=first,
            reserve=space.sample(another, max(self.reserve, 1)),
            taken=zero,
            best=Best.at(first[0]),
            iteration=zero,
            quiet=zero,
            ending=zero + Ending.RUNNING,
        )

    def ask(self, state: ScatterState, space: Space) -> tuple[ScatterState, Request]:
        count, order = len(state.members), jnp.argsort(state.values)
        draws = uniform(state.key, state.iteration, count * count, space.dimension)
        # A member that is stuck has lost its value, and so ranks last, as does its replacement.
        due = state.stuck[order] >= self.stuck_after
        place = state.taken + jnp.cumsum(due, dtype=jnp.int32) - 1
        spare = state.reserve[jnp.clip(place, 0, len(state.reserve) - 1)]
        spare = jnp.where((place < self.reserve)[:, None], spare, space.at_shares(draws[-count:]))
        state = state._replace(
            members=jnp.where(due[:, None], spare, state.members[order]),
            values=state.values[order],
            stuck=jnp.where(due, 0, state.stuck[order]),
            taken=place[-1] + 1,
        )
        children = space.reflect(_children(state.members, draws[:-count]))
        children = jnp.where(jnp.isfinite(children), children, state.best.x)  # an overflow, without bounds
        rows, is_first = max(len(children), len(state.first)), state.iteration == 0
        first, later = (jnp.pad(x, ((0, rows - len(x)), (0, 0))) for x in (state.first, children))
        active = jnp.arange(rows) < jnp.where(is_first, len(state.first), len(children))
        return state, Request(
            Batch.tight(jnp.where(is_first, first, later), active & (state.ending == Ending.RUNNING))
        )

    def tell(self, state: ScatterState, space: Space, request: Request, reply: Reply) -> ScatterState:
        x, running = request.values.x, state.ending == Ending.RUNNING
        state = branch(
            state.iteration == 0,
            lambda: _first_set(state, reply.values[: len(state.first)]),
            lambda: self._next_set(state, space, x, reply.values),
        )
        best, iteration = state.best.after(x, reply.values), state.iteration + running
        quiet = jnp.where(agree(state.best.x, best.x, space, self.tolerance), state.quiet + running, 0)
        ending = jnp.where(
            jnp.isfinite(best.value),
            jnp.where(quiet >= _PATIENCE + iteration // 4, Ending.STALLED, Ending.RUNNING),
            jnp.where(iteration >= _DRAWS, Ending.FAILED, Ending.RUNNING),
        )
        return state._replace(best=best, iteration=iteration, quiet=quiet, ending=ending.astype(jnp.int32))

    def _next_set(self, state: ScatterState, space: Space, x: Array, values: Array) -> ScatterState:
        count = len(state.members)
        broods = values[: count * (count - 1)].reshape(count, -1)
        rows = jnp.arange(count) * (count - 1) + jnp.argmin(broods, axis=1)
        wins = values[rows] < state.values
        members = jnp.where(wins[:, None], x[rows], state.members)
        stuck = jnp.where(agree(members, state.members, space, self.tolerance), state.stuck + 1, 0)
        values = jnp.where(stuck >= self.stuck_after, jnp.inf, jnp.minimum(values[rows], state.values))
        return state._replace(members=members, values=values, stuck=stuck)

    def outcome(self, state: ScatterState) -> Outcome:
        return Outcome(state.first[0], *state.best, state.iteration, state.ending)


def _first_set(state: ScatterState, values: Array) -> ScatterState:
    """The better half is the best points. The rest is chosen at random, which is the order of their rows."""
    count, ranks = len(state.members), jnp.argsort(jnp.argsort(values))
    rows = jnp.argsort(jnp.minimum(ranks, (count + 1) // 2), stable=True)[:count]
    return state._replace(members=state.first[rows], values=values[rows])


def _children(ranked: Array, shares: Array) -> Array:
    """One for each parent and helper, parent by parent. They lean towards the better of the two."""
    count = len(ranked)
    parents, helpers = np.nonzero(~np.eye(count, dtype=bool))
    alpha, beta = np.sign(helpers - parents), (abs(helpers - parents) - 1) / (count - 2)
    difference = ranked[helpers] - ranked[parents]
    return ranked[parents] + difference * (2 * shares - 1 - (alpha * beta)[:, None])
