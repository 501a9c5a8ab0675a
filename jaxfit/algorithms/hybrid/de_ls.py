"""Differential evolution with local searches and a tabu list (Penas 2017, section 2.4 and algorithm 4)."""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.arrays import FALSE, TRUE
from jaxfit.algorithms.base import Ending, Outcome, Reply, Request
from jaxfit.algorithms.hybrid.base import HybridAlgorithm, with_best_reply
from jaxfit.algorithms.hybrid.local_searches import Effort, LocalRound, RoundGoal, overlay
from jaxfit.algorithms.population.de import DifferentialEvolution
from jaxfit.algorithms.settings import Iterations
from jaxfit.core.branching import only_if
from jaxfit.core.errors import InputError, as_number
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

_TABU_ROWS = 256  # the latest points at which local searches began or ended


class DELSState(NamedTuple):
    """The search alternates between generations of DE and rounds of local searches: see `searching`."""

    members: Array
    values: Array
    de_state: Annotated[Any, StoredAs("rest")]  # the `DEState`, without the two fields above
    local: Any  # the state of the local searches
    searching: Array  # whether those are running, while the population waits
    start_values: Array  # [slot]: the values at which the local searches began
    tabu: Array  # [row, parameter], the latest first; NaN in unused rows
    best: Outcome

    @property
    def evolution(self) -> Any:
        """The whole `DEState`. Its members and values are kept outside it, where migration expects them."""
        return self.de_state._replace(members=self.members, values=self.values)

    def with_evolution(self, evolution: Any) -> "DELSState":
        de_state = evolution._replace(members=None, values=None)
        return self._replace(members=evolution.members, values=evolution.values, de_state=de_state)


