"""Asynchronous differential evolution, as in PyBNF (Mitra et al. 2019)."""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import ZERO
from jaxfit.algorithms.base import Abilities, Batch, Ending, Reply, Request
from jaxfit.algorithms.population.de import DifferentialEvolution
from jaxfit.core.draws import uniform
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

_OVERDUE = 50  # generations without a reply, after which the test of convergence ignores a member


class ADEState(NamedTuple):
    """The fields of `DEState`, and then more. A generation is as many replies as there are members."""

    key: Array
    members: Array
    values: Array
    begin: Array
    generation: Array
    stagnation: Annotated[Array, StoredAs("quiet")]
    ending: Array
    trials: Array  # [member, parameter]
    pending: Array  # [member]: whether its trial awaits a value
    last_reply: Annotated[Array, StoredAs("heard_at")]  # [member]: the generation of its last reply
    replies: Array = ZERO  # since the generation began
    asks: Annotated[Array, StoredAs("turn")] = ZERO  # calls of `ask`, which number the random draws


@dataclass(frozen=True)
class AsynchronousDE(DifferentialEvolution):
    """Asynchronous differential evolution: a member breeds again as soon as it has a value.

    Attributes:
        population: By default ten for each parameter, but from 30 to 200, and at least twice the workers.
    """

    mutation_factor: float = 0.5
    crossover_rate: float = 0.5
    # `inherit` stays "target": with PyBNF's "base", an axis can lose its spread far from any minimum.

    abilities = Abilities(integers=True, constraints=True, asynchronous=True)

    def init(self, key: Array, space: Space) -> Any:
        de_state = super().init(key, space)
        count = len(de_state.members)
        pending, last_reply = jnp.ones(count, bool), jnp.zeros(count, jnp.int32)
        return ADEState(**de_state._asdict(), trials=de_state.members, pending=pending, last_reply=last_reply)

    def ask(self, state: Any, space: Space) -> tuple[Any, Request]:
        count, dimension = state.members.shape
        draws = uniform(state.key, state.asks, count, dimension + 1 + self._partner_count)
        offspring, random_points = self._trials(state, space, draws), space.at_shares(draws[:, :dimension])
        new_trials = jnp.where(jnp.isfinite(state.values).any(), offspring, random_points)
        trials = jnp.where(state.pending[:, None], state.trials, new_trials)
        state = state._replace(trials=trials, pending=jnp.ones(count, bool), asks=state.asks + 1)
        return state, Request(Batch.tight(trials, state.ending == Ending.RUNNING))

    def tell(self, state: Any, space: Space, request: Request, reply: Reply) -> Any:
        answered = request.values.active if reply.pending is None else request.values.active & ~reply.pending
        wins = answered & (reply.values <= state.values)
        values = jnp.where(wins, reply.values, state.values)
        generations, replies = jnp.divmod(state.replies + answered.sum(dtype=jnp.int32), len(values))
        state = state._replace(
            members=jnp.where(wins[:, None], state.trials, state.members),
            values=values,
            generation=state.generation + generations,
            stagnation=jnp.where((values < state.values).any(), 0, state.stagnation + generations),
            pending=~answered,
            last_reply=jnp.where(answered, state.generation, state.last_reply),
            replies=replies,
        )
        overdue = state.generation - state.last_reply > _OVERDUE
        members = jnp.where(overdue[:, None], self.outcome(state).end, state.members)
        ending = self._ending(state._replace(members=members), space)
        return state._replace(ending=jnp.where(answered.any(), ending, state.ending))
