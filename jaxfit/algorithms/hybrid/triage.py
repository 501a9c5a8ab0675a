"""Which searches of `auto` go on: which are dropped, and which get the tight tolerance, and when."""

from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.base import Ending
from jaxfit.algorithms.local.descent import Search
from jaxfit.algorithms.local.pool import Pool
from jaxfit.core.stored_keys import StoredAs

# Iterations in which a search must be able to reach the best value, at its present pace. Many of the
# searches that win cross a plateau first.
_HORIZON = 100
_LOOSE_ERROR = 1e-3
_EXACT_SHARE = 0.02  # of the iterations: one costs ten times a loose one, and seldom gains anything


class Triage(NamedTuple):
    loose_record: Annotated[
        Array, StoredAs("rough_record")
    ]  # the best value with which a search has gone on to the tight tolerance
    credit: Array  # the exact iterations that may be taken now


def first_triage() -> Triage:
    return Triage(jnp.full((), jnp.inf, float), jnp.ones(()))


def worth_refining(triage: Triage, searches: Search, settled: Array) -> Array:
    """A search must beat the earlier ones roughly, or the refined ones by more than looseness explains."""
    refined = jnp.minimum(jnp.where(searches.exact, searches.outcome.value, jnp.inf).min(), settled)
    return jnp.fmax(triage.loose_record, refined - _LOOSE_ERROR * abs(refined))


def at_work(triage: Triage, pool: Pool, rationed: Array) -> Pool:
    """Without the exact searches that wait for credit before they take their slopes."""
    own = pool.searches
    # Credit comes from loose searches, and they need slots.
    rationed &= 2 * jnp.sum(own.exact & (pool.numbers >= 0)) <= len(pool.numbers)
    waits = own.exact & own.wants_derivatives & ((rationed & (triage.credit < 1)) | pool.wants_trials)
    return pool._replace(numbers=jnp.where(waits, -1, pool.numbers))


def noted(triage: Triage, before: Search, after: Search, took_derivatives: Array) -> Triage:
    promoted = jnp.where(after.exact & ~before.exact, after.outcome.value, jnp.inf).min()
    earned = jnp.where(took_derivatives, jnp.where(before.exact, -1, _EXACT_SHARE), 0).sum()
    return Triage(jnp.minimum(triage.loose_record, promoted), jnp.maximum(triage.credit + earned, 0))


def without_laggards(searches: Search, record: Array, exact_too: bool) -> Search:
    outcome, exact, running = searches.outcome, searches.exact, searches.running
    # A loose value may err downwards. So only a search that may yet be refined can displace an exact one.
    rivals = outcome.value + jnp.where(exact, 0, _LOOSE_ERROR * abs(outcome.value))
    record = jnp.where(exact, jnp.where(running, rivals, jnp.inf).min(), record)
    lags = running & (outcome.iterations >= 3) & (outcome.value - record > _HORIZON * searches.pace)
    ending = jnp.where(lags & (exact_too | ~exact), Ending.DROPPED, outcome.ending).astype(jnp.int32)
    return searches._replace(outcome=outcome._replace(ending=ending))
