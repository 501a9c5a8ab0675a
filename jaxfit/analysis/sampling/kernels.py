"""One step of all chains: a random walk with tempering, or the No-U-Turn sampler (Hoffman and Gelman 2014).

The functions are pure.
"""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.base import Batch
from jaxfit.analysis.sampling.posterior import Energies, Posterior, Target
from jaxfit.core import draws
from jaxfit.core.errors import Failure
from jaxfit.core.stored_keys import StoredAs
from jaxfit.runtime.evaluators.compiled import Compiled

_FEW_PARAMETERS = 6  # an adjoint costs as much as their finite differences
_FAILED = -1e300  # times a `Failure`, in place of a log-density: nothing else comes out of a trajectory


class Walkers(NamedTuple):
    """Each array is [chain, temperature, ...]. The first temperature is that of the posterior."""

    z: Any
    at: Energies
    gradient: Any  # of the log-density, for NUTS


class Moves(NamedTuple):
    betas: Any
    roots: Any  # [temperature, parameter, parameter]: of the covariance of a step
    log_scales: Any  # [chain, temperature]: of its length


class Outcome(NamedTuple):
    acceptance: Any  # [chain, temperature]: the probability
    swaps: Any  # [chain, temperature]: whether it has swapped with the next one
    divergences: Any  # [chain]
    evaluation_counts: Annotated[Any, StoredAs("tally")]


@dataclass(frozen=True)
class RandomWalk:
    posterior: Posterior
    exchange_every: int = 1

    def at(self, evaluator: Compiled, target: Target, z: Array) -> tuple[Walkers, Array]:
        found, evaluation_counts = self.posterior.energies(evaluator, target, z.reshape(-1, z.shape[-1]))
        at = jax.tree.map(lambda own: own.reshape(*z.shape[:2], *own.shape[1:]), found)
        return Walkers(z, at, z[..., :0]), evaluation_counts

    def step(
        self, evaluator: Compiled, target: Target, moves: Moves, old: Walkers, keys: Array, turn: Array
    ) -> tuple[Walkers, Outcome]:
        _, temperatures, size = old.z.shape
        normal = jax.vmap(lambda key: draws.normal(key, 2 * turn, temperatures, size))(keys)
        luck = jax.vmap(lambda key: jnp.log(draws.uniform(key, 2 * turn + 1, temperatures, 2)))(keys)
        z = old.z + jnp.exp(moves.log_scales)[..., None] * jnp.einsum("tij,ctj->cti", moves.roots, normal)
        # A mirrored step stays symmetric only if its coordinates are independent, as they are in that case.
        new, evaluation_counts = self.at(
            evaluator, target, z if self.posterior.is_open else target.setting.space.reflect(z)
        )
        odds = moves.betas * (old.at.likelihood - new.at.likelihood) + old.at.rest - new.at.rest
        odds = jnp.where(jnp.isfinite(new.at.likelihood), odds, -jnp.inf)
        walkers = jax.tree.map(
            lambda one, other: jnp.where((luck[..., 0] < odds).T, one.T, other.T).T, new, old
        )
        swaps = jnp.zeros(odds.shape, bool)
        if temperatures > 1:
            walkers, swaps = self._exchanged(walkers, moves.betas, luck[..., 1], turn)
        return walkers, Outcome(
            jnp.exp(jnp.minimum(odds, 0)), swaps, jnp.zeros(len(z), bool), evaluation_counts
        )

    def _exchanged(self, walkers: Walkers, betas: Array, luck: Array, turn: Array) -> tuple[Walkers, Array]:
        """Even and odd pairs of neighbours take turns."""
        place, energy = jnp.arange(len(betas)), walkers.at.likelihood
        odds = (betas - jnp.roll(betas, -1)) * (energy - jnp.roll(energy, -1, axis=1))
        number, phase = jnp.divmod(turn, self.exchange_every)
        swaps = (luck < odds) & (phase == 0) & ((place + number) % 2 == 0) & (place < len(betas) - 1)
        partner = place + swaps - jnp.roll(swaps, 1, axis=1)
        reordered = jax.vmap(lambda rows, order: rows[order])
        return jax.tree.map(lambda own: reordered(own, partner), walkers), swaps


