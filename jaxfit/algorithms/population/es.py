"""The (mu, lambda) evolution strategy of Runarsson and Yao (2005), after Jostins (2008, section 3.1.2)."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.arrays import (
    FALSE,
    INFINITY,
    RUNNING,
    TRUE,
    ZERO,
    first_population,
    flat_uniform,
    numbered_key,
    round_up,
    tree_where,
    widest_move,
)
from jaxfit.algorithms.base import (
    INFEASIBLE,
    Abilities,
    Batch,
    Ending,
    Outcome,
    ProblemTraits,
    Reply,
    Request,
)
from jaxfit.algorithms.population.base import PopulationAlgorithm, population_ending
from jaxfit.algorithms.settings import Count, Positive, Share, number_within, whole_number
from jaxfit.core.branching import branch
from jaxfit.core.errors import InputError
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

_POPULATION = 125
_MAX_RANKED = 5000  # stochastic ranking tosses population**2 coins
_PATIENCE = 100  # generations without a new best value, before the search may end
_LOOSE_TOLERANCE = 1e-3  # the relative spread of the members at which the loose stage ends
_JUST_BELOW_ONE = 1 - 2**-53


class ESState(NamedTuple):
    """The search runs at the loose solver tolerance until it would end, and then goes on at the tight one."""

    key: Array
    members: Array  # [member, parameter]: the last generation, unranked
    values: Array  # [member]
    unpenalised: Array  # [member]: read only where a constraint is broken
    steps: Array  # [member, parameter]: the step sizes
    offspring_steps: Array  # the step sizes of the offspring, kept from `ask` to `tell`
    begin: Array
    best: Array  # no parent survives, so the best point is kept apart
    best_value: Array = INFINITY
    # The lowest value that the worst parent has had.
    best_cutoff: Annotated[Array, StoredAs("lowest_cut")] = INFINITY
    generation: Array = ZERO
    # Generations since `best_value` or `best_cutoff` fell.
    stagnation: Annotated[Array, StoredAs("quiet")] = ZERO
    loose: Annotated[Array, StoredAs("rough")] = TRUE
    # Whether `best` is next evaluated again, tightly.
    reevaluates: Annotated[Array, StoredAs("rechecks")] = FALSE
    ending: Array = RUNNING


@dataclass(frozen=True)
class EvolutionStrategy(PopulationAlgorithm):
    """The (mu, lambda) evolution strategy, with stochastic ranking for constraints.

    Attributes:
        population: The offspring of a generation (lambda). By default 125, rounded up to fill the workers.
        parents: How many of them breed (mu). By default a fifth.
        differential_factor: Each parent has one child that steps by this share of the way from the next in
            rank to the best (gamma). The other children are mutants.
        learning_rate: How fast step sizes mutate (phi).
        smoothing: The share of a step size's mutation that is inherited (alpha).
        objective_chance: The chance that two neighbours are ranked by the objective although one breaks a
            constraint (P_f). Below 0.5, feasible points are favoured.
        tolerance: The search has converged when the members agree to this relative distance.
    """

    population: Annotated[int, whole_number(2)] | None = None
    parents: Count | None = None
    differential_factor: Annotated[float, number_within(0, 2)] = 0.85
    learning_rate: Annotated[float, number_within(0, 10)] = 1.0
    smoothing: Share = 0.2
    objective_chance: Share = 0.45
    tolerance: Positive = 1e-8
    _constrained: bool = False

    abilities = Abilities(integers=True, constraints=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        count = self._offspring_count
        if self._parent_count >= count:
            raise InputError(f"parents must be fewer than the population of {count}, not {self.parents}")
        if self._constrained and count > _MAX_RANKED:
            raise InputError(f"with constraints, population must be at most {_MAX_RANKED}, not {count}")

    def suited_to(self, traits: ProblemTraits) -> Self:
        return replace(self, _workers=traits.workers, _constrained=traits.has_constraints)

    @property
    def _offspring_count(self) -> int:
        return self.population or round_up(_POPULATION, self._workers)

    @property
    def _parent_count(self) -> int:
        return self.parents or max(self._offspring_count // 5, 1)

    def init(self, key: Array, space: Space) -> ESState:
        key, members, begin = first_population(key, space, self._offspring_count)
        return ESState(
            key=key,
            members=members,
            values=jnp.full(self._offspring_count, jnp.inf, float),
            unpenalised=jnp.full(self._offspring_count, jnp.inf, float),
            steps=jnp.broadcast_to(space.size / math.sqrt(space.dimension), members.shape),
            offspring_steps=jnp.zeros_like(members),
            begin=begin,
            best=jnp.copy(begin),
        )

    def ask(self, state: ESState, space: Space) -> tuple[ESState, Request]:
        key = numbered_key(state.key, state.generation)
        coin_count = self._offspring_count if self._constrained else 0
        width = 2 * space.dimension + 1 + coin_count
        draws = flat_uniform(key, self._offspring_count, width)
        uniforms, mutations, coins = jnp.split(draws, [space.dimension, 2 * space.dimension + 1], axis=1)

        def random_points() -> tuple[Array, Array]:
            return jnp.where(state.generation == 0, state.members, space.at_shares(uniforms)), state.steps

        def offspring() -> tuple[Array, Array]:
            return self._offspring(state, space, self._ranking(state, coins), uniforms, mutations)

        x, steps = branch(jnp.isfinite(state.values).any(), offspring, random_points)
        x = x.at[0].set(jnp.where(state.reevaluates, state.best, x[0]))
        batch = Batch(x, jnp.full(len(x), state.ending == Ending.RUNNING), jnp.full(len(x), state.loose))
        return state._replace(offspring_steps=steps), Request(batch)

    def _ranking(self, state: ESState, coins: Array) -> Array:
        """Return the members' rows from best to worst. `coins` are uniform, for the stochastic ranking."""
        if not self._constrained:
            return jnp.argsort(state.values)
        broken = state.values >= INFEASIBLE
        penalised = broken & jnp.isfinite(state.values)
        objective = jnp.where(penalised, state.unpenalised, state.values)
        violation = jnp.where(broken, state.values, 0)
        # `lax.cond` even on a GPU, where a branch waits for the host: the sweeps cost far more than that.
        return lax.cond(
            penalised.any(),
            lambda: stochastic_ranking(objective, violation, coins < self.objective_chance),
            lambda: jnp.argsort(state.values),
        )

    def _offspring(
        self, state: ESState, space: Space, order: Array, uniforms: Array, mutations: Array
    ) -> tuple[Array, Array]:
        """Return the next generation's points and step sizes. Equation numbers are those of Jostins."""
        child, n = jnp.arange(self._offspring_count), space.dimension
        usable = jnp.maximum(jnp.isfinite(state.values).sum(), 1)  # a failed member never breeds
        rank = child % jnp.minimum(self._parent_count, usable)
        x, steps = state.members[order[rank]], state.steps[order[rank]]
        normal = math.sqrt(2) * _inverse_erf(2 * mutations - 1)
        exponent = normal[:, :1] / math.sqrt(2 * n) + normal[:, 1:] / math.sqrt(2 * math.sqrt(n))
        largest = widest_move(space) / math.sqrt(n)  # as in Runarsson and Yao
        mutated_steps = jnp.minimum(steps * jnp.exp(self.learning_rate * exponent), largest)  # (10)
        mutants = _normal_within(space, x, mutated_steps, uniforms)  # (11)
        smoothed = steps + self.smoothing * (mutated_steps - steps)  # (12)
        # (9), with the sign of Runarsson and Yao; Jostins's leads away from the best.
        stepped = x + self.differential_factor * (x[0] - state.members[order[rank + 1]])
        differential = (child < jnp.minimum(self._parent_count, usable - 1))[:, None]
        inside = (space.lower <= stepped) & (stepped <= space.upper) & jnp.isfinite(stepped)
        return jnp.where(differential & inside, stepped, mutants), jnp.where(differential, steps, smoothed)

    def tell(self, state: ESState, space: Space, request: Request, reply: Reply) -> ESState:
        x, values = request.values.x, reply.values
        row, cutoff = jnp.argmin(values), jnp.sort(values)[self._parent_count - 1]
        all_failed = jnp.isinf(values[row])  # then the parents breed again, with halved step sizes
        better = (values[row] < state.best_value) | (state.reevaluates & ~all_failed)
        shrunk = jnp.where(jnp.isfinite(state.best_value), state.steps / 2, state.steps)
        unpenalised = values if reply.unpenalised is None else reply.unpenalised
        updated = state._replace(
            members=jnp.where(all_failed, state.members, x),
            values=jnp.where(all_failed, state.values, values),
            unpenalised=jnp.where(all_failed, state.unpenalised, unpenalised),
            steps=jnp.where(all_failed, shrunk, state.offspring_steps),
            best=jnp.where(better, x[row], state.best),
            best_value=jnp.where(better, values[row], state.best_value),
            best_cutoff=jnp.where(state.reevaluates, cutoff, jnp.minimum(cutoff, state.best_cutoff)),
            generation=state.generation + 1,
            stagnation=jnp.where(better | (cutoff < state.best_cutoff), 0, state.stagnation + 1),
        )
        # Where the search would end on loose values, it goes on with tight ones.
        ending = self._ending(updated, space, cutoff)
        tightens = state.loose & (ending != Ending.RUNNING) & (ending != Ending.FAILED)
        ending = jnp.where(tightens, state.ending, ending)
        updated = updated._replace(loose=state.loose & ~tightens, reevaluates=tightens, ending=ending)
        return tree_where(state.ending == Ending.RUNNING, updated, state)

    def _ending(self, state: ESState, space: Space, cutoff: Array) -> Array:
        """Return whether and why the search is over. Jostins runs a fixed number of generations instead."""
        tolerance = jnp.where(state.loose, max(self.tolerance, _LOOSE_TOLERANCE), self.tolerance)
        spread = jnp.ptp(space.snap(state.members), axis=0)
        collapsed = (spread <= tolerance * space.resolution(state.members[0])).all()
        is_level = cutoff == state.best_value
        return population_ending(self.outcome(state), state.stagnation, _PATIENCE, collapsed, is_level)

    def outcome(self, state: ESState) -> Outcome:
        return Outcome(state.begin, state.best, state.best_value, state.generation, state.ending)


