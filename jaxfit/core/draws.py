"""Random numbers for the methods' inner loops: SplitMix64 (Steele, Lea and Flood 2014), by position.

On a CPU, JAX's own generator is a loop of its own, which costs more than the rest of a cheap generation.
This one is a few multiplications, and fuses with whatever uses them.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_STRIDE = np.uint64(0x9E3779B97F4A7C15)


def _mixed(bits: Array) -> Array:
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def uniform(key: Array, turn: Any, *shape: int) -> Array:
    """Strictly between 0 and 1. `key` is a JAX key's data, and each integer `turn` gives other numbers."""
    halves = key.astype(jnp.uint64)
    origin = _mixed((halves[0] << 32 | halves[1]) + _STRIDE * jnp.asarray(turn).astype(jnp.uint64))
    origin |= origin == 0  # which mixing leaves as it is, and which the seed 0 gives
    bits = _mixed(origin + _STRIDE * jnp.arange(math.prod(shape), dtype=jnp.uint64).reshape(shape))
    from_one_to_two = lax.bitcast_convert_type(bits >> 12 | np.uint64(0x3FF << 52), jnp.float64)
    return lax.optimization_barrier(from_one_to_two - (1 - 2.0**-53))  # or each reader computes them anew


def normal(key: Array, turn: Any, *shape: int) -> Array:
    return math.sqrt(2) * lax.erf_inv(2 * uniform(key, turn, *shape) - 1)
