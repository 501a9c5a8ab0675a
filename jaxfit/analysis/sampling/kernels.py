"""The compiled part of a sampler: the kernels that take one step of all chains, and a block of such steps.

The kernels are a random walk with tempering, and the No-U-Turn sampler (Hoffman and Gelman 2014). Their
`walkers_at` and `draw_block` are programs for `Landscape.run`, so they also return evaluation counts.
"""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.base import Batch
from jaxfit.analysis.sampling.options import MAX_BLOCK
from jaxfit.analysis.sampling.posterior import Energies, Posterior, Target
from jaxfit.core import draws
from jaxfit.core.errors import Failure
from jaxfit.core.stored_keys import StoredAs
from jaxfit.runtime.evaluators.batch_functions import BatchFunctions

_FEW_PARAMETERS = 6  # with up to this many, finite differences cost no more than an adjoint
# Only log-densities come out of blackjax's trajectories. So the log-density of a failed simulation is this
# number times its `Failure` code, from which the cause can be read back.
_FAILED_LOG_DENSITY = -1e300
_GAIN_STEPS, _GAIN_POWER = 5, 0.7  # how fast the tuning of step lengths slows down within a window


class Walkers(NamedTuple):
    """Where the chains are, as arrays [chain, temperature, ...]. The first temperature is the posterior's."""

    z: Any
    energies: Annotated[Energies, StoredAs("at")]
    gradient: Any  # of the log-density; only NUTS has it


class Proposal(NamedTuple):
    """The shape and the length of the steps."""

    betas: Any  # [temperature]: the inverse temperatures
    roots: Any  # [temperature, parameter, parameter]: square roots of the covariances of a step
    log_scales: Any  # [chain, temperature]: the logarithms of the step lengths


class StepStatistics(NamedTuple):
    """Describes one step, or the sum of many."""

    acceptance: Any  # [chain, temperature]: the probability of taking the step
    swaps: Any  # [chain, temperature]: whether it has swapped with the next temperature
    divergences: Any  # [chain]


class StepInputs(NamedTuple):
    proposal: Proposal
    keys: Array  # [chain]: with `number`, they give the random numbers of this step
    number: Array


Step = tuple[Walkers, StepStatistics, Array]  # the last are the evaluation counts


class BlockPlan(NamedTuple):
    """Which draws one compiled call makes, and how it tunes the step lengths."""

    first_draw: Any  # counted from the beginning of the warm-up
    draws: Any  # at most `MAX_BLOCK`
    steps_per_draw: Any
    tuned_since: Any  # the first draw of the warm-up's current window, or -1 if the lengths are not tuned
    target_acceptance: Any


class BlockDraws(NamedTuple):
    """Each array is [chain, draw, ...]. All but `z` are of the first temperature alone."""

    z: Any
    x: Any
    energy: Any  # the negative log-likelihood, up to a constant
    diverging: Any  # whether a trajectory has diverged since the draw before


class BlockState(NamedTuple):
    """What changes from step to step. Each array has the chain first."""

    walkers: Walkers
    log_scales: Any
    sums: StepStatistics


@dataclass(frozen=True)
class Sampler:
    """A kernel. Equal kernels share their compiled programs."""

    posterior: Posterior

    def walkers_at(self, evaluator: BatchFunctions, target: Target, z: Array) -> tuple[Walkers, Array]:
        """Evaluate the positions [chain, temperature, parameter]."""
        raise NotImplementedError

    def step(self, evaluator: BatchFunctions, target: Target, old: Walkers, inputs: StepInputs) -> Step:
        """Take one step of all chains."""
        raise NotImplementedError

    def draw_block(
        self,
        evaluator: BatchFunctions,
        target: Target,
        plan: BlockPlan,
        proposal: Proposal,
        walkers: Walkers,
        keys: Array,
    ) -> tuple[tuple[BlockState, BlockDraws], Array]:
        """Make `plan.draws` draws of each chain. In the warm-up, the step lengths are tuned on the way."""

        def take_step(number: Array, carry: tuple[BlockState, Array]) -> tuple[BlockState, Array]:
            state, counts = carry
            inputs = StepInputs(proposal._replace(log_scales=state.log_scales), keys, number)
            walkers, statistics, new_counts = self.step(evaluator, target, state.walkers, inputs)
            # This is Robbins and Monro's rule, as in algorithm 4 of Andrieu and Thoms (2008).
            age = jnp.maximum(number - plan.tuned_since * plan.steps_per_draw, 0)
            gain = jnp.where(plan.tuned_since < 0, 0, (1 + age / _GAIN_STEPS) ** -_GAIN_POWER)
            excess = statistics.acceptance - plan.target_acceptance
            log_scales = jnp.minimum(state.log_scales + gain * excess, 3)
            sums = jax.tree.map(jnp.add, state.sums, statistics)
            return BlockState(walkers, log_scales, sums), counts + new_counts

        def make_draw(row: Array, carry: tuple) -> tuple:
            (before, block), counts = carry
            first = (plan.first_draw + row) * plan.steps_per_draw
            state, counts = lax.fori_loop(first, first + plan.steps_per_draw, take_step, (before, counts))
            draw = _draw_of(state, before)
            return (state, jax.tree.map(lambda rows, new: rows.at[:, row].set(new), block, draw)), counts

        zeros = jnp.zeros(proposal.log_scales.shape)
        state = BlockState(walkers, proposal.log_scales, StepStatistics(zeros, zeros, zeros[:, 0]))
        block = jax.tree.map(lambda draw: jnp.repeat(draw[:, None], MAX_BLOCK, 1), _draw_of(state, state))
        return lax.fori_loop(0, plan.draws, make_draw, ((state, block), jnp.zeros(len(Failure), int)))


