"""Lam's cooling schedule and its estimators (Lam and Delosme 1988), after Jostins (2008, section 3.1.3)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import either
from jaxfit.algorithms.base import INFEASIBLE

# Memories, in moves times the quality factor. At 1e-5 they are the thesis's weights of 0.995 and 0.99999.
_MEAN_MEMORY, _DEVIATION_MEMORY = 0.2, 100.0
_LEAST_DECAY = 0.75  # a line needs a few points
_FASTEST = 0.25  # the relative rise of s in one block; (13) has no limit where the energy hardly varies
_OUTLIER = 10.0  # on a plateau, 1/deviation is unbounded, and one block would spoil the fit for good


class Line(NamedTuple):
    """A least-squares line whose weights decay into the past. Its sums are centred, to keep their digits."""

    weight: Array
    x: Array
    y: Array
    xx: Array
    xy: Array

    @classmethod
    def empty(cls) -> "Line":
        return cls(*(jnp.zeros((), float) for _ in cls._fields))

    def with_point(self, x: Array, y: Array, decay: float, counts: Array | bool = True) -> "Line":
        weight, dx, dy = decay * self.weight + 1, x - self.x, y - self.y
        lever = dx * (1 - 1 / weight)
        sums = decay * self.xx + lever * dx, decay * self.xy + lever * dy
        line = Line(weight, self.x + dx / weight, self.y + dy / weight, *sums)
        return either(counts, line, self)

    def at(self, x: Array) -> Array:
        return self.y + jnp.where(self.xx > 0, self.xy * ((x - self.x) / self.xx), 0)


class Schedule(NamedTuple):
    """Lam fits 1/mean by a line in s, which needs positive energies and depends on their zero.

    As that zero recedes, the fit becomes a line through the mean itself, which is used here. Over the
    mean's short memory the two differ only in second order.
    """

    s: Array  # the inverse temperature
    zero: Array  # a recent energy, from which `mean` counts, so that an offset costs it no digits
    mean: Line
    sharpness: Line  # 1/deviation

    @classmethod
    def unknown(cls) -> "Schedule":
        return cls(jnp.zeros((), float), jnp.zeros((), float), Line.empty(), Line.empty())

    def observed(self, energies: Array, quality: float) -> "Schedule":
        """With the energies of one block of moves. Those of failed or infeasible states do not count."""
        valid, known = energies < INFEASIBLE, self.mean.weight > 0
        zero = jnp.where(valid.any(), energies.min(), self.zero)
        line = self.mean._replace(y=jnp.where(known, self.mean.y + (self.zero - zero), 0))
        mean = jnp.mean(energies - zero, where=valid)
        # A block is too short for a chain to forget its past, so its own mean would hide most of the spread.
        centre = jnp.where(known, line.at(self.s), mean)
        deviation = jnp.sqrt(jnp.mean((energies - zero - centre) ** 2, where=valid))
        sharpness = jnp.minimum(1 / deviation, _OUTLIER / self.deviation)
        sharpness = jnp.where(self.sharpness.weight > 0, sharpness, 1 / deviation)
        mean_decay, deviation_decay = (
            max(1 - energies.size * quality / memory, _LEAST_DECAY)
            for memory in (_MEAN_MEMORY, _DEVIATION_MEMORY)
        )
        return Schedule(
            self.s,
            zero,
            line.with_point(self.s, mean, mean_decay, valid.any()),
            self.sharpness.with_point(self.s, sharpness, deviation_decay, deviation > 0),
        )

    @property
    def deviation(self) -> Array:
        """Of the energy at the present temperature; +inf until it has varied."""
        fitted = self.sharpness.at(self.s)
        return 1 / jnp.where(fitted > 0, fitted, self.sharpness.y)

    def cooled(self, acceptance: Array, moves: int, quality: float) -> "Schedule":
        """Equation (13), for so many moves at once."""
        mobility = 4 * acceptance * ((1 - acceptance) / (2 - acceptance)) ** 2
        rise = moves * quality * mobility / jnp.maximum((self.s * self.deviation) ** 3, 1e-300)
        return self._replace(s=self.s * (1 + jnp.minimum(rise, _FASTEST)))
