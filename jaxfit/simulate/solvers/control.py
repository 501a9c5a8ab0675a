"""Step-size control: the PI rule of Hairer and Wanner, Solving ODEs II, section IV.2."""

import jax.numpy as jnp
from jax import Array

SAFETY, MIN_FACTOR, MAX_FACTOR = 0.9, 0.1, 8.0  # for the ratio of one step size to the last
ATOL_SHARE = 1e-2  # by default, atol is this fraction of rtol times a state's size
# An interpolated output's error is not carried on to later steps, so it may be this much larger.
DENSE_SLACK = 3.0
# The gains of the present and the last error. For explicit methods they are Gustafsson's: against the plain
# rule (1, 0), the worst error in a population is ten times smaller. Implicit ones need less damping.
_EXPLICIT_GAINS, _IMPLICIT_GAINS = (0.7, 0.4), (0.85, 0.2)


def larger(a: Array, b: Array) -> Array:
    """The maximum in one instruction. `jnp.maximum` takes several, as it passes every NaN on."""
    return jnp.where(a > b, a, b)


def smaller(a: Array, b: Array | float) -> Array:
    """The minimum in one instruction."""
    return jnp.where(a < b, a, b)


def log_error(squared: Array) -> Array:
    """The logarithm of an error, from its square."""
    return 0.5 * jnp.log(jnp.maximum(squared, 1e-20))


def step_factor(error: Array, last_error: Array, order: float, implicit: bool) -> Array:
    """The factor for the next step size, from the `log_error` of this step and of the last accepted one.

    After a rejected step the plain rule holds, and a NaN gives the least factor.
    """
    present, past = _IMPLICIT_GAINS if implicit else _EXPLICIT_GAINS
    factor = SAFETY * jnp.exp(jnp.where(error > 0, -error, past * last_error - present * error) / order)
    return jnp.where(factor > MIN_FACTOR, jnp.minimum(factor, MAX_FACTOR), MIN_FACTOR)
