"""Differential evolution (Storn and Price 1997), after Penas (2017, section 2.1) and PyBNF.

`AsynchronousDE` breeds in the same way, but does not wait for a whole generation (Mitra et al. 2019).
"""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import RUNNING, ZERO, are_close, first_population
from jaxfit.algorithms.base import Abilities, Batch, Ending, Outcome, Reply, Request
from jaxfit.algorithms.population.base import PopulationAlgorithm, population_ending
from jaxfit.algorithms.settings import Positive, Share, at_most, one_of
from jaxfit.core.branching import branch
from jaxfit.core.draws import uniform
from jaxfit.core.errors import as_count
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

STRATEGIES = ("rand1", "rand2", "best1", "best2", "all1", "all2")

_PATIENCE = 50  # generations in which no member improves, before the search may end
_OVERDUE = 50  # generations without a reply, after which the test of convergence ignores a member


class DEState(NamedTuple):
    key: Array
    members: Array  # [member, parameter]
    values: Array  # [member]: +inf where a member has failed or is yet to be evaluated
    begin: Array  # the start point
    generation: Array = ZERO
    stagnation: Annotated[Array, StoredAs("quiet")] = ZERO  # generations since any member improved
    ending: Array = RUNNING


@dataclass(frozen=True)
class DifferentialEvolution(PopulationAlgorithm):
    """Differential evolution: each member competes with a base vector plus differences of others.

    Attributes:
        strategy: The base vector, then the number of differences. The base is a random member
            (`rand`), the best member (`best`) or the competing member itself, the target (`all`).
        population: By default ten for each parameter, but from 30 to 200, and enough to fill all workers.
        mutation_factor: What the differences are multiplied by.
        crossover_rate: The chance that a component is mutated. One always is.
        inherit: Where the other components come from: `target` as in the classic method, or `base`
            as in PyBNF.
        tolerance: The search has converged when the members agree to this relative distance.
        boundary: A component that leaves its bounds is mirrored back with `reflect`, as in PyBNF. With
            `redraw` it is drawn anew from the start distribution, as in SciPy, which explores more.
    """

    strategy: Annotated[str, one_of("strategy", STRATEGIES)] = "rand1"
    population: int | None = None
    mutation_factor: Annotated[Positive, at_most(2)] = 0.6
    crossover_rate: Share = 0.9
    inherit: Annotated[str, one_of("parent", ("target", "base"))] = "target"
    tolerance: Positive = 1e-8
    boundary: Annotated[str, one_of("boundary", ("reflect", "redraw"))] = "reflect"

    abilities = Abilities(integers=True, constraints=True)
    tolerates_loose_values = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.population is not None:
            count = as_count(self.population, f"the population of {self.strategy}", self._partner_count + 1)
            object.__setattr__(self, "population", count)

    @property
    def _partner_count(self) -> int:
        """The other members that one mutant needs: two for each difference, and perhaps a random base."""
        differences = int(self.strategy[-1])
        return 2 * differences + (1 if self.strategy.startswith("rand") else 0)

    def init(self, key: Array, space: Space) -> DEState:
        count = self.population or self._default_population(space)
        key, members, begin = first_population(key, space, count)
        return DEState(key, members, jnp.full(count, jnp.inf, float), begin)

    def ask(self, state: DEState, space: Space) -> tuple[DEState, Request]:
        count, dimension = state.members.shape
        draws = uniform(state.key, state.generation, count, dimension + 1 + self._partner_count)

        def random_points() -> Array:
            return jnp.where(state.generation == 0, state.members, space.at_shares(draws[:, :dimension]))

        # Until some member has a value there is nothing to breed from, so each population is a new draw.
        x = branch(jnp.isfinite(state.values).any(), lambda: self._trials(state, space, draws), random_points)
        return state, Request(Batch.tight(x, state.ending == Ending.RUNNING))

    def _trials(self, state: DEState, space: Space, draws: Array) -> Array:
        """Return each member's trial point, by mutation and crossover. `draws` [member, ...] are uniform."""
        targets, dimension = state.members, space.dimension
        uniforms = draws[:, :dimension]
        forced_draws = draws[:, dimension]
        partner_draws = draws[:, dimension + 1 :]
        best = targets[jnp.argmin(state.values)]
        partners = [targets[rows] for rows in distinct_partners(partner_draws)]
        if self.strategy.startswith("rand"):
            base = partners.pop()
        else:
            base = best if self.strategy.startswith("best") else targets
        difference = sum(plus - minus for plus, minus in zip(partners[::2], partners[1::2], strict=True))
        mutants = base + self.mutation_factor * difference  # Penas (2.1) to (2.4)
        is_forced = jnp.arange(dimension) == _to_index(forced_draws, dimension)[:, None]
        is_mutated = (uniforms < self.crossover_rate) | is_forced
        trials = jnp.where(is_mutated, mutants, targets if self.inherit == "target" else base)
        # Where most of the space fails, so do most mutants. A failed member closes in on the best instead.
        rescues = best + (2 * uniforms - 1) * (targets - best)
        trials = jnp.where(jnp.isfinite(state.values)[:, None], trials, rescues)
        if self.boundary == "redraw":
            # The crossover has used only the first digits of `uniforms`, so the later ones are a fresh draw.
            late_digits = 2.0**20 * uniforms - jnp.floor(2.0**20 * uniforms)
            trials = jnp.where(trials == space.clip(trials), trials, space.at_shares(late_digits))
        trials = space.reflect(trials)
        return jnp.where(jnp.isfinite(trials), trials, targets)  # without bounds, a mutant can overflow

    def tell(self, state: DEState, space: Space, request: Request, reply: Reply) -> DEState:
        running = state.ending == Ending.RUNNING
        # A tie goes to the trial, so that members cross plateaus and failed ones keep moving.
        wins = running & (reply.values <= state.values)
        members = jnp.where(wins[:, None], request.values.x, state.members)
        values = jnp.where(wins, reply.values, state.values)
        stagnation = jnp.where((values < state.values).any(), 0, state.stagnation + running)
        generation = state.generation + running
        state = state._replace(members=members, values=values, generation=generation, stagnation=stagnation)
        return state._replace(ending=jnp.where(running, self._ending(state, space), state.ending))

    def _ending(self, state: DEState, space: Space) -> Array:
        best = self.outcome(state)
        collapsed = are_close(state.members, best.end, space, self.tolerance).all()
        is_level = (state.values == best.value).all()
        return population_ending(best, state.stagnation, _PATIENCE, collapsed, is_level)

    def outcome(self, state: DEState) -> Outcome:
        best = jnp.argmin(state.values)
        return Outcome(state.begin, state.members[best], state.values[best], state.generation, state.ending)


def distinct_partners(uniforms: Array) -> list[Array]:
    """Turn `uniforms` [member, partner] into rows that differ from each other and from the member's.

    Each partner is first drawn as an index among the rows that are still free. It is then raised by 1 for
    each earlier choice at or below it, which needs no sort.
    """
    count, partners = uniforms.shape
    rows = [jnp.arange(count, dtype=jnp.int32)]
    rows += [_to_index(uniforms[:, pick], count - 1 - pick) for pick in range(partners)]
    for earlier in reversed(range(partners)):
        for later in range(earlier + 1, partners + 1):
            rows[later] = rows[later] + (rows[later] >= rows[earlier])
    return rows[1:]


def _to_index(share: Array, count: int) -> Array:
    """Turn a uniform number into an index below `count`."""
    return jnp.minimum((share * count).astype(jnp.int32), count - 1)


class ADEState(NamedTuple):
    """The fields of `DEState`, and those that track the trials under way.

    A generation has passed whenever there have been as many replies as there are members.
    """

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
    asks: Annotated[Array, StoredAs("turn")] = ZERO  # the count of calls of `ask`, which seeds the draws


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
