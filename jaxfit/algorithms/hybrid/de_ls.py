"""Differential evolution with local searches and a tabu list (Penas 2017, section 2.4 and algorithm 4)."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.base import Abilities, Batch, Ending, Outcome, ProblemTraits, Reply, Request
from jaxfit.algorithms.checks import require_flags
from jaxfit.algorithms.hybrid.local_choice import LocalChoice, checked_local, with_lowest
from jaxfit.algorithms.hybrid.local_searches import Aim, Effort, LocalSearches, is_running
from jaxfit.algorithms.hybrid.mixed_integer import overlaid
from jaxfit.algorithms.population.de import DifferentialEvolution
from jaxfit.core.branching import only_if
from jaxfit.core.errors import InputError, as_count, as_number
from jaxfit.core.space import Space

_TABU_ROWS = 256  # the latest points at which local searches began or ended
_LONGEST = 10**9  # generations are counted in 32 bits


class DELSState(NamedTuple):
    members: Array
    values: Array
    rest: Any  # of the state of differential evolution
    local: Any  # the state of the local searches
    searching: Array  # whether those are running, while the population waits
    start_values: Array  # [slot]
    tabu: Array  # [row, parameter], the latest first; NaN in unused rows
    best: Outcome

    @property
    def evolution(self) -> Any:
        return self.rest._replace(members=self.members, values=self.values)

    def with_evolution(self, evolution: Any) -> "DELSState":
        rest = evolution._replace(members=None, values=None)
        return self._replace(members=evolution.members, values=evolution.values, rest=rest)


@dataclass(frozen=True)
class DEWithLocalSearch(DifferentialEvolution):
    """Differential evolution with local searches from its best members that are not tabu.

    Attributes:
        local: The local search: `descent` uses slopes, and `hill` only compares values. `auto` is `descent`,
            but `hill` on the host and under constraints.
        local_every: The generations between local searches (L).
        local_searches: How many run side by side, at most one for each member. By default, enough to fill
            the lanes or the workers; the thesis has 1.
        hops: Whether half of the searches by `descent` begin at perturbed copies of the best point, or at
            random. The thesis has none, and nor has a search with integers.
        tabu_distance: A member is tabu if it is this close to where a local search began or ended, with each
            parameter's range counted as 1.
    """

    strategy: str = "rand2"
    local: str = "auto"
    local_every: int = 6
    local_searches: int | None = None
    hops: bool = True
    tabu_distance: float = 0.01
    _suited: LocalChoice | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if checked_local(self.local) == "none":
            raise InputError("without a local search, 'de-ls' is 'de'; use that")
        object.__setattr__(self, "local_every", min(as_count(self.local_every, "local_every"), _LONGEST))
        if self.local_searches is not None:
            object.__setattr__(self, "local_searches", as_count(self.local_searches, "local_searches"))
        object.__setattr__(self, "tabu_distance", as_number(self.tabu_distance, "tabu_distance"))
        require_flags(self, "hops")
        if self.tabu_distance < 0:
            raise InputError(f"tabu_distance must not be negative, and is {self.tabu_distance:g}")

    def suited_to(self, traits: ProblemTraits) -> Self:
        return replace(super().suited_to(traits), _suited=LocalChoice.of(self.local, traits))

    @property
    def _choice(self) -> LocalChoice:
        return self._suited or LocalChoice.of(self.local, ProblemTraits(has_derivatives=False))

    @property
    def abilities(self) -> Abilities:  # type: ignore[override]
        return self._choice.abilities

    def _searches(self, space: Space, population: int) -> LocalSearches:
        most = population if self.local_searches else max(population // 8, 1)
        local = self._choice.searches(space, self.local_searches, most, self.hops)
        assert local is not None
        return local

    def init(self, key: Array, space: Space) -> Any:
        key, other = jax.random.split(key)
        evolution = super().init(key, space)
        local = self._searches(space, len(evolution.values))
        tabu = jnp.full((max(_TABU_ROWS, 2 * local.slots), space.dimension), jnp.nan, float)
        idle = local.idle(other, space), jnp.zeros((), bool), jnp.zeros(local.slots)
        state = DELSState(evolution.members, evolution.values, None, *idle, tabu, super().outcome(evolution))
        return state.with_evolution(evolution)

    def ask(self, state: Any, space: Space) -> tuple[Any, Request]:
        local = self._searches(space, len(state.values))
        evolution, (trials, *_) = super().ask(state.evolution, space)
        trials = Batch(trials.x, trials.active, jnp.full_like(trials.loose, local.loose))
        request = local.request(state.local, space).only_if(state.searching)
        if len(trials.x) >= local.rows:
            request = overlaid(~state.searching, trials, request)
        else:
            trials = overlaid(state.searching, request.values, Request(trials)).values
            request = request._replace(values=trials)
        return state.with_evolution(evolution), request.only_if(state.best.ending == Ending.RUNNING)

    def tell(self, state: Any, space: Space, request: Request, reply: Reply) -> Any:
        count, evolve = len(state.values), super().tell
        local = self._searches(space, count)

        def after_generation(state: DELSState) -> DELSState:
            trials = Request(Batch(*(column[:count] for column in request.values)))
            evolution = evolve(state.evolution, space, trials, Reply(reply.values[:count]))
            # The first generation is only drawn. After the last, the best point is refined.
            due = (evolution.generation > 1) & ((evolution.generation - 1) % self.local_every == 0)
            due = (due | (evolution.ending != Ending.RUNNING)) & jnp.isfinite(evolution.values).any()
            return only_if(due, lambda state: self._launched(state, space), state.with_evolution(evolution))

        def after_search(state: DELSState) -> DELSState:
            searches = local.tell(state.local, Reply(reply.values[: local.rows], reply.derivatives), space)
            found = local.outcomes(searches)
            return only_if(
                ~is_running(found), lambda state: _joined(state, found), state._replace(local=searches)
            )

        running, searching = state.best.ending == Ending.RUNNING, state.searching
        state = state._replace(best=with_lowest(state.best, request, reply))
        state = only_if(
            running & searching, after_search, only_if(running & ~searching, after_generation, state)
        )
        ending = jnp.where(state.searching, Ending.RUNNING, state.rest.ending).astype(jnp.int32)
        return state._replace(best=state.best._replace(iterations=state.rest.generation, ending=ending))

    def outcome(self, state: Any) -> Outcome:
        # The inherited stop rule asks with the inner state.
        return state.best if isinstance(state, DELSState) else super().outcome(state)

    def _launched(self, state: DELSState, space: Space) -> DELSState:
        local, last = self._searches(space, len(state.values)), state.rest.ending != Ending.RUNNING
        members = space.snap(state.members)
        rows = free_members(
            members / space.size, state.values, state.tabu / space.size, self.tabu_distance, local.slots
        )
        # Line 5: if all are tabu, the search begins at the best member.
        rows = jnp.where(last | (jnp.arange(local.slots) >= local.slots - local.hops), -1, rows)
        rows = rows.at[0].set(jnp.where(rows[0] < 0, jnp.argmin(state.values), rows[0]).astype(rows.dtype))
        starts = jnp.where(rows[:, None] >= 0, members[rows], jnp.nan)
        aim = Aim.of(jnp.where(last, Effort.FINAL, Effort.USUAL))
        aim = aim._replace(around=jnp.where(last, jnp.nan, state.best.end))
        return state._replace(
            local=local.launch(state.local, starts, aim, space),
            searching=jnp.ones((), bool),
            start_values=jnp.where(rows >= 0, state.values[rows], state.values.min()),
            tabu=_pushed(state.tabu, starts),
        )


def free_members(members: Array, values: Array, tabu: Array, distance: float, count: int) -> Array:
    """Lines 4 to 14, `count` times: the rows of the best members that are not tabu, or -1."""

    def are_near(points: Array) -> Array:
        return (jnp.sum((members[:, None] - points) ** 2, axis=2) <= distance**2).any(axis=1)

    def pick(values: Array, _: None) -> tuple[Array, Array]:
        row = jnp.argmin(values)
        others = jnp.where(are_near(members[row][None]), jnp.inf, values)
        return others, jnp.where(values[row] < jnp.inf, row, -1)

    return lax.scan(pick, jnp.where(are_near(tabu), jnp.inf, values), length=count)[1]


def _pushed(tabu: Array, points: Array) -> Array:
    return jnp.concatenate([points, tabu[: -len(points)]])


def _joined(state: DELSState, found: Outcome) -> DELSState:
    """Lines 16 and 17, for the best search of a round. All of them would fill the population with copies."""
    gains = jnp.where(found.value < state.start_values, found.value, jnp.inf)
    best = jnp.argmin(gains)
    replaced = (jnp.arange(len(state.values)) == jnp.argmax(state.values)) & jnp.isfinite(gains[best])
    return state._replace(
        members=jnp.where(replaced[:, None], found.end[best], state.members),
        values=jnp.where(replaced, gains[best], state.values),
        searching=jnp.zeros((), bool),
        tabu=_pushed(state.tabu, found.end),
    )
