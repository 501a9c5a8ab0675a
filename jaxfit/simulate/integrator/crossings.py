"""What the samples of watched expressions within one step tell about their rises through zero."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.lanes.program import Changes

SHARES = np.linspace(0, 1, 5)  # of the step
_SHORTER = 1e4  # as a squared error


def arm(slack: Array, armed: Array, values: Array) -> Array:
    """An expression can fire once it has been clearly below zero."""
    return (values < -slack) | (armed & (values < 0))


def highest(values: Array, counted: Array) -> Array:
    return jnp.max(jnp.where(counted, values, -jnp.inf))


def first_rise(samples: Sequence[Array], armed_at: Sequence[Array]) -> Changes:
    """Its bracket. `armed_at` holds before each sample, and after the last."""
    found: Changes = {
        "crossed": False,
        "armed": armed_at[-1],
        "low": 0.0,
        "high": 1.0,
        "below": 0.0,
        "above": 0.0,
    }
    for index in reversed(range(len(samples))):
        before, armed = max(index - 1, 0), armed_at[index]
        here: Changes = {
            "crossed": True,
            "armed": armed,
            "low": float(SHARES[before]),
            "high": float(SHARES[index]),
            "below": highest(samples[before], armed),
            "above": highest(samples[index], armed),
        }
        found = {name: jnp.where(here["above"] >= 0, here[name], value) for name, value in found.items()}
    return found


def unseen(samples: Array, slack: Array) -> Array:
    """Like a squared error: above 1 if an expression may cross zero and return between two samples."""
    sizes, curvatures = abs(samples), jnp.diff(samples, 2, axis=0)
    # It varies faster than the state.
    bend = abs(jnp.diff(curvatures, 2, axis=0)[0])
    wild = jnp.max(jnp.where(bend > 0, bend / sizes.max(axis=0), 0))
    # Or it turns close to zero: two samples lie nearer to it than their curvature can carry them.
    side, nearby = jnp.sign(samples[:-1]), jnp.concatenate([curvatures[:1], curvatures, curvatures[-1:]])
    inwards = jnp.maximum(side * nearby[:-1], side * nearby[1:])
    grazes = (side * samples[1:] > 0) & (sizes[:-1] > slack) & (inwards > sizes[:-1] + sizes[1:])
    return jnp.maximum((4 * wild) ** 2, _SHORTER * grazes.any())
