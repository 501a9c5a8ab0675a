"""Active CMA-ES (Hansen 2016) with IPOP restarts (Auger and Hansen 2005).

Equation numbers are those of Holck (2018). A Cholesky factor of C stands in for its symmetric root: it
whitens the steps as well, and is cheap enough to renew in every generation.

A batch has the size of the first population. After a restart, a generation takes several batches.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.algorithms.cmaes_bounds import bend, fold, unbend
from jaxfit.algorithms.cmaes_stop import Progress, collapsed, degenerate, track
from jaxfit.algorithms.protocol import Abilities, Batch, Ending, Outcome, Reply, Request
from jaxfit.core.errors import as_count, as_positive
from jaxfit.core.space import Space

_DRAWS = 50  # generations that may fail before any point has a value
_BLOCK = 8  # batches that are ranked against at a time


class Run(NamedTuple):
    """The distribution mean + sigma * scale * N(0, covariance), which a restart replaces."""

    mean: Array
    sigma: Array
    scale: Array  # [parameter]: at first `Space.size`
    covariance: Array
    factor: Array
    sigma_path: Array
    covariance_path: Array
    age: Array
    progress: Progress

    @property
    def deviation(self) -> Array:
        return self.sigma * abs(self.scale) * jnp.sqrt(jnp.diag(self.covariance))


class CMAESState(NamedTuple):
    key: Array
    run: Run
    normals: Array  # [batch, row, parameter]: this generation's z, with room for the largest population
    values: Array  # [batch, row]
    batch: Array  # the next one of this generation
    restarts: Array
    outcome: Outcome


class Rates(NamedTuple):
    """The strategy's constants for one population size."""

    population: Array
    positive: Array  # these two turn the logarithm of a rank into a weight
    negative: Array
    weight_sum: Array
    mu_eff: Array
    c_sigma: Array
    d_sigma: Array
    c_c: Array
    c_1: Array
    c_mu: Array


class Selection(NamedTuple):
    """What the update needs of a ranked generation, in terms of z."""

    step: Array
    scatter: Array
    best: Array
    median: Array