def _draw_of(state: BlockState, before: BlockState) -> BlockDraws:
    z, energies = state.walkers.z, state.walkers.energies
    has_diverged = state.sums.divergences > before.sums.divergences
    return BlockDraws(z, energies.x[:, 0], energies.likelihood[:, 0], has_diverged)


@dataclass(frozen=True)
class RandomWalk(Sampler):
    """Metropolis steps at each temperature. After every `exchange_every` of them, neighbours may swap."""

    exchange_every: int

    def walkers_at(self, evaluator: BatchFunctions, target: Target, z: Array) -> tuple[Walkers, Array]:
        rows = z.reshape(-1, z.shape[-1])
        x, _ = self.posterior.to_x(target.inputs, rows)
        reply, counts = evaluator.values(target.inputs, Batch.tight(x, jnp.isfinite(x).all(axis=1)))
        energies = self.posterior.energies(target, rows, reply.values)
        energies = jax.tree.map(lambda array: array.reshape(*z.shape[:2], *array.shape[1:]), energies)
        return Walkers(z, energies, z[..., :0]), counts

    def step(self, evaluator: BatchFunctions, target: Target, old: Walkers, inputs: StepInputs) -> Step:
        (proposal, keys, number), (chains, temperatures, dimension) = inputs, old.z.shape
        normal = jax.vmap(lambda key: draws.normal(key, 2 * number, temperatures, dimension))(keys)
        # Each walker gets two uniform numbers. The first decides its step, and the second its swap.
        log_uniform = jax.vmap(lambda key: jnp.log(draws.uniform(key, 2 * number + 1, temperatures, 2)))(keys)
        directions = jnp.einsum("tij,ctj->cti", proposal.roots, normal)
        z = old.z + jnp.exp(proposal.log_scales)[..., None] * directions
        if not self.posterior.is_unbounded:
            # A mirrored step is symmetric only if its coordinates are independent, as they are in this case.
            z = target.inputs.space.reflect(z)
        new, counts = self.walkers_at(evaluator, target, z)
        before, after = old.energies, new.energies
        log_odds = proposal.betas * (before.likelihood - after.likelihood) + before.prior - after.prior
        log_odds = jnp.where(jnp.isfinite(after.likelihood), log_odds, -jnp.inf)
        is_accepted = log_uniform[..., 0] < log_odds
        walkers = jax.tree.map(lambda moved, stayed: jnp.where(is_accepted.T, moved.T, stayed.T).T, new, old)
        swaps = jnp.zeros(log_odds.shape, bool)
        if temperatures > 1:
            walkers, swaps = self._swap(walkers, proposal.betas, log_uniform[..., 1], number)
        acceptance = jnp.exp(jnp.minimum(log_odds, 0))
        return walkers, StepStatistics(acceptance, swaps, divergences=jnp.zeros(chains, bool)), counts

    def _swap(self, walkers: Walkers, betas: Array, log_uniform: Array, step: Array) -> tuple[Walkers, Array]:
        """Swap walkers of neighbouring temperatures. Even and odd pairs take turns."""
        rung, energy = jnp.arange(len(betas)), walkers.energies.likelihood
        log_odds = (betas - jnp.roll(betas, -1)) * (energy - jnp.roll(energy, -1, axis=1))
        turn, phase = jnp.divmod(step, self.exchange_every)
        swaps = (log_uniform < log_odds) & (phase == 0) & ((rung + turn) % 2 == 0) & (rung < len(betas) - 1)
        partner = rung + swaps - jnp.roll(swaps, 1, axis=1)
        reorder = jax.vmap(lambda rows, order: rows[order])
        return jax.tree.map(lambda array: reorder(array, partner), walkers), swaps


