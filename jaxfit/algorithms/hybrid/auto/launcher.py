"""Fills the empty slots of `auto`: where each search begins, and how many solver steps a point may take."""

from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import tree_where
from jaxfit.algorithms.base import Outcome
from jaxfit.algorithms.hybrid.auto.epochs import Epoch
from jaxfit.algorithms.hybrid.start_points import (
    Elites,
    better_halves,
    draw_starts,
    merge_elites,
    no_elites,
    with_new_best,
)
from jaxfit.algorithms.local.descent import DescentState
from jaxfit.algorithms.local.pool import SearchPool, next_numbers, step_limits_of_slots, usual_step_limit
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

_FRESH_AT_FIRST = 24  # searches of a fresh epoch that begin at random, before any moves from its elites
# One point in a hundred can take a thousand times the usual steps, and so nearly all of the time.
_STEP_FACTOR, _EXTRA_TRIAL_STEPS, _MIN_START_STEPS = 4, 200, 1000


class Launcher(NamedTuple):
    elites: Elites  # of this epoch
    earlier_elites: Annotated[Elites, StoredAs("shelved")]  # kept aside during a fresh epoch
    sources: Array  # [slot]: the number of its last search, which may have ended
    origins: Array  # [slot, parameter]: the elite from which that search moved away, or NaN
    steps: Array  # [slot]: the solver steps at its point
    step_budget: Annotated[Array, StoredAs("most_steps")]  # [slot]: their limit in its next batch


def idle_launcher(slots: int, dimension: int) -> Launcher:
    no_sources, zeros = jnp.full(slots, -1, jnp.int32), jnp.zeros(slots)
    origins = jnp.full((slots, dimension), jnp.nan, float)
    return Launcher(no_elites(dimension), no_elites(dimension), no_sources, origins, zeros, zeros)


def propose(
    launcher: Launcher,
    key: Array,
    pool: SearchPool,
    epoch: Epoch,
    first_value: Array,
    space: Space,
    is_wide: bool,
) -> tuple[Launcher, Array]:
    """Update the elites, and draw candidates [slot, candidate, parameter] for new searches.

    Only the empty slots use theirs.
    """
    searches, empty, (slots, count, _) = pool.searches, pool.numbers < 0, pool.searches.trials.shape
    sources = jnp.where(launcher.sources >= epoch.first, launcher.sources, -1)
    values = jnp.where(sources >= 0, searches.outcome.value, jnp.inf)
    current = Elites(searches.outcome.end, values, searches.curvature, launcher.steps, sources)
    elites = merge_elites(launcher.elites, current, first_value)
    numbers = next_numbers(pool)
    fresh_at_first = max(_FRESH_AT_FIRST, slots) if is_wide else _FRESH_AT_FIRST
    may_move = ~epoch.is_fresh | (numbers - epoch.first >= fresh_at_first)
    starts = draw_starts(key, slots, count, elites, may_move, space)
    known = jnp.isfinite(elites.value)
    usual = jnp.maximum(_STEP_FACTOR * jnp.where(known, elites.steps, 0).max(), _MIN_START_STEPS)
    usual *= jnp.where(known[0], 1, _STEP_FACTOR ** jnp.minimum((pool.begun - epoch.first) / slots, 20))
    # One start in k gets k times as many, so that a costly optimum can still be found.
    # In a wide pool each batch would hold one, so `wide_step_limits` does this for whole batches.
    step_budget = jnp.full(slots, usual) if is_wide else usual / (1 - starts.spare_draw)
    new = numbers, starts.origins, step_budget
    old = launcher.sources, launcher.origins, launcher.step_budget
    sources, origins, step_budget = tree_where(empty, new, old)
    launcher = launcher._replace(elites=elites, sources=sources, origins=origins, step_budget=step_budget)
    return launcher, starts.candidates


def wide_step_limits(launcher: Launcher, pool: SearchPool) -> tuple[Array, Array]:
    """Return the solver steps that each slot's points may take in a wide pool, and those for other points.

    They always leave room for the best points so far, however costly those are.
    """
    budget, elites = launcher.step_budget, launcher.elites
    elite_steps = jnp.where(jnp.isfinite(elites.value), elites.steps, 0).max()
    usual = usual_step_limit(pool, launcher.steps, elite_steps)
    # Until some point has a value, the limits of the starts grow instead.
    usual = jnp.where(jnp.isinf(usual), jnp.where(jnp.isinf(budget), _MIN_START_STEPS, budget).max(), usual)
    limits = step_limits_of_slots(pool, launcher.steps, usual)
    limits = jnp.where(pool.searches.is_new, limits, jnp.minimum(budget, limits))
    return jnp.where(jnp.isinf(budget), jnp.inf, limits), usual  # see `exempt`


def exempt(launcher: Launcher, slots: Array) -> Launcher:
    """Mark the `slots` that begin at a given point: they have no origin, and no limit on steps."""
    origins = jnp.where(slots[:, None], jnp.nan, launcher.origins)
    return launcher._replace(origins=origins, step_budget=jnp.where(slots, jnp.inf, launcher.step_budget))


def with_steps(launcher: Launcher, searches: DescentState, values: Array, steps: Array) -> Launcher:
    """Note the solver steps of the best of each search's trials [slot, trial], if it will move there."""
    moves = values.min(axis=1) < searches.outcome.value
    best = jnp.where(values == values.min(axis=1, keepdims=True), steps, 0).max(axis=1)
    step_budget = jnp.where(moves, _STEP_FACTOR * best + _EXTRA_TRIAL_STEPS, launcher.step_budget)
    return launcher._replace(steps=jnp.where(moves, best, launcher.steps), step_budget=step_budget)


def with_origins(launcher: Launcher, searches: DescentState) -> DescentState:
    """Make a search's origin its `begin`, so that the table shows which searches are not independent."""
    begin = jnp.where(jnp.isnan(launcher.origins), searches.outcome.begin, launcher.origins)
    return searches._replace(outcome=searches.outcome._replace(begin=begin))


def for_epoch(launcher: Launcher, epoch: Epoch, best: Outcome) -> Launcher:
    """Switch the elites for a new `epoch`: none if it is fresh, else the best of the earlier and the last."""
    empty = no_elites(launcher.origins.shape[1])
    elites = tree_where(epoch.is_fresh, empty, better_halves(launcher.earlier_elites, launcher.elites))
    # A search that outlived its epoch may have found that point.
    switched = launcher._replace(elites=elites, earlier_elites=launcher.elites)
    return with_migrant(switched, best.end, best.value, ~epoch.is_fresh)


def with_migrant(launcher: Launcher, x: Array, value: Array, follows: Array) -> Launcher:
    """Add a better point to this epoch's elites if the search `follows` it, and else to the earlier ones."""

    def add(elites: Elites, condition: Array) -> Elites:
        return tree_where(condition & (value < elites.value.min()), with_new_best(elites, x, value), elites)

    elites, earlier_elites = add(launcher.elites, follows), add(launcher.earlier_elites, ~follows)
    return launcher._replace(elites=elites, earlier_elites=earlier_elites)
