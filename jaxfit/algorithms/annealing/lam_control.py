"""What steers Lam's annealing: the cooling schedule with its estimators, and the control of move sizes.

Both are from Lam and Delosme (1988). Equation numbers are those of Jostins (2008, section 3.1.3).
"""

from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import ZERO_FLOAT, tree_where, widest_move
from jaxfit.algorithms.base import INFEASIBLE
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

# How far the two regressions look back, in moves times the quality factor. At a quality of 1e-5, these
# give Jostins's weights of 0.995 and 0.99999.
_MEAN_MEMORY, _DEVIATION_MEMORY = 0.2, 100.0
_MIN_DECAY = 0.75  # a line needs a few points
_MAX_RISE = 0.25  # the relative rise of s in one block; (13) has no limit where the energy hardly varies
_OUTLIER = 10.0  # on a plateau, 1/deviation is unbounded, and one block would spoil the fit for good
BEST_ACCEPTANCE = 0.44  # where the schedule cools fastest
_MIN_ACCEPTANCE = 0.1  # below it, moves are too long to tell whether shorter ones would gain
_MAX_SIZE = 10  # times `widest_move`; without bounds, nothing else limits a parameter that has no effect


class RunningRegression(NamedTuple):
    """A least-squares line whose weights decay into the past. Its sums are centred, to keep their digits."""

    weight: Array = ZERO_FLOAT  # of all points together
    x: Array = ZERO_FLOAT  # the weighted means
    y: Array = ZERO_FLOAT
    xx: Array = ZERO_FLOAT  # the weighted sums of products about those means
    xy: Array = ZERO_FLOAT

    def with_point(
        self, x: Array, y: Array, decay: float, is_valid: Array | bool = True
    ) -> "RunningRegression":
        weight, dx, dy = decay * self.weight + 1, x - self.x, y - self.y
        lever = dx * (1 - 1 / weight)
        sums = decay * self.xx + lever * dx, decay * self.xy + lever * dy
        line = RunningRegression(weight, self.x + dx / weight, self.y + dy / weight, *sums)
        return tree_where(is_valid, line, self)

    def at(self, x: Array) -> Array:
        return self.y + jnp.where(self.xx > 0, self.xy * ((x - self.x) / self.xx), 0)


class CoolingSchedule(NamedTuple):
    """The temperature, and estimates of the energy's mean and standard deviation as lines in 1/temperature.

    Lam fits 1/mean by a line, which needs positive energies and depends on their zero. As that zero recedes,
    the fit becomes a line through the mean itself, which is used here. Over the mean's short memory the two
    differ only in second order.
    """

    s: Array = ZERO_FLOAT  # the inverse temperature
    # A recent energy, from which `mean` counts, so that an offset costs it no digits.
    zero: Array = ZERO_FLOAT
    mean: RunningRegression = RunningRegression()
    inverse_deviation: Annotated[RunningRegression, StoredAs("sharpness")] = RunningRegression()

    def observe(self, energies: Array, quality: float) -> "CoolingSchedule":
        """Update the estimates with one block's energies, except those of failed or infeasible points."""
        valid, has_mean = energies < INFEASIBLE, self.mean.weight > 0
        zero = jnp.where(valid.any(), energies.min(), self.zero)
        line = self.mean._replace(y=jnp.where(has_mean, self.mean.y + (self.zero - zero), 0))
        mean = jnp.mean(energies - zero, where=valid)
        # A block is too short for a chain to forget its past, so its own mean would hide most of the spread.
        centre = jnp.where(has_mean, line.at(self.s), mean)
        deviation = jnp.sqrt(jnp.mean((energies - zero - centre) ** 2, where=valid))
        inverse_deviation = jnp.minimum(1 / deviation, _OUTLIER / self.deviation)
        inverse_deviation = jnp.where(self.inverse_deviation.weight > 0, inverse_deviation, 1 / deviation)
        mean_decay = max(1 - energies.size * quality / _MEAN_MEMORY, _MIN_DECAY)
        deviation_decay = max(1 - energies.size * quality / _DEVIATION_MEMORY, _MIN_DECAY)
        return CoolingSchedule(
            self.s,
            zero,
            line.with_point(self.s, mean, mean_decay, valid.any()),
            self.inverse_deviation.with_point(self.s, inverse_deviation, deviation_decay, deviation > 0),
        )

    @property
    def deviation(self) -> Array:
        """The energy's standard deviation at the present temperature; +inf until it has varied."""
        fitted = self.inverse_deviation.at(self.s)
        return 1 / jnp.where(fitted > 0, fitted, self.inverse_deviation.y)

    def cool(self, acceptance: Array, moves: int, quality: float) -> "CoolingSchedule":
        """Lower the temperature by equation (13), for so many `moves` at once."""
        mobility = 4 * acceptance * ((1 - acceptance) / (2 - acceptance)) ** 2
        rise = moves * quality * mobility / jnp.maximum((self.s * self.deviation) ** 3, 1e-300)
        return self._replace(s=self.s * (1 + jnp.minimum(rise, _MAX_RISE)))


class MoveControl(NamedTuple):
    """The move size of each parameter, and counts over the present round, which moves each equally often."""

    sizes: Array  # mean lengths
    accepted: Array
    longest: Annotated[Array, StoredAs("reach")]  # of the accepted moves that changed the energy

    @classmethod
    def with_sizes(cls, sizes: Array) -> "MoveControl":
        return cls(sizes, jnp.zeros(sizes.shape, jnp.int32), jnp.zeros_like(sizes))

    def propose(self, x: Array, is_moved: Array, signs: Array, shares: Array) -> Array:
        """Move the parameters marked in `is_moved` [chain, parameter] by equation (14).

        `signs` and `shares` [chain] are uniform numbers.
        """
        lengths = jnp.where(signs < 0.5, -1, 1) * jnp.log1p(-shares)
        return jnp.where(is_moved, x + lengths[:, None] * self.sizes, x)

    def record(self, is_moved: Array, change: Array, accepted: Array, changes_energy: Array) -> "MoveControl":
        """Count the moves of one step, in which the chains' points changed by `change`."""
        longest = jnp.where((accepted & changes_energy)[:, None], abs(change), 0).max(axis=0)
        count = (is_moved & accepted[:, None]).sum(axis=0, dtype=jnp.int32)
        return MoveControl(self.sizes, self.accepted + count, jnp.maximum(self.longest, longest))

    def adapt_sizes(self, space: Space, tries: int, gain: float) -> "MoveControl":
        """Steer the sizes by equation (15), after a round that has moved each parameter `tries` times."""
        sizes = self.sizes * jnp.exp(gain * (self.accepted / tries - BEST_ACCEPTANCE))
        return MoveControl.with_sizes(jnp.clip(sizes, 1e-300, _MAX_SIZE * widest_move(space)))

    def is_frozen(self, tries: int, threshold: Array) -> Array:
        """Whether only moves below `threshold` have changed the energy in this round."""
        is_conclusive = (self.accepted >= _MIN_ACCEPTANCE * tries) | (self.sizes <= threshold)
        return (is_conclusive & (self.longest <= threshold)).all()
