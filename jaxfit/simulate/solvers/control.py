"""Step-size control: the PI rule of Hairer and Wanner, Solving ODEs II, section IV.2."""

import jax.numpy as jnp
from jax import Array

SAFETY, MIN_FACTOR, MAX_FACTOR = 0.9, 0.1, 8.0
ATOL_SHARE = 1e-2  # by default, atol is this share of rtol times a state's size
# An interpolated output's error is not carried on to later steps, so it may be this much larger.
DENSE_SLACK = 3.0
# The gains of the present and the last error. For explicit methods they are Gustafsson's: against the plain
# rule (1, 0), the worst error in a population is ten times smaller. Implicit ones need less damping.
_GAINS = {False: (0.7, 0.4), True: (0.85, 0.2)}


def larger(a: Array, b: Array) -> Array:
    """One instruction, where `maximum` takes several to pass a NaN on."""
    return jnp.where(a > b, a, b)


def smaller(a: Array, b: Array | float) -> Array:
    return jnp.where(a < b, a, b)


def log_error(squared: Array) -> Array:
    return 0.5 * jnp.log(jnp.maximum(squared, 1e-20))


def step_factor(error: Array, last_error: Array, order: float, implicit: bool) -> Array:
    """From the logarithms of this step's error and of the last accepted one's."""
    present, past = _GAINS[implicit]
    factor = SAFETY * jnp.exp(jnp.where(error > 0, -error, past * last_error - present * error) / order)
    return jnp.where(factor > MIN_FACTOR, jnp.minimum(factor, MAX_FACTOR), MIN_FACTOR)
