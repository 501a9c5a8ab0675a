"""Active CMA-ES (Hansen 2016) with IPOP restarts (Auger and Hansen 2005), after Holck (2018).

A search is a series of runs. When a stop rule ends one, the next begins at a random point with twice the
population. A batch always has the size of the first population, so after a restart a generation takes several
batches.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.algorithms.arrays import (
    FALSE,
    INFINITY,
    ZERO,
    first_ending,
    round_up,
    tree_where,
    with_best_of,
)
from jaxfit.algorithms.base import (
    INFEASIBLE,
    Abilities,
    Algorithm,
    Batch,
    Ending,
    Outcome,
    ProblemTraits,
    Reply,
    Request,
    Sampling,
)
from jaxfit.algorithms.cmaes import noise as cmaes_noise
from jaxfit.algorithms.cmaes import stop_rules
from jaxfit.algorithms.cmaes.bounds import Boundary, keep_integers_moving
from jaxfit.algorithms.cmaes.noise import NoiseState
from jaxfit.algorithms.cmaes.stop_rules import RunProgress
from jaxfit.algorithms.cmaes.update import CMARates, CMARun, Selection, adapt, default_rates, select
from jaxfit.algorithms.settings import Count, Flag, Positive, at_most, one_of, whole_number
from jaxfit.core import draws
from jaxfit.core.branching import branch
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

_MAX_CORNERS = 1024  # unless the user asks for more
_MAX_FAILED_DRAWS = 50  # generations that may fail before any point has a value


class CMAESState(NamedTuple):
    key: Array  # its random stream 3k gives samples, 3k + 1 a new mean, and 3k + 2 the objective's noise
    run: CMARun
    progress: RunProgress
    history: Array | None  # the run's best value in each of its last generations, if a rule reads that
    noise: NoiseState | None  # only for a noisy objective
    # [batch, row, parameter]: this generation's standard normal draws, with room for the largest population.
    normals: Array
    values: Array  # [batch, row]
    outcome: Outcome  # with the lowest value seen
    batches: Annotated[Any, StoredAs("turn")] = np.int64(1)  # counts all batches, from 1, to seed the draws
    batch: Array = ZERO  # the number of the next batch within this generation
    restarts: Array = ZERO
    failures: Array = ZERO  # generations that failed before any point had a value
    # Whether it restarts until the budget is spent.
    uses_budget: Annotated[Array, StoredAs("patient")] = FALSE


@dataclass(frozen=True)
class CMAES(Algorithm):
    """Active CMA-ES: a normal distribution learns its mean, size and shape from ranked samples.

    The defaults are those of Hansen (2016), and for corners those of Holck (2018).

    Attributes:
        population: The samples in a generation of the first run; by default 4 + 3 ln(parameters),
            rounded up to fill a pool of workers. Each restart doubles it.
        sigma: The first standard deviation, as a share of each parameter's typical size. By default
            0.3, or 0.25 from corners.
        restarts: How many runs follow the first, each from a new random point. By default 7, but 2
            under noise and 0 from corners.
        largest_population: Restarts double the population only up to this.
        tolerance: A run has converged when its samples agree to this relative distance (tolx).
        value_tolerance: It has also converged when its recent values agree to within this (tolfun).
            That depends on the objective's scale, so it is off by default.
        active_covariance: Whether the distribution narrows in the directions of the worst samples.
        active_mean: Whether the mean also steps away from the worst samples, as in Holck's thesis.
        boundary: `bend` maps every sample into the bounds. With `penalty`, one outside them is not
            evaluated, and ranks last by its distance. `alternate` bends in the first run and every second.
        corners: Whether the searches begin at the points that have each parameter at 1/4 or 3/4 of
            its range: at all of them, up to 1024, or at `starts` of them.
        max_samples: Under noise, a point is averaged over more samples whenever the values cease to
            fall, up to this many.
    """

    population: Annotated[int, whole_number(4)] | None = None
    sigma: Positive | None = None
    restarts: Annotated[int, whole_number(0)] | None = None
    largest_population: Count = 8192
    tolerance: Positive = 1e-8
    value_tolerance: Positive | None = None
    active_covariance: Flag = True
    active_mean: Flag = False
    boundary: Annotated[str, one_of("boundary", ("alternate", "bend", "penalty"))] = "alternate"
    corners: Flag = False
    max_samples: Annotated[Count, at_most(10**6)] = 16
    _spends_budget: bool = False  # given a budget or a target, the restarts never run out
    _noisy: bool = False
    _integers: bool = False
    _workers: int = 0

    abilities = Abilities(integers=True, constraints=True, noise=True)
    tolerates_loose_values = True

    def suited_to(self, traits: ProblemTraits) -> Self:
        return replace(self, _noisy=traits.is_noisy, _integers=traits.has_integers, _workers=traits.workers)

    @property
    def uses_whole_budget(self) -> bool:
        return self._spends_budget

    @property
    def needs_multistart(self) -> bool:
        return self.corners

    @property
    def planned_restarts(self) -> int:
        if self.restarts is not None:
            return min(self.restarts, 2**31 - 1)
        if self.corners:
            return 0
        return 2 if self._noisy else 7

    def _populations(self, dimension: int) -> list[int]:
        """Return the population sizes that the runs can have. Under noise, the probe takes a worker too."""
        probes = 1 if self._noisy else 0
        rows = 4 + int(3 * math.log(dimension)) + probes  # Holck (3.1)
        first = self.population or round_up(rows, self._workers) - probes  # Holck (3.2)
        doublings = max(int(math.log2(self.largest_population / first)), 0)
        if not self._spends_budget:
            doublings = min(doublings, self.planned_restarts)
        return [first << doubling for doubling in range(doublings + 1)]

    def _boundary(self, restarts: Array) -> Boundary:
        if self.boundary == "alternate" and (self.planned_restarts or self._spends_budget):
            return Boundary(bends=jnp.asarray(restarts % 2 == 0))
        return Boundary(bends=self.boundary != "penalty")

    def default_starts(self, dimension: int) -> int:
        """Return the number of corners to search from."""
        return min(2**dimension, _MAX_CORNERS) if self.corners else 1

    def init(self, key: Array, space: Space) -> CMAESState:
        return self.init_numbered(key, space, 0)

    def init_numbered(self, key: Array, space: Space, number: Array | int) -> CMAESState:
        n, key = space.dimension, jnp.copy(jax.random.key_data(key))
        shares = corner_shares(number, n) if self.corners else draws.uniform(key, -1, n)
        begin = space.with_start(space.at_shares(shares))
        populations = self._populations(n)
        shape = (populations[-1] // populations[0], populations[0])
        keeps_history = self._noisy or self.value_tolerance is not None
        history_length = cmaes_noise.window_length(populations[0], n)
        return CMAESState(
            key=key,
            run=self._new_run(begin, ZERO, space),
            progress=RunProgress(),
            history=jnp.full(history_length, jnp.inf, float) if keeps_history else None,
            noise=NoiseState.first(begin) if self._noisy else None,
            normals=jnp.zeros((*shape, n)),
            values=jnp.full(shape, jnp.inf, float),
            outcome=Outcome.unevaluated(begin),
        )

    def with_budget(self, state: CMAESState, has_budget: Array) -> CMAESState:
        return state._replace(uses_budget=has_budget) if self._spends_budget else state

    @property
    def _first_sigma(self) -> float:
        return self.sigma or (0.25 if self.corners else 0.3)

    def _new_run(self, x: Array, restarts: Array, space: Space) -> CMARun:
        return CMARun.around(self._boundary(restarts).sample(x, space), self._first_sigma, space.size)

    def ask(self, state: CMAESState, space: Space) -> tuple[CMAESState, Request]:
        run, outcome, boundary = state.run, state.outcome, self._boundary(state.restarts)
        _, rows, n = state.normals.shape
        z = draws.normal(state.key, 3 * state.batches, rows, n)
        # The user's start is evaluated too, so that the result is never worse than it.
        evaluates_start = (outcome.iterations == 0) & ~jnp.isnan(space.start).all() & (not self._noisy)
        is_start = evaluates_start & (jnp.arange(rows) == 0)[:, None]
        z = jnp.where(is_start, 0, z)
        x = boundary.point(run.mean + run.sigma * run.scale * (z @ run.factor.T), space)  # (2.2), (2.3)
        x = jnp.where(is_start, outcome.begin, x)
        batch, sampling = Batch.tight(x, boundary.admits(x, space)), None
        if state.noise is not None:
            probe = space.clip(cmaes_noise.probe_point(state.noise, boundary.point(run.mean, space)))
            batch = Batch.joined(batch, Batch.tight(probe[None], state.batch == 0))
            draw = draws.uniform(state.key, 3 * outcome.iterations.astype(int) + 2)  # one for a generation
            sampling = Sampling(1 + (2.0**60 * draw).astype(int), state.noise.count)
        normals = lax.dynamic_update_index_in_dim(state.normals, z, state.batch, 0)
        request = Request(batch, sampling=sampling).only_if(outcome.running)
        return state._replace(batches=state.batches + 1, normals=normals), request

    def tell(self, state: CMAESState, space: Space, request: Request, reply: Reply) -> CMAESState:
        x = request.values.x
        outcome = with_best_of(state.outcome, x, reply.values)
        ranked = self._boundary(state.restarts).ranked(x, reply.values, space)[: state.values.shape[1]]
        values = lax.dynamic_update_index_in_dim(state.values, ranked, state.batch, 0)
        noise = state.noise
        if noise is not None:
            with_probe = cmaes_noise.observe_probe(noise, x[-1], reply.values[-1])  # it is the last row
            noise = tree_where(request.values.active[-1], with_probe, noise)
        doublings = jnp.minimum(state.restarts, len(self._populations(space.dimension)) - 1)
        running = outcome.running
        batch = (state.batch + running) % (1 << doublings)
        state = state._replace(values=values, outcome=outcome, noise=noise, batch=batch)

        def changing_fields(state: CMAESState) -> dict:
            """Return only the fields that a generation changes, as a `cond` copies all that it returns."""
            names = "run", "progress", "history", "noise", "restarts", "failures", "outcome"
            return {name: field for name, field in state._asdict().items() if name in names}

        changed = branch(
            running & (batch == 0),
            lambda: changing_fields(self._next_generation(state, space, doublings)),
            lambda: changing_fields(state),
        )
        return state._replace(**changed)

    def _next_generation(self, state: CMAESState, space: Space, doublings: Array) -> CMAESState:
        """Update the distribution from a complete generation, and restart or end if that is due."""
        n, active = space.dimension, (self.active_covariance, self.active_mean)
        table = np.array([default_rates(population, n, *active) for population in self._populations(n)])
        rates, outcome = CMARates(*jnp.asarray(table)[doublings]), state.outcome
        selection = select(state.normals, state.values, 1 << doublings, rates)
        state = state._replace(run=self._updated_run(state, selection, rates, space))
        state, run_ends = self._apply_stop_rules(state, selection, rates.population.astype(jnp.int32), space)
        has_no_value = jnp.isinf(outcome.value) & jnp.isinf(selection.worst)
        run_ends &= ~has_no_value

        random_point = space.at_shares(draws.uniform(state.key, 3 * state.batches + 1, n))
        random_run = self._new_run(random_point, state.restarts + run_ends, space)
        # A run that begins on a plateau looks for its edge all over the space.
        on_plateau = state.progress.all_equal & (selection.best <= jnp.maximum(outcome.value, INFEASIBLE))
        begins_anew = run_ends | has_no_value
        search_ends = run_ends & (state.restarts >= self.planned_restarts) & ~state.uses_budget
        failed = has_no_value & (state.failures + 1 >= _MAX_FAILED_DRAWS)
        ending = first_ending({Ending.CONVERGED: search_ends, Ending.FAILED: failed})
        return state._replace(
            run=tree_where(begins_anew | on_plateau, random_run, state.run),
            progress=tree_where(begins_anew, RunProgress(), state.progress),
            history=None if state.history is None else jnp.where(begins_anew, jnp.inf, state.history),
            noise=state.noise and cmaes_noise.after_run(state.noise, begins_anew),
            restarts=state.restarts + (run_ends & ~search_ends),
            failures=state.failures + has_no_value,
            outcome=outcome._replace(iterations=outcome.iterations + 1, ending=ending),
        )

    def _updated_run(self, state: CMAESState, selection: Selection, rates: CMARates, space: Space) -> CMARun:
        run, lowest, boundary = state.run, state.outcome, self._boundary(state.restarts)
        updated = boundary.confine(adapt(run, selection, rates), space)
        updated = keep_integers_moving(updated, space) if self._integers else updated
        # Where all points fail, or are equally infeasible, look closer around the best point.
        is_uninformative = (selection.best >= INFEASIBLE) & (selection.best == selection.worst)
        closer = run._replace(mean=boundary.sample(lowest.end, space), sigma=run.sigma / 2, age=updated.age)
        return tree_where(is_uninformative & (lowest.value < selection.best), closer, updated)

    def _apply_stop_rules(
        self, state: CMAESState, selection: Selection, population: Array, space: Space
    ) -> tuple[CMAESState, Array]:
        """Take in a generation's values, and say whether the run is over.

        Under noise, stagnation first raises the number of samples, and ends the run only at `max_samples`.
        """
        run, history, noise, n = state.run, state.history, state.noise, space.dimension
        progress, run_ends, stagnant = stop_rules.track(state.progress, selection, run.age, population, n)
        stagnant |= stop_rules.is_outclassed(selection, state.outcome.value)
        samples = run.mean + jnp.array([[0], [-1], [1]]) * run.deviation
        points = self._boundary(state.restarts).point(samples, space)
        run_ends |= stop_rules.has_collapsed(points, selection, progress, space, self.tolerance)
        run_ends |= stop_rules.is_degenerate(run, space) | stop_rules.is_creeping(run, self._first_sigma)
        if history is not None:
            history = jnp.append(history[1:], selection.best)
            if self.value_tolerance is not None:
                length = stop_rules.history_length(population, n)
                run_ends |= stop_rules.is_within_tolerance(
                    history, length, selection.worst, self.value_tolerance
                )
            if noise is not None:
                length = jnp.asarray(cmaes_noise.window_length(population, n))
                noise, stagnant = cmaes_noise.increase_samples(noise, history, length, self.max_samples)
                noise, widening = cmaes_noise.sigma_factor(noise, state.values, population)
                run = run._replace(sigma=widening * run.sigma)
        return state._replace(run=run, progress=progress, history=history, noise=noise), run_ends | stagnant

    def outcome(self, state: CMAESState) -> Outcome:
        return state.outcome if state.noise is None else cmaes_noise.recommended(state.noise, state.outcome)

    def with_values(self, state: CMAESState, values: Array) -> CMAESState:
        """The stop rules forget their records, which the values at another tolerance might never reach."""
        return state._replace(
            progress=state.progress._replace(record=INFINITY, old_record=INFINITY),
            history=None if state.history is None else jnp.full_like(state.history, jnp.inf),
            outcome=state.outcome._replace(value=values[0]),
        )

    def restart_count(self, state: CMAESState) -> Array:
        return state.restarts

    def with_migrants(
        self, state: CMAESState, space: Space, is_migrant: Array, x: Array, values: Array
    ) -> CMAESState:
        """Move the distribution's mean to a better migrant. The distribution keeps its size and shape."""
        mean = self._boundary(state.restarts).sample(x[0], space)
        moved = state.run._replace(mean=mean), state.outcome._replace(end=x[0], value=values[0])
        run, outcome = tree_where(is_migrant[0], moved, (state.run, state.outcome))
        return state._replace(run=run, outcome=outcome)


def corner_shares(number: Array | int, dimension: int) -> Array:
    """Return the corner with this `number` (Holck 2018, section 5.4.3): 1/4 or 3/4 for each parameter.

    Each coordinate is the parity of some bits of the number. So the first 2, 4, 8, ... corners form a
    fractional factorial design, each corner is followed by its opposite, and the first 2^n are all there are.
    """
    spare_bits = itertools.count(1 + (dimension - 1).bit_length())
    # The odd numbers alone span only the lowest bits; each that is a sum of others gets a bit of its own.
    masks = [2 * axis + 1 | (1 << next(spare_bits) if axis & (axis - 1) else 0) for axis in range(dimension)]
    bits = jnp.asarray(np.array([mask % 2**31 for mask in masks], np.int32)) & number
    return 0.25 + 0.5 * (lax.population_count(bits) % 2).astype(float)
