"""The chains of one sampling, as the host sees them between two blocks of draws, and their warm-up.

Every rank holds all chains, and advances its share. A chain's random numbers follow from the seed, its number
and the step. So the draws do not depend on the ranks, on the lengths of the blocks, or on an interruption.

The warm-up is divided into windows. Step lengths are tuned at every step. At the end of each window, the
covariance of the steps moves towards that of the window's draws.
Nothing is tuned after the warm-up.
"""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np

from jaxfit.analysis.agreement import count_independent_finds
from jaxfit.analysis.landscape import FitPoint, Landscape
from jaxfit.analysis.profile.optima import QUICK, good_points, optima_of
from jaxfit.analysis.sampling.kernels import BlockPlan, Nuts, Proposal, RandomWalk, StepStatistics, Walkers
from jaxfit.analysis.sampling.options import MAX_BLOCK, SamplerOptions, default_chains
from jaxfit.analysis.sampling.posterior import Energies, Target, posterior_of
from jaxfit.analysis.sampling.starts import LaplaceApproximation, temperature_ladder
from jaxfit.core.devices import placement
from jaxfit.core.errors import InputError
from jaxfit.core.stored_keys import StoredAs, restored_tree, tree_by_key
from jaxfit.runtime.mpi.world import World

_WINDOW_ENDS = (0.03, 0.07, 0.14, 0.25, 0.45, 0.85)  # as shares of the warm-up


class Window(NamedTuple):
    """For each temperature, sums over a window's draws, which give their covariance."""

    centre: Any
    first: Any  # the sum of the deviations from the centre
    second: Any  # the sum of their outer products

    @classmethod
    def about(cls, z: np.ndarray) -> "Window":
        centre = z.mean(axis=0)
        return cls(centre, 0 * centre, np.zeros((*centre.shape, centre.shape[1])))

    def with_draw(self, z: np.ndarray) -> "Window":
        deviations = (z - self.centre).swapaxes(0, 1)
        products = deviations.swapaxes(1, 2) @ deviations
        return self._replace(first=self.first + deviations.sum(axis=1), second=self.second + products)

    def adapted_roots(self, roots: np.ndarray, draws: int, independent_draws: float) -> np.ndarray:
        """Move the steps' covariance towards that of the draws. More independent draws move it further."""
        mean = self.first / draws
        covariance = self.second / draws - mean[:, :, None] * mean[:, None]
        whitened = np.linalg.solve(roots, np.linalg.solve(roots, covariance).swapaxes(1, 2))
        values, vectors = np.linalg.eigh(whitened)
        weight = independent_draws / (independent_draws + 2 * roots.shape[-1])
        return roots @ vectors * np.maximum(values, 1e-4)[:, None] ** (weight / 2)


class ChainState(NamedTuple):
    """All that it takes to continue the chains."""

    draws: Annotated[Any, StoredAs("made")]  # of each chain so far, with those of the warm-up
    warmup: Any  # the number of draws in the warm-up
    steps_per_draw: Annotated[Any, StoredAs("thin")]
    walkers: Walkers
    proposal: Annotated[Proposal, StoredAs("moves")]
    window: Window
    sums: StepStatistics  # since the warm-up
    is_determined: Any  # whether the Fisher information determines each parameter

    @classmethod
    def blank(cls) -> "ChainState":
        """Return a state with every field and no values, into which stored arrays can be read."""
        walkers = Walkers(0, Energies(0, 0, 0), 0)
        return cls(0, 0, 0, walkers, Proposal(0, 0, 0), Window(0, 0, 0), StepStatistics(0, 0, 0), 0)

    def arrays(self) -> dict[str, np.ndarray]:
        return tree_by_key({"state": self}, "/")

    def with_arrays(self, arrays: Mapping[str, np.ndarray]) -> "ChainState":
        return restored_tree({"state": self}, arrays, "/")["state"]


class KeptDraws(NamedTuple):
    """Draws after the warm-up. The fields are those of `BlockDraws`."""

    x: np.ndarray
    energy: np.ndarray
    diverging: np.ndarray


