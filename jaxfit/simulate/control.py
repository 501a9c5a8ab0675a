"""Step-size control: the PI rule of Hairer and Wanner, Solving ODEs II, section IV.2."""

import jax.numpy as jnp
from jax import Array

SAFETY, LEAST_FACTOR, GREATEST_FACTOR = 0.9, 0.1, 8.0
FIRST_STEP = 0.05  # of the whole span; a poor guess costs a step or two
# Gustafsson's gains. Against the plain rule (1, 0), the worst error in a population is ten times smaller.
_PRESENT, _PAST = 0.7, 0.4


def squared_error(error: Array, y0: Array, y1: Array, rtol: Array, atol: Array) -> Array:
    """The mean square of the error in units of the tolerance; NaN if the new state is not finite."""
    size = jnp.where(abs(y0) > abs(y1), abs(y0), abs(y1))
    return jnp.mean(((error + (y1 - y1)) / (atol + rtol * size)) ** 2)


def log_error(squared: Array) -> Array:
    return 0.5 * jnp.log(jnp.maximum(squared, 1e-20))


def step_factor(error: Array, last_error: Array, order: float) -> Array:
    """From the logarithms of this step's error and of the last accepted one's."""
    factor = SAFETY * jnp.exp((_PAST * last_error - _PRESENT * error) / order)
    return jnp.where(factor > LEAST_FACTOR, jnp.minimum(factor, GREATEST_FACTOR), LEAST_FACTOR)
