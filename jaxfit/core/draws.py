"""Random numbers for the algorithms' inner loops, from SplitMix64 (Steele, Lea and Flood 2014).

On a CPU, JAX's own generator is a loop of its own, which costs more than the rest of a cheap generation.
This one hashes a counter with a few multiplications, and fuses with whatever uses the numbers.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)


def _mix(bits: Array) -> Array:
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def uniform(key: Array, stream: Any, *shape: int) -> Array:
    """Draw uniform numbers, strictly between 0 and 1.

    Args:
        key: The data of a JAX key, which is two words of 32 bits.
        stream: An integer, such as the number of the generation. Each gives other numbers for the same key.
        *shape: The shape of the result.
    """
    halves = key.astype(jnp.uint64)
    origin = _mix((halves[0] << 32 | halves[1]) + _GOLDEN_GAMMA * jnp.asarray(stream).astype(jnp.uint64))
    origin |= origin == 0  # the seed 0 gives 0, which mixing would leave as it is
    bits = _mix(origin + _GOLDEN_GAMMA * jnp.arange(math.prod(shape), dtype=jnp.uint64).reshape(shape))
    # Random bits in the mantissa of 1.0 give a number between 1 and 2.
    from_one_to_two = lax.bitcast_convert_type(bits >> 12 | np.uint64(0x3FF << 52), jnp.float64)
    # Without the barrier, XLA would compute the numbers anew for each use.
    return lax.optimization_barrier(from_one_to_two - (1 - 2.0**-53))


def normal(key: Array, stream: Any, *shape: int) -> Array:
    """Draw standard normal numbers. The arguments are those of `uniform`."""
    return math.sqrt(2) * lax.erf_inv(2 * uniform(key, stream, *shape) - 1)
