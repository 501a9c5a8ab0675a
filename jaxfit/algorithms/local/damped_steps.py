"""Steps of Levenberg and Marquardt within bounds, and a curvature for costs that have no residuals."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve


def damped_steps(gradient: Array, curvature: Array, dampings: Array, below: Array, above: Array) -> Array:
    """For each damping, about the step from `below` to `above` that minimises the damped quadratic model."""
    identity = jnp.eye(len(gradient))

    def solve(damping: Array, pinned: Array, step: Array) -> Array:
        """The other coordinates, given that the `pinned` ones take `step`."""
        step = jnp.where(pinned, step, 0)
        matrix = jnp.where(pinned[:, None] | pinned, identity, curvature + damping * identity)
        pull = jnp.where(pinned, step, -gradient - jnp.sum(curvature * step, axis=1))
        return cho_solve((jax.lax.linalg.cholesky(matrix, symmetrize_input=False), True), pull)

    def step(damping: Array) -> Array:
        held = ((below >= 0) & (gradient > 0)) | ((above <= 0) & (gradient < 0))
        first = solve(damping, held, jnp.zeros_like(gradient))
        # Merely cut off at a bound, a step leaves the valley that it followed.
        cut = jnp.clip(first, below, above)
        return jnp.clip(solve(damping, held | (cut != first), cut), below, above)

    return jax.vmap(step)(dampings)


def secant_update(curvature: Array, step: Array, change: Array, first: Array) -> Array:
    """BFGS, with Powell's damping to keep it positive definite (Nocedal and Wright 2006, procedure 18.2)."""
    rise = step @ change
    curvature = jnp.where(first & (rise > 0), jnp.eye(len(step)) * rise / (step @ step), curvature)
    expected = curvature @ step
    bend = step @ expected
    share = jnp.where(rise >= 0.2 * bend, 1, 0.8 * bend / (bend - rise))
    blend = share * change + (1 - share) * expected
    updated = curvature - jnp.outer(expected, expected / bend) + jnp.outer(blend, blend / (step @ blend))
    return jnp.where(jnp.isfinite(updated).all(), updated, curvature)
