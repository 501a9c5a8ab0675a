"""Asynchronous particle swarm with adaptive inertia (Moraes et al. 2015), as in PyBNF."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import RUNNING, ZERO, BestPoint, are_close, first_population, tree_where
from jaxfit.algorithms.base import INFEASIBLE, Abilities, Batch, Ending, Outcome, Reply, Request
from jaxfit.algorithms.population.base import PopulationAlgorithm, population_ending
from jaxfit.algorithms.settings import Count, NonNegative, Positive, whole_number
from jaxfit.core.draws import uniform
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

_PATIENCE = 100  # iterations in which the best point stays where it is


class SwarmState(NamedTuple):
    """The swarm. An iteration has passed whenever there have been as many replies as there are particles."""

    key: Array
    members: Array  # [particle, parameter]: the best point of each
    values: Array  # [particle]: the values at `members`
    positions: Array
    velocities: Array
    pending: Array  # [particle]: whether its position awaits a value
    begin: Array
    previous_best: Annotated[BestPoint, StoredAs("earlier")]  # at the end of the last iteration
    replies: Array = ZERO  # since then
    asks: Annotated[Array, StoredAs("turn")] = ZERO  # the count of calls of `ask`, which seeds the draws
    iteration: Array = ZERO
    unproductive: Array = ZERO  # the number of unproductive iterations so far
    stagnation: Annotated[Array, StoredAs("quiet")] = ZERO  # iterations since the best point moved
    ending: Array = RUNNING


@dataclass(frozen=True)
class ParticleSwarm(PopulationAlgorithm):
    """Asynchronous particle swarm: each particle is drawn to its own best point and the swarm's.

    Attributes:
        population: By default ten for each parameter, but from 30 to 200, and at least twice the workers.
        cognitive: The pull of a particle's own best point.
        social: The pull of the swarm's best point.
        inertia: The share of its velocity that a particle keeps (PyBNF's `particle_weight`).
        final_inertia: If given, the inertia moves towards it with each unproductive iteration.
        halfway: After so many unproductive iterations it is halfway there (`adaptive_n_max`).
        absolute_gain: An iteration is unproductive if it gains no more than this (`adaptive_abs_tol`).
        relative_gain: This share of the best value's size is added to that limit (`adaptive_rel_tol`).
        max_unproductive: If given, the search ends after so many of them (`adaptive_n_stop`).
        tolerance: The search has converged when the particles' best points agree to this relative distance.
    """

    population: Annotated[int, whole_number(2)] | None = None
    cognitive: NonNegative = 1.5
    social: NonNegative = 1.5
    inertia: NonNegative = 0.7
    final_inertia: NonNegative | None = None
    halfway: Count = 30
    absolute_gain: NonNegative = 0.0
    relative_gain: NonNegative = 0.0
    max_unproductive: Count | None = None
    tolerance: Positive = 1e-8

    abilities = Abilities(integers=True, constraints=True, asynchronous=True)
    tolerates_loose_values = True

    def init(self, key: Array, space: Space) -> SwarmState:
        count = self.population or self._default_population(space)
        key, positions, begin = first_population(key, space, count)
        return SwarmState(
            key=key,
            members=positions,
            values=jnp.full(count, jnp.inf, positions.dtype),
            positions=positions,
            # From rest, the leader would evaluate one point again and again.
            velocities=(jnp.roll(positions, 1, axis=0) - positions) / 2,
            pending=jnp.ones(count, bool),
            begin=begin,
            previous_best=BestPoint(begin),
        )

    def _inertia(self, unproductive: Array) -> Array:
        final = self.inertia if self.final_inertia is None else self.final_inertia
        count = unproductive.astype(float)
        return self.inertia + (final - self.inertia) * count / (count + self.halfway)

    def ask(self, state: SwarmState, space: Space) -> tuple[SwarmState, Request]:
        x, best = state.positions, self.outcome(state)
        draws = uniform(state.key, state.asks, len(x), 2 * space.dimension)
        cognitive_draws, social_draws = jnp.split(draws, 2, axis=1)
        velocities = (
            self._inertia(state.unproductive) * state.velocities
            + self.cognitive * cognitive_draws * (state.members - x)
            + self.social * social_draws * (best.end - x)
        )
        unbounded = x + velocities
        moved = space.reflect(jnp.where(jnp.isfinite(unbounded), unbounded, x))  # it can overflow
        velocities = jnp.where(moved == unbounded, velocities, 0)  # or it would cross the same bound again
        # Until some particle has a value, there is nothing to be drawn to, so all try random points.
        moved = jnp.where(jnp.isfinite(best.value), moved, space.at_shares(cognitive_draws))
        keeps_velocity = state.pending[:, None] | jnp.isinf(best.value)
        state = state._replace(
            positions=jnp.where(state.pending[:, None], x, moved),
            velocities=jnp.where(keeps_velocity, state.velocities, velocities),
            pending=jnp.ones(len(x), bool),
            asks=state.asks + 1,
        )
        return state, Request(Batch.tight(state.positions, state.ending == Ending.RUNNING))

    def tell(self, state: SwarmState, space: Space, request: Request, reply: Reply) -> SwarmState:
        answered = request.values.active if reply.pending is None else request.values.active & ~reply.pending
        # A tie goes to the new point, so that a particle is not drawn back to where it failed.
        wins = answered & (reply.values <= state.values)
        replies = state.replies + answered.sum(dtype=jnp.int32)
        state = state._replace(
            members=jnp.where(wins[:, None], state.positions, state.members),
            values=jnp.where(wins, reply.values, state.values),
            pending=~answered,
            replies=replies % len(answered),
        )
        return tree_where(replies >= len(answered), self._end_iteration(state, space), state)

    def _end_iteration(self, state: SwarmState, space: Space) -> SwarmState:
        """Count the iteration, judge its gain, and decide whether the search is over."""
        best, previous_best = self.outcome(state), state.previous_best
        gain = previous_best.value - best.value
        gain_threshold = self.absolute_gain + self.relative_gain * abs(best.value)
        # Penalties only have an order, so while the best point is infeasible, any gain is productive.
        unproductive = state.unproductive + (gain <= jnp.where(best.value < INFEASIBLE, gain_threshold, 0))
        moved = (gain > 0) & ~are_close(previous_best.x, best.end, space, self.tolerance)
        stagnation, iteration = jnp.where(moved, 0, state.stagnation + 1), state.iteration + 1
        collapsed = are_close(state.members, best.end, space, self.tolerance).all()
        is_level, best = (state.values == best.value).all(), best._replace(iterations=iteration)
        best = best._replace(ending=population_ending(best, stagnation, _PATIENCE, collapsed, is_level))
        if self.max_unproductive is not None:
            gives_up = (unproductive >= self.max_unproductive) & jnp.isfinite(best.value)
            best = best.ended_if(gives_up, Ending.STALLED)
        return state._replace(
            previous_best=BestPoint(best.end, best.value),
            iteration=iteration,
            unproductive=unproductive,
            stagnation=stagnation,
            ending=best.ending,
        )

    def with_values(self, state: SwarmState, values: Array) -> SwarmState:
        best = jnp.argmin(values)
        return state._replace(values=values, previous_best=BestPoint(state.members[best], values[best]))

    def outcome(self, state: SwarmState) -> Outcome:
        best = jnp.argmin(state.values)
        return Outcome(state.begin, state.members[best], state.values[best], state.iteration, state.ending)
