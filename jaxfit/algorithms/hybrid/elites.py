"""The best points of different value that local searches have reached, for later ones to begin from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.hybrid.epochs import is_clear_gain

_COUNT = 8


class Elites(NamedTuple):
    """Every array has the point first."""

    x: Array
    value: Array  # +inf in an empty row
    curvature: Array
    steps: Array  # of the solver
    source: Array  # the number of the search that found it, or -1


def no_elites(dimension: int) -> Elites:
    x, empty = jnp.zeros((_COUNT, dimension)), jnp.full(_COUNT, jnp.inf, float)
    flat = jnp.zeros((_COUNT, dimension, dimension))
    return Elites(x, empty, flat, jnp.zeros(_COUNT), jnp.full(_COUNT, -1, jnp.int32))


def merged(old: Elites, new: Elites, first_value: Array) -> Elites:
    """The best of both, in order. A search's new point replaces its old one."""
    outdated = ((old.source[:, None] == new.source) & (new.source >= 0)).any(axis=1)
    both = _joined(old._replace(value=jnp.where(outdated, jnp.inf, old.value)), new)
    values, rows = both.value, jnp.arange(len(both.value))

    def ahead(values: Array) -> Array:
        return (values < values[:, None]) | ((values == values[:, None]) & (rows < rows[:, None]))

    repeats = (ahead(values) & ~is_clear_gain(values[:, None], values, first_value)).any(axis=1)
    values = jnp.where(repeats, jnp.inf, values)
    order = jnp.argmax(ahead(values).sum(axis=1) == rows[:_COUNT, None], axis=1)
    return jax.tree.map(lambda column: column[order], both._replace(value=values))


def halves(one: Elites, other: Elites) -> Elites:
    """The better half of each, in no order."""
    return _joined(*jax.tree.map(lambda column: column[: _COUNT // 2], (one, other)))


def led_by(elites: Elites, x: Array, value: Array) -> Elites:
    """With a better point from elsewhere. The curvature of the best so far stands in for its own."""
    first = Elites(x[None], value[None], elites.curvature[:1], elites.steps[:1], jnp.full(1, -1, jnp.int32))
    return jax.tree.map(lambda column: column[:_COUNT], _joined(first, elites))


def _joined(first: Elites, second: Elites) -> Elites:
    return Elites(*map(jnp.concatenate, zip(first, second, strict=True)))