def _normal_within(space: Space, centre: Array, deviation: Array, uniforms: Array) -> Array:
    """Draw from a normal distribution truncated to the bounds, by inverting it at `uniforms`."""
    scale = jnp.maximum(math.sqrt(2) * deviation, 1e-300)
    low, high = (lax.erf((bound - centre) / scale) for bound in (space.lower, space.upper))
    return space.clip(centre + scale * _inverse_erf(low + uniforms * (high - low)))


def _inverse_erf(level: Array) -> Array:
    return lax.erf_inv(jnp.clip(level, -_JUST_BELOW_ONE, _JUST_BELOW_ONE))


def stochastic_ranking(objective: Array, violation: Array, by_objective: Array) -> Array:
    """Return the order of the rows after a stochastic bubble sort with as many sweeps as there are rows.

    Neighbours are compared by `objective` if neither has a `violation`, or if the coin for that sweep and
    place says so; otherwise by violation. `by_objective` [count, count] holds the coins: sweep k takes row (k
    + place // 2) % count.

    A sweep needs only the two places ahead of it from the sweep before. So all sweeps run at once, two places
    apart, and make the same comparisons as the plain loops in 3 * count vector steps.
    """
    count = len(objective)
    place = jnp.arange(count)

    def exchange(rows: Array, step: Array, parity: int) -> Array:
        """Compare and swap at the even or the odd places. `rows` holds objective, violation and index."""
        below, above = jnp.roll(rows, -1, axis=1), jnp.roll(rows, 1, axis=1)
        sweep = step - place // 2
        is_compared = (place % 2 == parity) & (sweep >= 0) & (sweep < count) & (place < count - 1)
        uses_objective = by_objective[step % count] | ((rows[1] == 0) & (below[1] == 0))
        sinks = is_compared & jnp.where(uses_objective, rows[0] > below[0], rows[1] > below[1])
        return jnp.where(sinks, below, jnp.where(jnp.roll(sinks, 1), above, rows))

    def exchange_even_and_odd(step: Array, rows: Array) -> Array:
        return exchange(exchange(rows, step, 0), step, 1)

    rows = jnp.stack([objective, violation, place.astype(objective.dtype)])
    return lax.fori_loop(0, count + count // 2, exchange_even_and_odd, rows)[2].astype(int)
