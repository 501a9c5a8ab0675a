"""How CMA-ES, which samples an unbounded space, keeps to bounds and to whole numbers."""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.base import penalty
from jaxfit.algorithms.cmaes.update import CMARun
from jaxfit.core.space import Space

_MARGIN = 0.02  # as a share of `Space.size`; a wider margin curves straight valleys, which slows the search
_INTEGER_MARGIN = 0.25  # so that the parabola stays within the cell of the outermost whole number
_OUTSIDE_FACTOR = 1e80  # ranks a sample outside the bounds behind one that breaks a constraint
_INTEGER_CHANGES = 0.3  # the fewest integers that a sample changes on average, if all parameters are integers


def bend(sample: Array, space: Space) -> Array:
    """Map a sample smoothly into the bounds.

    The map is the identity but for a margin at each bound, where it is a parabola whose vertex touches the
    bound. Beyond the vertex it repeats as a mirror image. No stretch of it is flat, so nothing piles up,
    and an optimum on a bound looks like any other smooth minimum.
    """
    margin, mirrors = _margin(space), _mirrors(space)
    sample = mirrors.reflect(sample)
    low, high = sample - mirrors.lower, mirrors.upper - sample
    depth = jnp.minimum(low, high)
    rise = depth * (depth / (4 * margin))
    mapped = jnp.where(low < high, space.lower + rise, space.upper - rise)
    return space.clip(jnp.where(depth < 2 * margin, mapped, sample))


def unbend(x: Array, space: Space) -> Array:
    """Return the sample between the mirrors that `bend` maps to `x`."""
    margin, mirrors = _margin(space), _mirrors(space)
    low, high = x - space.lower, space.upper - x
    rise = jnp.minimum(low, high)
    depth = 2 * margin * jnp.sqrt(rise / margin)
    in_margin = jnp.where(low < high, mirrors.lower + depth, mirrors.upper - depth)
    return jnp.where(rise < margin, in_margin, x)


class Boundary(NamedTuple):
    """How one run keeps to the bounds: it bends its samples into them, or penalises those outside.

    A penalised sample is not evaluated, and ranks by its distance (Holck 2018, section 2.6). By default, runs
    use the two in turn, as the mirrors of `bend` double the basins that touch a bound.
    """

    bends: Array | bool  # a Python bool if all runs do the same

    def _either(self, if_bending: Any, if_penalising: Any) -> Any:
        if isinstance(self.bends, bool):
            return if_bending if self.bends else if_penalising
        return jnp.where(self.bends, if_bending, if_penalising)

    def point(self, sample: Array, space: Space) -> Array:
        """Return the point that is evaluated for a sample."""
        return self._either(bend(sample, space), sample)

    def sample(self, x: Array, space: Space) -> Array:
        """Return a sample whose `point` is `x`."""
        return self._either(unbend(x, space), x)

    def admits(self, x: Array, space: Space) -> Array | bool:
        """Return which points are evaluated."""
        return self._either(True, (x == space.clip(x)).all(axis=-1))

    def ranked(self, x: Array, values: Array, space: Space) -> Array:
        """Return the values by which the points are ranked."""
        distance = (((x - space.clip(x)) / space.size) ** 2).sum(axis=-1)
        outside = _OUTSIDE_FACTOR * penalty(jnp.maximum(distance, 1e-300))
        return jnp.where(self.admits(x, space), values, outside)

    def confine(self, run: CMARun, space: Space) -> CMARun:
        """If the run bends its samples, fold its mean back between the mirrors, and limit its width.

        `bend` repeats the bounded space as mirror images without end. Far from the origin, samples would lose
        digits, and a distribution that covered several images would see only noise.
        """
        mirrors = _mirrors(space)
        width = mirrors.upper - mirrors.lower
        excess = jnp.maximum(mirrors.lower - run.mean, run.mean - mirrors.upper)
        # After an odd number of reflections, the axis points the other way.
        is_mirrored = (excess > 0) & (2 * jnp.floor(excess / (2 * width)) == jnp.floor(excess / width))
        shrink = jnp.minimum(1, (space.upper - space.lower) / (3 * run.deviation))
        scale = self._either(jnp.where(is_mirrored, -shrink, shrink) * run.scale, run.scale)
        return run._replace(mean=self._either(mirrors.reflect(run.mean), run.mean), scale=scale)


def keep_integers_moving(run: CMARun, space: Space) -> CMARun:
    """Keep the distribution wide along integers, or it would never leave one whole number's cell."""
    min_deviation = 0.5 / NormalDist().inv_cdf(1 - _INTEGER_CHANGES / (2 * space.dimension))
    # Beyond the outermost whole numbers, the mean would be too far from their neighbours.
    mean = jnp.clip(run.mean, space.lower + 0.5, space.upper - 0.5)
    widening = jnp.where(space.integer, jnp.maximum(1, min_deviation / run.deviation), 1)
    return run._replace(mean=jnp.where(space.integer, mean, run.mean), scale=widening * run.scale)


def _margin(space: Space) -> Array:
    return jnp.minimum(_MARGIN * space.size, jnp.where(space.integer, _INTEGER_MARGIN, jnp.inf))


def _mirrors(space: Space) -> Space:
    """Return the space whose bounds are the vertices of the parabolas."""
    return space._replace(lower=space.lower - _margin(space), upper=space.upper + _margin(space))
