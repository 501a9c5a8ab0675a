"""Move control for Lam's annealing (Jostins 2008, section 3.1.3), and the signs that it has frozen."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import widest_move
from jaxfit.core.space import Space

BEST_ACCEPTANCE = 0.44  # where the schedule cools fastest
_RARE = 0.1  # below this acceptance ratio, moves are too long to tell whether shorter ones would gain
_LONGEST = 10  # ranges of the starts; without bounds, nothing else checks a parameter that has no effect


class Moves(NamedTuple):
    """For each parameter. The counts cover the present round, in which each is moved equally often."""

    sizes: Array  # mean lengths
    accepted: Array
    reach: Array  # the longest accepted move that changed the energy

    @classmethod
    def of(cls, sizes: Array) -> "Moves":
        return cls(sizes, jnp.zeros(sizes.shape, jnp.int32), jnp.zeros_like(sizes))

    def proposed(self, x: Array, moved: Array, signs: Array, shares: Array) -> Array:
        """Equation (14), for the parameters marked in `moved` [chain, parameter]; the rest are uniform."""
        lengths = jnp.where(signs < 0.5, -1, 1) * jnp.log1p(-shares)
        return jnp.where(moved, x + lengths[:, None] * self.sizes, x)

    def counted(self, moved: Array, change: Array, accepted: Array, matters: Array) -> "Moves":
        reach = jnp.where((accepted & matters)[:, None], abs(change), 0).max(axis=0)
        count = (moved & accepted[:, None]).sum(axis=0, dtype=jnp.int32)
        return Moves(self.sizes, self.accepted + count, jnp.maximum(self.reach, reach))

    def steered(self, space: Space, tries: int, gain: float) -> "Moves":
        """Equation (15), at the end of a round."""
        sizes = self.sizes * jnp.exp(gain * (self.accepted / tries - BEST_ACCEPTANCE))
        return Moves.of(jnp.clip(sizes, 1e-300, _LONGEST * widest_move(space)))

    def are_frozen(self, tries: int, small: Array) -> Array:
        """Whether only moves below `small` have changed the energy in this round."""
        probed = (self.accepted >= _RARE * tries) | (self.sizes <= small)
        return (probed & (self.reach <= small)).all()