class MarkovChains:
    """Call `begin` or `restore`, and then `advance`. All ranks must make these calls together."""

    state: ChainState
    _kernel: Nuts | RandomWalk

    def __init__(self, landscape: Landscape, factor: float, options: SamplerOptions, world: World) -> None:
        self._landscape, self._options, self._world = landscape, options, world
        self._target = Target(landscape.inputs, np.float64(factor))
        method, settings = options.method, options.settings
        self._has_fixed_step = "step_size" in settings
        posterior = posterior_of(landscape, is_unbounded=method != "mh" and not self._has_fixed_step)
        if method == "nuts":
            self._kernel, acceptance = Nuts(posterior, settings.get("max_doublings", 8)), 0.8
        else:
            self._kernel = RandomWalk(posterior, settings.get("exchange_every", 1))
            # The best rate falls from 0.44 in one dimension to 0.234 in many.
            acceptance = 0.234 + 0.206 / len(landscape.names)
        self._target_acceptance = np.float64(settings.get("acceptance", acceptance))

    def begin(self, best: FitPoint, is_determined: np.ndarray, chains: int | None, draws: int | None) -> None:
        """Place the chains. Without `chains`, their number suits the device and the `draws` of each."""
        landscape, options, dimension = self._landscape, self._options, len(best.x)
        betas = np.ones(1)
        if options.method == "pt":
            betas = temperature_ladder(landscape, self._target.factor, best.value, options)
        if chains is None:
            traits, ranks = landscape.objective.traits, self._world.size
            suited = default_chains(placement(), traits, options.method, len(betas), dimension, draws, ranks)
            chains = ranks * min(self._world.allgather(suited))  # the ranks' cards may differ
        shape = chains, len(betas)
        laplace = LaplaceApproximation(landscape, self._kernel.posterior, self._target, best)
        walkers = laplace.draw_starts(self._candidate_modes(best), shape, options.seed, self._walkers_at)
        if self._has_fixed_step:
            length = options.settings["step_size"] / math.sqrt(dimension)
            roots = np.tile(np.eye(dimension), (len(betas), 1, 1))
        else:
            # These are the optimal scalings for a Gaussian. The warm-up tunes them further.
            length = dimension**-0.25 / 2 if options.method == "nuts" else 2.38 / math.sqrt(dimension)
            roots = np.array([laplace.root / math.sqrt(max(beta, 1e-4)) for beta in betas])
        self.state = ChainState(
            draws=0,
            warmup=options.warmup_draws,
            steps_per_draw=options.steps_per_draw(dimension),
            walkers=walkers,
            proposal=Proposal(betas, roots, np.full(shape, math.log(length))),
            window=Window.about(walkers.z),
            sums=StepStatistics(np.zeros(shape), np.zeros(shape), np.zeros(chains)),
            is_determined=is_determined,
        )
        empty = np.zeros((chains, 0))
        self._blocks = [KeptDraws(np.zeros((chains, 0, dimension)), empty, empty.astype(bool))]

    def _candidate_modes(self, best: FitPoint) -> np.ndarray:
        """Return the fit's good points. A fit of one search knows no other optima, so they are looked for."""
        landscape, fitted = self._landscape, self._landscape.fitted
        points = good_points(landscape, best, float(self._target.factor))
        if count_independent_finds(fitted)[1] >= QUICK:
            return points
        return np.r_[landscape.from_linear(optima_of(fitted, self._options.value_is, QUICK).sets[1:]), points]

    def restore(self, state: ChainState, draws: KeptDraws) -> None:
        """Take over stored chains, after checking that their energies are still the same."""
        stored, now = state.walkers.energies, self._walkers_at(state.walkers.z).energies
        if np.isclose(stored.total[:, 0], now.total[:, 0], rtol=1e-5, atol=1e-3).mean() < 0.5:
            raise InputError(
                "the stored chains are of another posterior, as the model, the data or a prior has "
                "changed; sample with another seed"
            )
        self.state, self._blocks = state, [draws]

    def _on_all_ranks(self, run: Callable[..., Any], *by_chain: Any) -> Any:
        """Call `run` with this rank's chains of the arguments, and join the results of all ranks."""
        landscape, world = self._landscape, self._world
        rows = np.array_split(np.arange(len(by_chain[0])), world.size)[world.rank]
        counts_before, result = landscape.evaluation_counts.copy(), None
        if len(rows):
            result = jax.device_get(run(*jax.tree.map(lambda array: array[rows], by_chain)))
        shares = world.allgather((result, landscape.evaluation_counts - counts_before))
        landscape.evaluation_counts = counts_before + sum(counts for _, counts in shares)
        return _concatenated([result for result, _ in shares if result is not None], axis=0)

    def _walkers_at(self, z: np.ndarray) -> Walkers:
        return self._on_all_ranks(lambda z: self._landscape.run(self._kernel.walkers_at, self._target, z), z)

    @property
    def kept(self) -> int:
        """The number of draws of each chain since the warm-up."""
        return max(int(self.state.draws - self.state.warmup), 0)

    def kept_draws(self) -> KeptDraws:
        self._blocks = [_concatenated(self._blocks, axis=1)]
        return self._blocks[0]

    def advance(self, max_draws: int) -> int:
        """Make one block of draws, and return their number. A block does not pass the end of a window."""
        state, draws, warmup = self.state, int(self.state.draws), int(self.state.warmup)
        edges = [0, *(round(share * warmup) for share in _WINDOW_ENDS), warmup]
        window_start = max(edge for edge in edges if edge <= draws)
        window_end = min((edge for edge in edges if edge > draws), default=math.inf)
        count, is_warmup = int(min(max_draws, MAX_BLOCK, window_end - draws)), draws < warmup
        tuned_since = window_start if is_warmup and not self._has_fixed_step else -1
        integers = np.array([draws, count, state.steps_per_draw, tuned_since])  # one dtype, for one program
        plan = BlockPlan._make([*integers, self._target_acceptance])

        def draw_block(keys: np.ndarray, log_scales: np.ndarray, walkers: Walkers) -> Any:
            proposal = state.proposal._replace(log_scales=log_scales)
            return self._landscape.run(self._kernel.draw_block, self._target, plan, proposal, walkers, keys)

        chains = len(state.walkers.z)
        keys = np.random.SeedSequence(self._options.seed).generate_state(2 * chains).reshape(-1, 2)
        end, block = self._on_all_ranks(draw_block, keys, state.proposal.log_scales, state.walkers)
        z, x, energy, diverging = (array[:, :count] for array in block)
        proposal = state.proposal._replace(log_scales=end.log_scales)
        self.state = state._replace(draws=draws + count, walkers=end.walkers, proposal=proposal)
        if not is_warmup:
            self._blocks.append(KeptDraws(x, energy, diverging))
            self.state = self.state._replace(sums=jax.tree.map(np.add, state.sums, end.sums))
        elif self._kernel.posterior.is_unbounded:  # mirrored steps must keep a diagonal covariance
            for row in range(count):  # one by one, so that the sums do not depend on the blocks
                self.state = self.state._replace(window=self.state.window.with_draw(z[:, row]))
            if draws + count == window_end < warmup:
                self._end_window(draws + count - window_start)
        return count

    def _end_window(self, length: int) -> None:
        """Adapt the steps' covariance to the window's draws, and begin the next window."""
        state, (chains, _, dimension) = self.state, self.state.walkers.z.shape
        efficiency = 1 if self._options.method == "nuts" else min(0.3 * state.steps_per_draw / dimension, 1)
        independent_draws = chains * (1 + efficiency * length) / 2
        roots = state.window.adapted_roots(state.proposal.roots, chains * length, independent_draws)
        proposal = state.proposal._replace(roots=roots)
        self.state = state._replace(proposal=proposal, window=Window.about(state.walkers.z))


def _concatenated(trees: list[Any], axis: int) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis), *trees)