@dataclass(frozen=True)
class DEWithLocalSearch(HybridAlgorithm, DifferentialEvolution):  # type: ignore[override]
    """Differential evolution with local searches from its best members that are not tabu.

    Attributes:
        local: The local search: `descent` uses derivatives, and `hill` and `dhc` (dynamic hill climbing) only
            compare values. `auto` is `descent`, but `hill` on the host and under constraints.
        local_every: The generations between local searches (L).
        tabu_distance: A member is tabu if it is this close to where a local search began or ended, with each
            parameter's range counted as 1.
    """

    strategy: str = "rand2"
    local_every: Iterations = 6
    tabu_distance: Annotated[float, as_number] = 0.01

    tolerates_loose_values = False  # its local searches choose the tolerance

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.local == "none":
            raise InputError("without a local search, 'de-ls' is 'de'; use that")
        if self.tabu_distance < 0:
            raise InputError(f"tabu_distance must not be negative, and is {self.tabu_distance:g}")

    def _local_round(self, space: Space, population: int) -> LocalRound:
        return self._round_for(space, population, default_limit=max(population // 8, 1))

    def init(self, key: Array, space: Space) -> Any:
        key, local_key = jax.random.split(key)
        evolution: Any = super().init(key, space)
        local = self._local_round(space, len(evolution.values))
        tabu = jnp.full((max(_TABU_ROWS, 2 * local.slots), space.dimension), jnp.nan, float)
        searches, best = local.idle(local_key, space), super().outcome(evolution)
        de_state, zeros = evolution._replace(members=None, values=None), jnp.zeros(local.slots)
        return DELSState(evolution.members, evolution.values, de_state, searches, FALSE, zeros, tabu, best)

    def ask(self, state: Any, space: Space) -> tuple[Any, Request]:
        local = self._local_round(space, len(state.values))
        evolution, de_request = super().ask(state.evolution, space)
        trials = de_request.values._replace(loose=jnp.full_like(de_request.values.loose, local.loose))
        local_request = local.request(state.local, space).only_if(state.searching)
        request = overlay(~state.searching, trials, local_request)
        return state.with_evolution(evolution), request.only_if(state.best.running)

    def tell(self, state: Any, space: Space, request: Request, reply: Reply) -> Any:
        count, evolve = len(state.values), super().tell
        local = self._local_round(space, count)

        def after_generation(state: DELSState) -> DELSState:
            trials = Request(request.values.take(slice(count)))
            evolution = evolve(state.evolution, space, trials, Reply(reply.values[:count]))
            # Generation 1 is the random population, so it does not count. A final round follows the last one.
            due = (evolution.generation > 1) & ((evolution.generation - 1) % self.local_every == 0)
            due = (due | (evolution.ending != Ending.RUNNING)) & jnp.isfinite(evolution.values).any()
            state = state.with_evolution(evolution)
            return only_if(due, lambda state: self._launch_round(state, space), state)

        def after_search(state: DELSState) -> DELSState:
            searches = local.tell(state.local, Reply(reply.values[: local.rows], reply.derivatives), space)
            outcomes = local.outcomes(searches)
            state = state._replace(local=searches)
            return only_if(~outcomes.running.any(), lambda state: _finish_round(state, outcomes), state)

        running, searching = state.best.running, state.searching
        state = state._replace(best=with_best_reply(state.best, request, reply))
        state = only_if(running & ~searching, after_generation, state)
        state = only_if(running & searching, after_search, state)
        ending = jnp.where(state.searching, Ending.RUNNING, state.de_state.ending).astype(jnp.int32)
        return state._replace(best=state.best._replace(iterations=state.de_state.generation, ending=ending))

    def outcome(self, state: Any) -> Outcome:
        # `DifferentialEvolution._ending` calls this too, and passes a `DEState`.
        return state.best if isinstance(state, DELSState) else super().outcome(state)

    def _launch_round(self, state: DELSState, space: Space) -> DELSState:
        """Begin local searches at the best members that are not tabu; in the last round, only at the best."""
        local, is_last = self._local_round(space, len(state.values)), state.de_state.ending != Ending.RUNNING
        members = space.snap(state.members)
        scaled, scaled_tabu = members / space.size, state.tabu / space.size
        rows = best_non_tabu_rows(scaled, state.values, scaled_tabu, self.tabu_distance, local.slots)
        # The row -1 gives a slot no start. The slots of the hops draw their own.
        rows = jnp.where(is_last | (jnp.arange(local.slots) >= local.slots - local.hops), -1, rows)
        # If the first slot has none, as when all members are tabu, it gets the best member (line 5).
        rows = rows.at[0].set(jnp.where(rows[0] < 0, jnp.argmin(state.values), rows[0]).astype(rows.dtype))
        starts = jnp.where(rows[:, None] >= 0, members[rows], jnp.nan)
        goal = RoundGoal.of(jnp.where(is_last, Effort.FINAL, Effort.USUAL))
        return state._replace(
            local=local.launch(state.local, starts, goal, space, jnp.where(is_last, jnp.nan, state.best.end)),
            searching=TRUE,
            start_values=jnp.where(rows >= 0, state.values[rows], state.values.min()),
            tabu=_add_to_tabu(state.tabu, starts),
        )


def best_non_tabu_rows(members: Array, values: Array, tabu: Array, distance: float, count: int) -> Array:
    """Return the rows of the `count` best members that are not tabu, padded with -1 (lines 4 to 14)."""

    def are_near(points: Array) -> Array:
        return (jnp.sum((members[:, None] - points) ** 2, axis=2) <= distance**2).any(axis=1)

    def pick(values: Array, _: None) -> tuple[Array, Array]:
        row = jnp.argmin(values)
        others = jnp.where(are_near(members[row][None]), jnp.inf, values)
        return others, jnp.where(values[row] < jnp.inf, row, -1)

    return lax.scan(pick, jnp.where(are_near(tabu), jnp.inf, values), length=count)[1]


def _add_to_tabu(tabu: Array, points: Array) -> Array:
    return jnp.concatenate([points, tabu[: -len(points)]])


def _finish_round(state: DELSState, outcomes: Outcome) -> DELSState:
    """Let the round's best result replace the worst member (lines 16 and 17).

    If all results did, they would fill the population with copies.
    """
    improved_values = jnp.where(outcomes.value < state.start_values, outcomes.value, jnp.inf)
    best, best_value = jnp.argmin(improved_values), improved_values.min()
    replaced = (jnp.arange(len(state.values)) == jnp.argmax(state.values)) & jnp.isfinite(best_value)
    return state._replace(
        members=jnp.where(replaced[:, None], outcomes.end[best], state.members),
        values=jnp.where(replaced, best_value, state.values),
        searching=FALSE,
        tabu=_add_to_tabu(state.tabu, outcomes.end),
    )
