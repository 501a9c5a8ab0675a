"""Asynchronous particle swarm with adaptive inertia (Moraes et al. 2015), as in PyBNF."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import either
from jaxfit.algorithms.base import (
    INFEASIBLE,
    Abilities,
    Batch,
    Ending,
    Outcome,
    PopulationAlgorithm,
    ProblemTraits,
    Reply,
    Request,
)
from jaxfit.algorithms.populations import Best, agree, default_population
from jaxfit.core.draws import uniform
from jaxfit.core.errors import InputError, as_count, as_number, as_positive
from jaxfit.core.space import Space

_PATIENCE = 100  # iterations in which the best point stays where it is
_DRAWS = 20  # swarms that may fail as a whole


class SwarmState(NamedTuple):
    """An iteration is as many replies as there are particles."""

    key: Array
    members: Array  # [particle, parameter]: the best point of each
    values: Array  # [particle]: at those
    positions: Array
    velocities: Array
    pending: Array  # [particle]: its position awaits a value
    begin: Array
    earlier: Best  # at the end of the last iteration
    replies: Array  # since then
    turn: Array
    iteration: Array
    unproductive: Array  # iterations, in all
    quiet: Array  # iterations since the best point moved
    ending: Array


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

    population: int | None = None
    cognitive: float = 1.5
    social: float = 1.5
    inertia: float = 0.7
    final_inertia: float | None = None
    halfway: int = 30
    absolute_gain: float = 0.0
    relative_gain: float = 0.0
    max_unproductive: int | None = None
    tolerance: float = 1e-8
    _workers: int = 0

    abilities = Abilities(integers=True, constraints=True, asynchronous=True)

    def __post_init__(self) -> None:
        for name, least in (("population", 2), ("max_unproductive", 1)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_count(getattr(self, name), name, least))
        object.__setattr__(self, "halfway", as_count(self.halfway, "halfway"))
        object.__setattr__(self, "tolerance", as_positive(self.tolerance, "tolerance"))
        final = () if self.final_inertia is None else ("final_inertia",)
        for name in ("cognitive", "social", "inertia", *final, "absolute_gain", "relative_gain"):
            object.__setattr__(self, name, number := as_number(getattr(self, name), name))
            if number < 0:
                raise InputError(f"{name} must be at least 0, not {number:g}")

    def suited_to(self, traits: ProblemTraits) -> "ParticleSwarm":
        return replace(self, _workers=traits.workers)

    def init(self, key: Array, space: Space) -> SwarmState:
        key, draw = jax.random.split(key)
        count = self.population or default_population(space, self._workers, asynchronous=True)
        positions = space.sample(draw, count)
        begin, zero = space.with_start(positions[0]), jnp.zeros((), jnp.int32)
        positions = positions.at[0].set(begin)
        return SwarmState(
            key=jax.random.key_data(key),
            members=positions,
            values=jnp.full(count, jnp.inf, positions.dtype),
            positions=positions,
            # From rest, the leader would evaluate one point again and again.
            velocities=(jnp.roll(positions, 1, axis=0) - positions) / 2,
            pending=jnp.ones(count, bool),
            begin=begin,
            earlier=Best.at(begin),
            replies=zero,
            turn=zero,
            iteration=zero,
            unproductive=zero,
            quiet=zero,
            ending=zero + Ending.RUNNING,
        )

    def _inertia(self, unproductive: Array) -> Array:
        final = self.inertia if self.final_inertia is None else self.final_inertia
        count = unproductive.astype(float)
        return self.inertia + (final - self.inertia) * count / (count + self.halfway)

    def ask(self, state: SwarmState, space: Space) -> tuple[SwarmState, Request]:
        x, best = state.positions, self.outcome(state)
        own, common = jnp.split(uniform(state.key, state.turn, len(x), 2 * space.dimension), 2, axis=1)
        velocities = (
            self._inertia(state.unproductive) * state.velocities
            + self.cognitive * own * (state.members - x)
            + self.social * common * (best.end - x)
        )
        aim = x + velocities
        moved = space.reflect(jnp.where(jnp.isfinite(aim), aim, x))  # without bounds, it can overflow
        velocities = jnp.where(moved == aim, velocities, 0)  # or it would cross the same bound again
        moved = jnp.where(jnp.isfinite(best.value), moved, space.at_shares(own))
        state = state._replace(
            positions=jnp.where(state.pending[:, None], x, moved),
            velocities=jnp.where(
                state.pending[:, None] | jnp.isinf(best.value), state.velocities, velocities
            ),
            pending=jnp.ones(len(x), bool),
            turn=state.turn + 1,
        )
        return state, Request(Batch.tight(state.positions, state.ending == Ending.RUNNING))

    def tell(self, state: SwarmState, space: Space, request: Request, reply: Reply) -> SwarmState:
        heard = request.values.active if reply.pending is None else request.values.active & ~reply.pending
        # A tie goes to the new point, so that a particle is not drawn back to where it failed.
        wins = heard & (reply.values <= state.values)
        replies = state.replies + heard.sum(dtype=jnp.int32)
        state = state._replace(
            members=jnp.where(wins[:, None], state.positions, state.members),
            values=jnp.where(wins, reply.values, state.values),
            pending=~heard,
            replies=replies % len(heard),
        )
        closed = self._close_iteration(state, space)
        return either(replies >= len(heard), closed, state)

    def _close_iteration(self, state: SwarmState, space: Space) -> SwarmState:
        best, earlier = self.outcome(state), state.earlier
        gain = earlier.value - best.value
        enough = self.absolute_gain + self.relative_gain * abs(best.value)
        # The size of a penalty means nothing.
        unproductive = state.unproductive + (gain <= jnp.where(best.value < INFEASIBLE, enough, 0))
        moved = (gain > 0) & ~agree(earlier.x, best.end, space, self.tolerance)
        quiet, iteration = jnp.where(moved, 0, state.quiet + 1), state.iteration + 1
        # Particles stay apart for ever along a direction in which the objective cannot tell them apart.
        level = (quiet >= _PATIENCE) & (state.values == best.value).all()
        stuck = quiet >= _PATIENCE + iteration // 4
        if self.max_unproductive is not None:
            stuck |= unproductive >= self.max_unproductive
        ending = jnp.select(
            [
                jnp.isinf(best.value),
                agree(state.members, best.end, space, self.tolerance).all() | level,
                stuck,
            ],
            [jnp.where(iteration >= _DRAWS, Ending.FAILED, Ending.RUNNING), Ending.CONVERGED, Ending.STALLED],
            Ending.RUNNING,
        )
        return state._replace(
            earlier=Best(best.end, best.value),
            iteration=iteration,
            unproductive=unproductive,
            quiet=quiet,
            ending=ending.astype(jnp.int32),
        )

    def outcome(self, state: SwarmState) -> Outcome:
        best = jnp.argmin(state.values)
        return Outcome(state.begin, state.members[best], state.values[best], state.iteration, state.ending)
