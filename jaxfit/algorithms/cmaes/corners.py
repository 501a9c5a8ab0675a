"""The corner points of Holck (2018, section 5.4.3), in an order whose every beginning is well spread.

Each coordinate is the parity of some bits of the corner's number. So the first 2, 4, 8, ... corners form a
fractional factorial design, each corner is followed by its opposite, and the first 2^n are all there are.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MOST_CORNERS = 1024  # unless the user asks for more


def corner_shares(number: Array | int, dimension: int) -> Array:
    """1/4 or 3/4 for each parameter."""
    spare_bits = itertools.count(1 + (dimension - 1).bit_length())
    # The odd numbers alone span only the lowest bits; each that is a sum of others gets a bit of its own.
    masks = [2 * axis + 1 | (1 << next(spare_bits) if axis & (axis - 1) else 0) for axis in range(dimension)]
    bits = jnp.asarray(np.array([mask % 2**31 for mask in masks], np.int32)) & number
    return 0.25 + 0.5 * (lax.population_count(bits) % 2).astype(float)