@dataclass(frozen=True)
class CMAES:
    """A normal distribution that learns its mean, size and shape from the ranks of its samples.

    Attributes:
        population: Of the first run; by default 4 + 3 ln(parameters). Each restart doubles it.
        sigma: The first standard deviation, as a share of each parameter's typical size.
        restarts: How many runs follow the first, each from a new random point.
        largest_population: Restarts double the population only up to this.
        tolerance: A run has converged when its samples agree to this relative distance.
    """

    population: int | None = None
    sigma: float = 0.3
    restarts: int = 7
    largest_population: int = 8192
    tolerance: float = 1e-8

    abilities: ClassVar[Abilities] = Abilities(integers=True, constraints=True)

    def __post_init__(self) -> None:
        if self.population is not None:
            object.__setattr__(self, "population", as_count(self.population, "population", 4))
        object.__setattr__(self, "restarts", as_count(self.restarts, "restarts", 0))
        object.__setattr__(
            self, "largest_population", as_count(self.largest_population, "largest_population")
        )
        for name in ("sigma", "tolerance"):
            object.__setattr__(self, name, as_positive(getattr(self, name), name))

    def _populations(self, space: Space) -> list[int]:
        first = self.population or 4 + int(3 * math.log(space.dimension))
        doublings = min(self.restarts, max(int(math.log2(self.largest_population / first)), 0))
        return [first << doubling for doubling in range(doublings + 1)]

    def init(self, key: Array, space: Space) -> CMAESState:
        key, draw = jax.random.split(key)
        begin = space.with_start(space.at_shares(jax.random.uniform(draw, (space.dimension,))))
        populations = self._populations(space)
        shape = (populations[-1] // populations[0], populations[0])
        batch, restarts, generations = (jnp.zeros((), jnp.int32) for _ in range(3))
        running = jnp.full((), Ending.RUNNING, jnp.int32)
        return CMAESState(
            key=jax.random.key_data(key),
            run=self._new_run(begin, space),
            normals=jnp.zeros((*shape, space.dimension)),
            values=jnp.full(shape, jnp.inf, float),
            batch=batch,
            restarts=restarts,
            outcome=Outcome(begin, jnp.copy(begin), jnp.full((), jnp.inf, float), generations, running),
        )

    def _new_run(self, x: Array, space: Space) -> Run:
        return Run(
            mean=unbend(x, space),
            sigma=jnp.full((), self.sigma, float),
            scale=jnp.copy(space.size),
            covariance=jnp.eye(len(x)),
            factor=jnp.eye(len(x)),
            sigma_path=jnp.zeros(len(x)),
            covariance_path=jnp.zeros(len(x)),
            age=jnp.zeros((), jnp.int32),
            progress=Progress.none(),
        )

    def ask(self, state: CMAESState, space: Space) -> tuple[CMAESState, Request]:
        run, outcome = state.run, state.outcome
        key, draw = jax.random.split(jax.random.wrap_key_data(state.key))
        _, rows, n = state.normals.shape
        z = jax.random.normal(draw, (rows * n,)).reshape(rows, n)  # flat, it compiles faster
        # The user's start is evaluated too, so that the result is never worse than it.
        given = (outcome.iterations == 0) & ~jnp.isnan(space.start).all()
        is_start = given & (jnp.arange(rows) == 0)[:, None]
        z = jnp.where(is_start, 0, z)
        x = bend(run.mean + run.sigma * run.scale * (z @ run.factor.T), space)  # (2.2), (2.3)
        normals = lax.dynamic_update_index_in_dim(state.normals, z, state.batch, 0)
        batch = Batch.exact(jnp.where(is_start, outcome.begin, x), outcome.ending == Ending.RUNNING)
        return state._replace(key=jax.random.key_data(key), normals=normals), Request(batch)

    def tell(self, state: CMAESState, space: Space, request: Request, reply: Reply) -> CMAESState:
        outcome, row = state.outcome, jnp.argmin(reply.values)
        outcome = outcome._replace(
            end=jnp.where(reply.values[row] < outcome.value, request.values.x[row], outcome.end),
            value=jnp.minimum(reply.values[row], outcome.value),
        )
        values = lax.dynamic_update_index_in_dim(state.values, reply.values, state.batch, 0)
        state = state._replace(values=values, outcome=outcome)
        doublings = jnp.minimum(state.restarts, len(self._populations(space)) - 1)
        running = outcome.ending == Ending.RUNNING
        batch = (state.batch + running) % (1 << doublings)
        run, restarts, outcome = lax.cond(
            running & (batch == 0),
            lambda: self._next_generation(state, space, doublings),
            lambda: (state.run, state.restarts, state.outcome),
        )
        return state._replace(run=run, batch=batch, restarts=restarts, outcome=outcome)

    def _next_generation(
        self, state: CMAESState, space: Space, doublings: Array
    ) -> tuple[Run, Array, Outcome]:
        table = np.array([_rates(population, space.dimension) for population in self._populations(space)])
        rates, outcome = Rates(*jnp.asarray(table)[doublings]), state.outcome
        selection = _select(state.normals, state.values, 1 << doublings, rates)

        def retreat(run: Run) -> Run:
            # A generation that failed as a whole shows no direction: look closer around the best point.
            return run._replace(mean=unbend(outcome.end, space), sigma=run.sigma / 2, age=run.age + 1)

        def restart() -> Run:
            # A spent sample serves as the random number, which saves compiling a second generator.
            shares = (1 + lax.erf(state.normals[0, -1] / math.sqrt(2))) / 2
            return self._new_run(space.at_shares(shares), space)

        informed = jnp.isfinite(selection.best)
        run = lax.cond(
            informed, lambda run: _confine(_adapt(run, selection, rates), space), retreat, state.run
        )
        population = rates.population.astype(jnp.int32)
        progress, stuck = track(
            run.progress, selection.best, selection.median, run.age, population, space.dimension
        )
        found = jnp.isfinite(outcome.value)
        over = found & (
            stuck
            | collapsed(run.mean, run.deviation, space, self.tolerance)
            | degenerate(run.covariance, run.factor, run.deviation, space)
        )
        run = lax.cond(over | ~found, restart, lambda: run._replace(progress=progress))

        generations = outcome.iterations + 1
        done = over & (state.restarts >= self.restarts)
        failed = ~found & (generations >= _DRAWS)
        ending = jnp.where(done, Ending.CONVERGED, jnp.where(failed, Ending.FAILED, Ending.RUNNING))
        outcome = outcome._replace(iterations=generations, ending=ending.astype(jnp.int32))
        return run, state.restarts + (over & ~done), outcome

    def outcome(self, state: CMAESState) -> Outcome:
        return state.outcome


def _rates(population: int, n: int) -> tuple[float, ...]:
    """Hansen's default constants, in the order of `Rates`."""
    preference = math.log((population + 1) / 2) - np.log(np.arange(population) + 1)
    good, bad = preference[: population // 2], preference[population // 2 :]
    mu_eff, mu_eff_bad = (part.sum() ** 2 / (part**2).sum() for part in (good, bad))
    c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
    d_sigma = 1 + c_sigma + 2 * max(0, math.sqrt((mu_eff - 1) / (n + 1)) - 1)
    c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
    c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
    c_mu = min(1 - c_1, 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))
    # The negative weights' total; the last limit keeps the covariance positive definite.
    against = min(1 + c_1 / c_mu, 1 + 2 * mu_eff_bad / (mu_eff + 2), (1 - c_1 - c_mu) / (n * c_mu))
    weights = 1 / good.sum(), -against / bad.sum(), 1 - against
    return population, *weights, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu


def _select(normals: Array, values: Array, batches: Array, rates: Rates) -> Selection:
    """Rank and weigh the first `batches` batches. The work grows with those, not with the padding."""
    room, rows, n = normals.shape
    blocks = values.reshape(-1, min(room, _BLOCK) * rows)
    width, population = blocks.shape[1], batches * rows

    def add(batch: Array, total: Selection) -> Selection:
        z, own = normals[batch], values[batch]
        places = batch * rows + jnp.arange(rows, dtype=jnp.int32)

        def count_better(block: Array, rank: Array) -> Array:
            others = blocks[block][:, None]
            other_places = block * width + jnp.arange(width, dtype=jnp.int32)[:, None]
            better = (others < own) | ((others == own) & (other_places < places))
            return rank + (better & (other_places < population)).sum(0, dtype=jnp.int32)

        rank = lax.fori_loop(jnp.int32(0), (population - 1) // width + 1, count_better, 0 * places)
        preference = jnp.log((rates.population + 1) / (2 * (rank + 1)))
        # A failed point attracts nothing, even where so many fail that it ranks in the better half.
        positive = rates.positive * jnp.maximum(preference, 0) * jnp.isfinite(own)
        negative = rates.negative * jnp.minimum(preference, 0) * n / ((z**2).sum(1) + 1e-30)  # (2.13)
        return Selection(
            step=total.step + positive @ z,  # (2.4)
            scatter=total.scatter + ((positive + negative) * z.T) @ z,
            best=jnp.minimum(total.best, own.min()),
            median=jnp.minimum(total.median, jnp.where(rank == population // 2, own, jnp.inf).min()),
        )

    nothing = jnp.full((), jnp.inf, float)
    return lax.fori_loop(
        jnp.int32(0), batches, add, Selection(jnp.zeros(n), jnp.zeros((n, n)), nothing, nothing)
    )


def _adapt(run: Run, selection: Selection, rates: Rates) -> Run:
    n, age = len(run.mean), run.age + 1
    c_sigma, c_c, c_1, c_mu = rates.c_sigma, rates.c_c, rates.c_1, rates.c_mu
    y = run.factor @ selection.step

    def cumulate(path: Array, rate: Array, step: Array) -> Array:
        return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * rates.mu_eff) * step

    sigma_path = cumulate(run.sigma_path, c_sigma, selection.step)  # (2.6)
    length = jnp.linalg.norm(sigma_path) / (math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2)))
    steady = length < (1.4 + 2 / (n + 1)) * jnp.sqrt(1 - (1 - c_sigma) ** (2.0 * age))  # (2.8)
    path = cumulate(run.covariance_path, c_c, steady * y)  # (2.7)
    kept = 1 - c_1 * (1 - ~steady * c_c * (2 - c_c)) - c_mu * rates.weight_sum  # (2.10)
    scatter = run.factor @ selection.scatter @ run.factor.T
    covariance = kept * run.covariance + c_1 * jnp.outer(path, path) + c_mu * scatter  # (2.9)
    return run._replace(
        mean=run.mean + run.sigma * run.scale * y,  # (2.5)
        sigma=run.sigma * jnp.exp(c_sigma / rates.d_sigma * (length - 1)),  # (2.11)
        covariance=covariance,
        factor=jnp.linalg.cholesky(covariance),
        sigma_path=sigma_path,
        covariance_path=path,
        age=age,
    )


def _confine(run: Run, space: Space) -> Run:
    """Keep the distribution on one image of the bounded space."""
    # A far image has fewer digits to spare, and a distribution that covers several sees only noise.
    mean, reversed_ = fold(run.mean, space)
    shrink = jnp.minimum(1, (space.upper - space.lower) / (3 * run.deviation))
    return run._replace(mean=mean, scale=jnp.where(reversed_, -shrink, shrink) * run.scale)
