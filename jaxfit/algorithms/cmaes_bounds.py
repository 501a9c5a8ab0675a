"""Bounds for CMA-ES: it samples an unbounded space, which a smooth map bends into the bounds.

The map is the identity but for a margin at each bound, where it is a parabola whose vertex touches the
bound. Beyond the vertex it repeats as a mirror image. No stretch of it is flat, so nothing piles up, and
an optimum on a bound looks like any other smooth minimum.
"""

import jax.numpy as jnp
from jax import Array

from jaxfit.core.space import Space

_MARGIN = 0.02  # of `Space.size`; a wider one curves straight valleys, which slows the search


def bend(point: Array, space: Space) -> Array:
    """The point within the bounds that an unbounded `point` stands for."""
    margin, mirrors = _MARGIN * space.size, _mirrors(space)
    point = mirrors.reflect(point)
    low, high = point - mirrors.lower, mirrors.upper - point
    depth = jnp.minimum(low, high)
    rise = depth * (depth / (4 * margin))
    bent = jnp.where(low < high, space.lower + rise, space.upper - rise)
    return space.clip(jnp.where(depth < 2 * margin, bent, point))


def unbend(x: Array, space: Space) -> Array:
    """The point between the mirrors that `bend` takes to `x`."""
    margin, mirrors = _MARGIN * space.size, _mirrors(space)
    low, high = x - space.lower, space.upper - x
    rise = jnp.minimum(low, high)
    depth = 2 * margin * jnp.sqrt(rise / margin)
    return jnp.where(rise < margin, jnp.where(low < high, mirrors.lower + depth, mirrors.upper - depth), x)


def fold(point: Array, space: Space) -> tuple[Array, Array]:
    """The image of `point` between the mirrors, and for each axis whether that image is reversed."""
    mirrors = _mirrors(space)
    width = mirrors.upper - mirrors.lower
    excess = jnp.maximum(mirrors.lower - point, point - mirrors.upper)
    return mirrors.reflect(point), (excess > 0) & (jnp.mod(excess, 2 * width) < width)


def _mirrors(space: Space) -> Space:
    margin = _MARGIN * space.size
    return space._replace(lower=space.lower - margin, upper=space.upper + margin)
