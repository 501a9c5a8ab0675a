"""The compiled programs of a sampler: the energies of given points, and a block of draws."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.analysis.sampling.kernels import Moves, Nuts, Outcome, RandomWalk, Walkers
from jaxfit.analysis.sampling.posterior import Target
from jaxfit.core.errors import Failure
from jaxfit.runtime.evaluators.compiled import Compiled

BLOCK = 50  # draws, at most
_GAIN_STEPS, _GAIN_POWER = 5, 0.7


class Orders(NamedTuple):
    first: Any  # the number of the first draw, counted from the beginning of the warm-up
    count: Any
    thin: Any  # steps for each draw
    tuned_since: Any  # the draw at which the steps' covariance was set; -1 keeps their lengths too
    acceptance: Any  # at which the lengths aim


class Block(NamedTuple):
    """Each array has the chain first."""

    walkers: Walkers
    log_scales: Any
    z: Any  # [chain, draw, temperature, parameter]
    x: Any  # [chain, draw, parameter], at the first temperature
    energy: Any  # [chain, draw]: the negative log-likelihood there, up to a constant
    diverging: Any  # [chain, draw]: whether a trajectory since the draw before has diverged
    sums: Outcome  # without the tally


@dataclass(frozen=True)
class Place:
    kernel: RandomWalk | Nuts

    def __call__(self, objective: Any, stiff: bool, target: Target, z: Array) -> tuple[Walkers, Array]:
        return self.kernel.at(Compiled(objective, stiff), target, z)


@dataclass(frozen=True)
class Advance:
    kernel: RandomWalk | Nuts

    def __call__(
        self,
        objective: Any,
        stiff: bool,
        target: Target,
        moves: Moves,
        walkers: Walkers,
        keys: Array,
        orders: Orders,
    ) -> tuple[Block, Array]:
        evaluator, (chains, temperatures, size) = Compiled(objective, stiff), walkers.z.shape

        def step(turn: Array, carry: tuple[Walkers, Array, Outcome]) -> tuple[Walkers, Array, Outcome]:
            walkers, log_scales, sums = carry
            own = moves._replace(log_scales=log_scales)
            walkers, outcome = self.kernel.step(evaluator, target, own, walkers, keys, turn)
            # Robbins and Monro's rule, as in algorithm 4 of Andrieu and Thoms (2008).
            age = jnp.maximum(turn - orders.tuned_since * orders.thin, 0)
            gain = jnp.where(orders.tuned_since < 0, 0, (1 + age / _GAIN_STEPS) ** -_GAIN_POWER)
            log_scales = jnp.minimum(log_scales + gain * (outcome.acceptance - orders.acceptance), 3)
            return walkers, log_scales, jax.tree.map(jnp.add, sums, outcome)

        def draw(row: Array, block: Block) -> Block:
            first = (orders.first + row) * orders.thin
            carry = block.walkers, block.log_scales, block.sums
            walkers, log_scales, sums = lax.fori_loop(first, first + orders.thin, step, carry)
            diverging = sums.divergences > block.sums.divergences
            new = walkers.z, walkers.at.x[:, 0], walkers.at.likelihood[:, 0], diverging
            filled = (rows.at[:, row].set(own) for rows, own in zip(block[2:6], new, strict=True))
            z, x, energy, diverging = filled
            return Block(walkers, log_scales, z, x, energy, diverging, sums)

        z, x, energy = (jnp.zeros((chains, BLOCK, *shape)) for shape in ((temperatures, size), (size,), ()))
        nothing = jnp.zeros((chains, temperatures))
        sums = Outcome(nothing, nothing, nothing[:, 0], jnp.zeros(len(Failure), int))
        blank = Block(walkers, moves.log_scales, z, x, energy, jnp.zeros((chains, BLOCK), bool), sums)
        block = lax.fori_loop(0, orders.count, draw, blank)
        return block._replace(sums=block.sums._replace(evaluation_counts=None)), block.sums.evaluation_counts