@dataclass(frozen=True)
class Nuts:
    posterior: Posterior
    max_doublings: int

    def _slopes(self, evaluator: Compiled, target: Target, z: Array) -> tuple[Array, Array, Energies, Array]:
        """Log-densities and their gradients. An inexact gradient costs efficiency, and no accuracy."""
        traits, x = evaluator.traits, self.posterior.point(target.setting, z)[0]
        exact = traits.has_derivatives and (traits.is_plain or z.shape[1] > _FEW_PARAMETERS)
        by_adjoint = Compiled(evaluator.objective, evaluator.stiff, only_gradients=True)
        slopes, evaluation_counts = by_adjoint.derivatives(
            target.setting, Batch.tight(x, jnp.isfinite(x).all(axis=1)), exact
        )
        has_value = jnp.isfinite(slopes.value)

        def total(z: Array) -> tuple[Array, Energies]:
            change = jnp.sum(
                jnp.where(has_value[:, None], slopes.gradient, 0)
                * (self.posterior.point(target.setting, z)[0] - x),
                axis=1,
            )
            found = self.posterior.split(target, z, slopes.value + change)
            return -jnp.sum(found.likelihood + found.rest), found

        gradient, found = jax.grad(total, has_aux=True)(z)
        cause = jnp.where(
            evaluation_counts[Failure.NEEDS_STIFF_SOLVER] > 0,
            Failure.NEEDS_STIFF_SOLVER,
            jnp.argmax(evaluation_counts[1:]) + 1,
        )
        has_value = jnp.isfinite(found.likelihood) & jnp.isfinite(gradient).all(axis=1)
        density = jnp.where(
            has_value,
            -found.likelihood - found.rest,
            _FAILED * jnp.where(evaluation_counts[1:].any(), cause, 0.1),
        )
        return density, jnp.where(has_value[:, None], gradient, 0), found, evaluation_counts

    def at(self, evaluator: Compiled, target: Target, z: Array) -> tuple[Walkers, Array]:
        _, gradient, found, evaluation_counts = self._slopes(evaluator, target, z[:, 0])
        return jax.tree.map(lambda own: own[:, None], Walkers(z[:, 0], found, gradient)), evaluation_counts

    def _log_density(self, evaluator: Compiled, target: Target) -> Any:
        """Of one chain, as blackjax wants it. Under `vmap`, all chains fill the lanes of one call."""
        of_all = jax.jit(lambda target, z: self._slopes(evaluator, target, z)[:2])

        @jax.custom_batching.custom_vmap
        def of_one(target: Target, z: Array) -> tuple[Array, Array]:
            return jax.tree.map(lambda own: own[0], of_all(target, z[None]))

        of_one.def_vmap(lambda size, batched, target, z: (of_all(target, z), (True, True)))

        def log_density(z: Array) -> Array:
            fixed = jax.lax.stop_gradient(z)
            value, gradient = of_one(target, fixed)
            return value + gradient @ (z - fixed)

        return log_density

    def step(
        self, evaluator: Compiled, target: Target, moves: Moves, old: Walkers, keys: Array, turn: Array
    ) -> tuple[Walkers, Outcome]:
        from blackjax.mcmc import hmc, nuts

        kernel, log_density = nuts.build_kernel(), self._log_density(evaluator, target)
        covariance = moves.roots[0] @ moves.roots[0].T

        def of_one(key: Array, state: Any, step: Array) -> Any:
            key = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), turn)
            return kernel(key, state, log_density, step, covariance, self.max_doublings)

        states = hmc.HMCState(old.z[:, 0], -(old.at.likelihood + old.at.rest)[:, 0], old.gradient[:, 0])
        new, info = jax.vmap(of_one)(keys, states, jnp.exp(moves.log_scales[:, 0]))
        last = jnp.minimum(
            info.trajectory_leftmost_state.logdensity, info.trajectory_rightmost_state.logdensity
        )
        causes = jnp.round(last / _FAILED).astype(int)
        evaluation_counts = (
            jnp.zeros(len(Failure), int).at[causes].add(1).at[0].add((info.num_integration_steps - 1).sum())
        )
        x, rest = self.posterior.split(target, new.position, jnp.zeros(len(last)))[::2]
        found = Walkers(new.position, Energies(x, -new.logdensity - rest, rest), new.logdensity_grad)
        outcome = Outcome(
            info.acceptance_rate[:, None],
            jnp.zeros((len(last), 1), bool),
            info.is_divergent,
            evaluation_counts,
        )
        return jax.tree.map(lambda own: own[:, None], found), outcome
