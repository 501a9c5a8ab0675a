"""The (mu, lambda) evolution strategy of Runarsson and Yao (2005), after Jostins (2008, section 3.1.2)."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.arrays import either, flat_uniform, widest_move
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
from jaxfit.algorithms.population.stochastic_ranking import stochastic_ranking
from jaxfit.core.branching import branch
from jaxfit.core.errors import InputError, as_count, as_number, as_positive
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

_POPULATION = 125
_MOST_RANKED = 5000  # stochastic ranking tosses population**2 coins
_PATIENCE = 100  # generations without a record
_DRAWS = 20  # populations that may fail as a whole
_LOOSE_TOLERANCE = 1e-3
_INSIDE_ONE = 1 - 2**-53


class ESState(NamedTuple):
    key: Array
    members: Array  # [member, parameter]: the last generation, unranked
    values: Array  # [member]
    unpenalised: Array  # [member]: read only where a constraint is broken
    steps: Array  # [member, parameter]: the step sizes
    offspring_steps: Array  # from `ask` to `tell`
    begin: Array
    best: Array  # no parent survives, so the best point is kept apart
    best_value: Array
    lowest_cut: Array  # the record of the value that it takes to be a parent
    generation: Array
    quiet: Array  # generations since either record fell
    loose: Annotated[Array, StoredAs("rough")]
    rechecks: Array  # whether `best_value` is loose, while the next generation is not
    ending: Array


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

    population: int | None = None
    parents: int | None = None
    differential_factor: float = 0.85
    learning_rate: float = 1.0
    smoothing: float = 0.2
    objective_chance: float = 0.45
    tolerance: float = 1e-8
    _constrained: bool = False

    abilities = Abilities(integers=True, constraints=True)

    def __post_init__(self) -> None:
        for name, least in ("population", 2), ("parents", 1):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_count(getattr(self, name), name, least))
        if self._parents >= self._count:
            raise InputError(
                f"parents must be fewer than the population of {self._count}, not {self.parents}"
            )
        if self._constrained and self._count > _MOST_RANKED:
            raise InputError(
                f"with constraints, population must be at most {_MOST_RANKED}, not {self._count}"
            )
        object.__setattr__(self, "tolerance", as_positive(self.tolerance, "tolerance"))
        limits = {"differential_factor": 2, "learning_rate": 10, "smoothing": 1, "objective_chance": 1}
        for name, most in limits.items():
            object.__setattr__(self, name, number := as_number(getattr(self, name), name))
            if not 0 <= number <= most:
                raise InputError(f"{name} must be from 0 to {most}, not {number:g}")

    def suited_to(self, traits: ProblemTraits) -> "EvolutionStrategy":
        filled = _POPULATION + -_POPULATION % max(traits.workers, 1)
        return replace(self, population=self.population or filled, _constrained=traits.has_constraints)

    @property
    def _count(self) -> int:
        return self.population or _POPULATION

    @property
    def _parents(self) -> int:
        return self.parents or max(self._count // 5, 1)

    def init(self, key: Array, space: Space) -> ESState:
        key, draw = jax.random.split(key)
        members = space.sample(draw, self._count)
        begin = space.with_start(members[0])
        return ESState(
            key=jax.random.key_data(key),
            members=members.at[0].set(begin),
            values=jnp.full(self._count, jnp.inf, float),
            unpenalised=jnp.full(self._count, jnp.inf, float),
            steps=jnp.broadcast_to(space.size / math.sqrt(space.dimension), members.shape),
            offspring_steps=jnp.zeros_like(members),
            begin=begin,
            best=jnp.copy(begin),
            best_value=jnp.full((), jnp.inf, float),
            lowest_cut=jnp.full((), jnp.inf, float),
            generation=jnp.zeros((), jnp.int32),
            quiet=jnp.zeros((), jnp.int32),
            loose=jnp.ones((), bool),
            rechecks=jnp.zeros((), bool),
            ending=jnp.full((), Ending.RUNNING, jnp.int32),
        )

    def ask(self, state: ESState, space: Space) -> tuple[ESState, Request]:
        key = jax.random.fold_in(jax.random.wrap_key_data(state.key), state.generation)
        width = 2 * space.dimension + 1 + self._count * self._constrained
        draws = flat_uniform(key, self._count, width)
        shares, mutations, coins = jnp.split(draws, [space.dimension, 2 * space.dimension + 1], axis=1)

        def unbred() -> tuple[Array, Array]:
            return jnp.where(state.generation == 0, state.members, space.at_shares(shares)), state.steps

        def bred() -> tuple[Array, Array]:
            return self._offspring(state, space, self._ranking(state, coins), shares, mutations)

        x, steps = branch(jnp.isfinite(state.values).any(), bred, unbred)
        x = x.at[0].set(jnp.where(state.rechecks, state.best, x[0]))
        flags = (jnp.full(self._count, flag) for flag in (state.ending == Ending.RUNNING, state.loose))
        return state._replace(offspring_steps=steps), Request(Batch(x, *flags))

    def _ranking(self, state: ESState, coins: Array) -> Array:
        if not self._constrained:
            return jnp.argsort(state.values)
        broken = state.values >= INFEASIBLE
        penalised = broken & jnp.isfinite(state.values)
        objective = jnp.where(penalised, state.unpenalised, state.values)
        violation = jnp.where(broken, state.values, 0)
        # A true branch on a GPU too, as the sweeps cost far more than one wait.
        return lax.cond(
            penalised.any(),
            lambda: stochastic_ranking(objective, violation, coins < self.objective_chance),
            lambda: jnp.argsort(state.values),
        )

    def _offspring(
        self, state: ESState, space: Space, order: Array, shares: Array, mutations: Array
    ) -> tuple[Array, Array]:
        child, n = jnp.arange(self._count), space.dimension
        usable = jnp.maximum(jnp.isfinite(state.values).sum(), 1)  # a failed member never breeds
        rank = child % jnp.minimum(self._parents, usable)
        x, steps = state.members[order[rank]], state.steps[order[rank]]
        normal = math.sqrt(2) * _inverse_erf(2 * mutations - 1)
        exponent = normal[:, :1] / math.sqrt(2 * n) + normal[:, 1:] / math.sqrt(2 * math.sqrt(n))
        largest = widest_move(space) / math.sqrt(n)  # as in Runarsson and Yao
        tried = jnp.minimum(steps * jnp.exp(self.learning_rate * exponent), largest)  # (10)
        mutants = _normal_within(space, x, tried, shares)  # (11)
        smoothed = steps + self.smoothing * (tried - steps)  # (12)
        # (9), with the sign of Runarsson and Yao; the thesis's leads away from the best.
        stepped = x + self.differential_factor * (x[0] - state.members[order[rank + 1]])
        differential = (child < jnp.minimum(self._parents, usable - 1))[:, None]
        inside = (space.lower <= stepped) & (stepped <= space.upper) & jnp.isfinite(stepped)
        return jnp.where(differential & inside, stepped, mutants), jnp.where(differential, steps, smoothed)

    def tell(self, state: ESState, space: Space, request: Request, reply: Reply) -> ESState:
        x, values = request.values.x, reply.values
        row, cut = jnp.argmin(values), jnp.sort(values)[self._parents - 1]
        lost = jnp.isinf(values[row])  # then the parents breed again, closer to themselves
        better = (values[row] < state.best_value) | (state.rechecks & ~lost)
        shrunk = jnp.where(jnp.isfinite(state.best_value), state.steps / 2, state.steps)
        told = state._replace(
            members=jnp.where(lost, state.members, x),
            values=jnp.where(lost, state.values, values),
            unpenalised=jnp.where(
                lost, state.unpenalised, values if reply.unpenalised is None else reply.unpenalised
            ),
            steps=jnp.where(lost, shrunk, state.offspring_steps),
            best=jnp.where(better, x[row], state.best),
            best_value=jnp.where(better, values[row], state.best_value),
            lowest_cut=jnp.where(state.rechecks, cut, jnp.minimum(cut, state.lowest_cut)),
            generation=state.generation + 1,
            quiet=jnp.where(better | (cut < state.lowest_cut), 0, state.quiet + 1),
        )
        # Where the search would end on loose values, it goes on with exact ones.
        ending = self._ending(told, space, cut)
        sharpens = state.loose & (ending != Ending.RUNNING) & (ending != Ending.FAILED)
        told = told._replace(
            loose=state.loose & ~sharpens, rechecks=sharpens, ending=jnp.where(sharpens, state.ending, ending)
        )
        return either(state.ending == Ending.RUNNING, told, state)

    def _ending(self, state: ESState, space: Space, cut: Array) -> Array:
        """The thesis runs a fixed number of generations."""
        tolerance = jnp.where(state.loose, max(self.tolerance, _LOOSE_TOLERANCE), self.tolerance)
        spread = jnp.ptp(space.snap(state.members), axis=0)
        collapsed = (spread <= tolerance * space.resolution(state.members[0])).all()
        # Members stay apart for ever along a direction in which the objective cannot tell them apart.
        level = (state.quiet >= _PATIENCE) & (cut == state.best_value)
        stuck = state.quiet >= _PATIENCE + state.generation // 4
        ending = jnp.select([collapsed | level, stuck], [Ending.CONVERGED, Ending.STALLED], Ending.RUNNING)
        without_value = jnp.where(state.generation >= _DRAWS, Ending.FAILED, Ending.RUNNING)
        return jnp.where(jnp.isfinite(state.best_value), ending, without_value).astype(jnp.int32)

    def outcome(self, state: ESState) -> Outcome:
        return Outcome(state.begin, state.best, state.best_value, state.generation, state.ending)


def _normal_within(space: Space, centre: Array, deviation: Array, shares: Array) -> Array:
    """What retrying each normal draw until it lies within the bounds would give, from a single draw."""
    scale = jnp.maximum(math.sqrt(2) * deviation, 1e-300)
    low, high = (lax.erf((bound - centre) / scale) for bound in (space.lower, space.upper))
    return space.clip(centre + scale * _inverse_erf(low + shares * (high - low)))


def _inverse_erf(level: Array) -> Array:
    return lax.erf_inv(jnp.clip(level, -_INSIDE_ONE, _INSIDE_ONE))
