"""A Jacobian, in as few directional derivatives as its pattern allows (Curtis, Powell and Reid 1974)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.lanes.linear import Pattern


def linearisation(rate: Callable[..., Array], pattern: Pattern) -> Callable[..., tuple[Array, Array, Array]]:
    """For `rate(t, y, *rest)`, the function that gives its value, the pattern's entries of d/dy, and d/dt."""
    colours = _colours(pattern)
    directions = np.arange(colours.max() + 1)[:, None] == colours

    def linearised(t: Array, y: Array, *rest: Any) -> tuple[Array, Array, Array]:
        def along(direction: Array) -> Array:
            return jax.jvp(lambda y: rate(t, y, *rest), (y,), (direction,))[1]

        value, df_dt = jax.jvp(lambda t: rate(t, y, *rest), (t,), (jnp.ones_like(t),))
        by_colour = jax.vmap(along)(jnp.asarray(directions, y.dtype))
        return value, by_colour[colours[pattern.columns], pattern.rows], df_dt

    return linearised


def _colours(pattern: Pattern) -> np.ndarray:
    """Colour the columns greedily, the fullest first, so that those of one colour have no row in common.

    One directional derivative then gives all columns of a colour.
    """
    colours = np.zeros(pattern.size, np.int32)
    taken = np.zeros((pattern.size, pattern.size), bool)  # [row, colour]
    for column in np.argsort(-np.bincount(pattern.columns, minlength=pattern.size), kind="stable"):
        rows = pattern.rows[pattern.columns == column]
        colours[column] = np.argmin(taken[rows].any(axis=0))
        taken[rows, colours[column]] = True
    return colours
