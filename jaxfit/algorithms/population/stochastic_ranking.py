"""Stochastic ranking (Runarsson and Yao 2000), after Jostins (2008, section 3.1.2)."""

import jax.numpy as jnp
from jax import Array, lax


def stochastic_ranking(objective: Array, violation: Array, by_objective: Array) -> Array:
    """The order that as many sweeps of a bubble sort leave as there are rows.

    Neighbours are compared by `objective` if neither has a `violation`, or if the coin for that sweep and
    place says so; otherwise by violation. `by_objective` [count, count] holds the coins: sweep k takes row
    (k + place // 2) % count.

    A sweep needs only the two places ahead of it from the sweep before. So all sweeps run at once, two
    places apart, and make the very comparisons of the plain loops in 3 * count vector steps.
    """
    count = len(objective)
    place = jnp.arange(count)

    def exchange(rows: Array, turn: Array, parity: int) -> Array:
        below, above = jnp.roll(rows, -1, axis=1), jnp.roll(rows, 1, axis=1)
        sweep = turn - place // 2
        due = (place % 2 == parity) & (sweep >= 0) & (sweep < count) & (place < count - 1)
        plain = by_objective[turn % count] | ((rows[1] == 0) & (below[1] == 0))
        sinks = due & jnp.where(plain, rows[0] > below[0], rows[1] > below[1])
        return jnp.where(sinks, below, jnp.where(jnp.roll(sinks, 1), above, rows))

    def both(turn: Array, rows: Array) -> Array:
        return exchange(exchange(rows, turn, 0), turn, 1)

    rows = jnp.stack([objective, violation, place.astype(objective.dtype)])
    return lax.fori_loop(0, count + count // 2, both, rows)[2].astype(int)
