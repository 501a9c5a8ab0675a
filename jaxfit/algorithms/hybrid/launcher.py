"""Fills the empty slots of `auto`: where each search begins, and how many solver steps a point may take."""

from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import either
from jaxfit.algorithms.base import Outcome
from jaxfit.algorithms.hybrid.elites import Elites, halves, led_by, merged, no_elites
from jaxfit.algorithms.hybrid.epochs import Epoch
from jaxfit.algorithms.hybrid.start_points import draw_starts
from jaxfit.algorithms.local import step_limits
from jaxfit.algorithms.local.descent import Search
from jaxfit.algorithms.local.pool import Pool, next_numbers
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

_FRESH_AT_FIRST = 24  # searches of a fresh epoch
# One point in a hundred can take a thousand times the usual steps, and so nearly all of the time.
_STEPS_TO_SPARE, _FEWEST_FOR_TRIAL, _FEWEST_FOR_START = 4, 200, 1000


class Launcher(NamedTuple):
    elites: Elites  # of this epoch
    shelved: Elites  # of the earlier ones, during a fresh one
    # For each slot:
    sources: Array  # the number of its last search, which may have ended
    origins: Array
    steps: Array  # that its point takes
    step_budget: Annotated[Array, StoredAs("most_steps")]  # for its next batch


def idle_launcher(slots: int, dimension: int) -> Launcher:
    nobody, none = jnp.full(slots, -1, jnp.int32), jnp.zeros(slots)
    origins = jnp.full((slots, dimension), jnp.nan, float)
    return Launcher(no_elites(dimension), no_elites(dimension), nobody, origins, none, none)


def propose(
    launcher: Launcher, key: Array, pool: Pool, epoch: Epoch, first_value: Array, space: Space, is_wide: bool
) -> tuple[Launcher, Array]:
    """With the candidates [slot, candidate, parameter], of which the empty slots are to take theirs."""
    searches, empty, (slots, count, _) = pool.searches, pool.numbers < 0, pool.searches.trials.shape
    sources = jnp.where(launcher.sources >= epoch.first, launcher.sources, -1)
    values = jnp.where(sources >= 0, searches.outcome.value, jnp.inf)
    present = Elites(searches.outcome.end, values, searches.curvature, launcher.steps, sources)
    elites = merged(launcher.elites, present, first_value)
    numbers = next_numbers(pool)
    fresh_at_first = max(_FRESH_AT_FIRST, slots) if is_wide else _FRESH_AT_FIRST
    may_move = ~epoch.is_fresh | (numbers - epoch.first >= fresh_at_first)
    starts = draw_starts(key, slots, count, elites, may_move, space)
    known = jnp.isfinite(elites.value)
    usual = jnp.maximum(_STEPS_TO_SPARE * jnp.where(known, elites.steps, 0).max(), _FEWEST_FOR_START)
    usual *= jnp.where(known[0], 1, _STEPS_TO_SPARE ** jnp.minimum((pool.begun - epoch.first) / slots, 20))
    # One start in k gets k times as many, so that a costly optimum can still be found.
    # In a wide pool every batch would hold such a start, so `wide_limits` gives that luck to whole batches.
    step_budget = jnp.full(slots, usual) if is_wide else usual / (1 - starts.luck)
    new, old = (
        (numbers, starts.origins, step_budget),
        (launcher.sources, launcher.origins, launcher.step_budget),
    )
    sources, origins, step_budget = either(empty, new, old)
    return Launcher(
        elites, launcher.shelved, sources, origins, launcher.steps, step_budget
    ), starts.candidates


def wide_limits(launcher: Launcher, pool: Pool) -> tuple[Array, Array]:
    """The steps that each slot's points may take in a wide pool, and those for any other point.

    They always leave room for the best points so far, however costly those are.
    """
    own, elites = launcher.step_budget, launcher.elites
    of_elites = jnp.where(jnp.isfinite(elites.value), elites.steps, 0).max()
    usual = step_limits.usual_limit(pool, launcher.steps, of_elites)
    # Until some point has a value, the limits of the starts grow instead.
    usual = jnp.where(jnp.isinf(usual), jnp.where(jnp.isinf(own), _FEWEST_FOR_START, own).max(), usual)
    limits = step_limits.limits_of_slots(pool, launcher.steps, usual)
    limits = jnp.where(pool.searches.is_new, limits, jnp.minimum(own, limits))
    return jnp.where(jnp.isinf(own), jnp.inf, limits), usual  # see `exempting`


def exempting(launcher: Launcher, slots: Array) -> Launcher:
    """For slots that begin at a given point."""
    return launcher._replace(
        origins=jnp.where(slots[:, None], jnp.nan, launcher.origins),
        step_budget=jnp.where(slots, jnp.inf, launcher.step_budget),
    )


def with_steps(launcher: Launcher, searches: Search, values: Array, steps: Array) -> Launcher:
    """From the trials [slot, trial] of searches that have yet to move to the best of them."""
    moves = values.min(axis=1) < searches.outcome.value
    best = jnp.where(values == values.min(axis=1, keepdims=True), steps, 0).max(axis=1)
    return launcher._replace(
        steps=jnp.where(moves, best, launcher.steps),
        step_budget=jnp.where(moves, _STEPS_TO_SPARE * best + _FEWEST_FOR_TRIAL, launcher.step_budget),
    )


def from_origins(launcher: Launcher, searches: Search) -> Search:
    """A move counts as a search's first step, so the table shows which searches are not independent."""
    begin = jnp.where(jnp.isnan(launcher.origins), searches.outcome.begin, launcher.origins)
    return searches._replace(outcome=searches.outcome._replace(begin=begin))


def for_epoch(launcher: Launcher, epoch: Epoch, best: Outcome) -> Launcher:
    """Only an epoch that holds the best point of all is followed by a fresh one."""
    afresh = no_elites(launcher.origins.shape[1])
    elites = either(epoch.is_fresh, afresh, halves(launcher.shelved, launcher.elites))
    # A search that outlived its epoch may have found that point.
    turned = launcher._replace(elites=elites, shelved=launcher.elites)
    return with_migrant(turned, best.end, best.value, ~epoch.is_fresh)


def with_migrant(launcher: Launcher, x: Array, value: Array, follows: Array) -> Launcher:
    """Unless the search `follows` it now, it waits for the next epoch."""
    elites, shelved = (
        either(here & (value < own.value.min()), led_by(own, x, value), own)
        for own, here in ((launcher.elites, follows), (launcher.shelved, ~follows))
    )
    return launcher._replace(elites=elites, shelved=shelved)