@dataclass(frozen=True)
class Nuts(Sampler):
    """The No-U-Turn sampler of blackjax. It has one temperature."""

    max_doublings: int

    def _evaluate(self, evaluator: BatchFunctions, target: Target, z: Array) -> tuple[Array, Walkers, Array]:
        """Return the log-densities at the rows of `z`, their walkers, and the evaluation counts.

        A gradient from finite differences costs the sampler efficiency, but no accuracy.
        """
        traits, (x, _) = evaluator.traits, self.posterior.to_x(target.inputs, z)
        exact = traits.has_derivatives and (traits.is_plain or z.shape[1] > _FEW_PARAMETERS)
        by_adjoint = BatchFunctions(evaluator.objective, evaluator.stiff, only_gradients=True)
        batch = Batch.tight(x, jnp.isfinite(x).all(axis=1))
        derivatives, counts = by_adjoint.derivatives(target.inputs, batch, exact)
        slopes = jnp.where(jnp.isfinite(derivatives.value)[:, None], derivatives.gradient, 0)

        def total_log_density(z: Array) -> tuple[Array, Energies]:
            """The objective is replaced by its tangent, so that JAX differentiates only the rest."""
            change = jnp.sum(slopes * (self.posterior.to_x(target.inputs, z)[0] - x), axis=1)
            energies = self.posterior.energies(target, z, derivatives.value + change)
            return -jnp.sum(energies.total), energies

        gradient, energies = jax.grad(total_log_density, has_aux=True)(z)
        stiff = Failure.NEEDS_STIFF_SOLVER
        cause = jnp.where(counts[stiff] > 0, stiff, jnp.argmax(counts[1:]) + 1)
        # A point can lack density without a failure. It gets 0.1, which is rounded to `Failure.NONE`.
        failed = _FAILED_LOG_DENSITY * jnp.where(counts[1:].any(), cause, 0.1)
        is_finite = jnp.isfinite(energies.likelihood) & jnp.isfinite(gradient).all(axis=1)
        log_density = jnp.where(is_finite, -energies.likelihood - energies.prior, failed)
        return log_density, Walkers(z, energies, jnp.where(is_finite[:, None], gradient, 0)), counts

    def walkers_at(self, evaluator: BatchFunctions, target: Target, z: Array) -> tuple[Walkers, Array]:
        _, walkers, counts = self._evaluate(evaluator, target, z[:, 0])
        return _at_one_temperature(walkers), counts

    def _log_density(self, evaluator: BatchFunctions, target: Target) -> Any:
        """Return the log-density of one chain, for blackjax. Under `vmap`, all chains share one batch."""

        @jax.jit
        def of_all(target: Target, z: Array) -> tuple[Array, Array]:
            log_density, walkers, _ = self._evaluate(evaluator, target, z)
            return log_density, walkers.gradient

        @jax.custom_batching.custom_vmap
        def of_one(target: Target, z: Array) -> tuple[Array, Array]:
            return jax.tree.map(lambda array: array[0], of_all(target, z[None]))

        of_one.def_vmap(lambda _size, _batched, target, z: (of_all(target, z), (True, True)))

        def log_density(z: Array) -> Array:
            # The second term is 0, and gives JAX the gradient that is already known.
            constant_z = lax.stop_gradient(z)
            value, gradient = of_one(target, constant_z)
            return value + gradient @ (z - constant_z)

        return log_density

    def step(self, evaluator: BatchFunctions, target: Target, old: Walkers, inputs: StepInputs) -> Step:
        from blackjax.mcmc import hmc, nuts

        kernel, log_density = nuts.build_kernel(), self._log_density(evaluator, target)
        root, step_sizes = inputs.proposal.roots[0], jnp.exp(inputs.proposal.log_scales[:, 0])
        covariance = root @ root.T

        def step_of_one(key: Array, state: Any, step_size: Array) -> Any:
            key = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), inputs.number)
            return kernel(key, state, log_density, step_size, covariance, self.max_doublings)

        states = hmc.HMCState(old.z[:, 0], -old.energies.total[:, 0], old.gradient[:, 0])
        new, info = jax.vmap(step_of_one)(inputs.keys, states, step_sizes)
        # A failure ends its trajectory, so it can only be at one of the two ends.
        left, right = info.trajectory_leftmost_state, info.trajectory_rightmost_state
        causes = jnp.round(jnp.minimum(left.logdensity, right.logdensity) / _FAILED_LOG_DENSITY).astype(int)
        counts = jnp.zeros(len(Failure), int).at[causes].add(1)
        counts = counts.at[Failure.NONE].add((info.num_integration_steps - 1).sum())
        x, _, prior = self.posterior.energies(target, new.position, jnp.zeros(len(causes)))
        walkers = Walkers(new.position, Energies(x, -new.logdensity - prior, prior), new.logdensity_grad)
        no_swaps = jnp.zeros((len(causes), 1), bool)
        statistics = StepStatistics(info.acceptance_rate[:, None], no_swaps, info.is_divergent)
        return _at_one_temperature(walkers), statistics, counts


def _at_one_temperature(walkers: Walkers) -> Walkers:
    return jax.tree.map(lambda array: array[:, None], walkers)
