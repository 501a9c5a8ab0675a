"""The chains of one sampling, as the host sees them between two blocks of draws.

Every rank holds them all, and advances its share. A chain's random numbers follow from the seed, its number
and the step. So the draws do not depend on the ranks, on the lengths of the blocks, or on a resume.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.analysis.concerns import finds
from jaxfit.analysis.landscape import Landscape, Local
from jaxfit.analysis.profile.optima import QUICK, good_points, optima_of
from jaxfit.analysis.sampling import tuning
from jaxfit.analysis.sampling.blocks import BLOCK, Advance, Block, Orders, Place
from jaxfit.analysis.sampling.kernels import Moves, Nuts, Outcome, RandomWalk, Walkers
from jaxfit.analysis.sampling.mode import Energy
from jaxfit.analysis.sampling.options import Options
from jaxfit.analysis.sampling.posterior import Energies, Target, posterior_of
from jaxfit.analysis.sampling.width import WARMUP, default_chains, thinning
from jaxfit.core.devices import placement
from jaxfit.core.errors import InputError
from jaxfit.core.stored_keys import restored_tree, tree_by_key
from jaxfit.runtime.mpi.world import World


class State(NamedTuple):
    """All that it takes to go on."""

    made: Any  # draws, with those of the warm-up
    warmup: Any
    thin: Any
    walkers: Walkers
    moves: Moves
    window: tuning.Window
    sums: Outcome  # since the warm-up; without the tally, which the landscape keeps
    is_determined: Any  # by the Fisher information

    @classmethod
    def blank(cls) -> "State":
        """With every field, and no values."""
        walkers = Walkers(0, Energies(0, 0, 0), 0)  # type: ignore[arg-type]
        return cls(0, 0, 0, walkers, Moves(0, 0, 0), tuning.Window(0, 0, 0), Outcome(0, 0, 0, None), 0)

    def arrays(self) -> dict[str, np.ndarray]:
        return tree_by_key({"state": self}, "/")

    def with_arrays(self, arrays: Mapping[str, np.ndarray]) -> "State":
        return restored_tree({"state": self}, arrays, "/")["state"]


class Chains:
    state: State

    def __init__(self, landscape: Landscape, factor: float, options: Options, world: World) -> None:
        self._landscape, self._options, self._world = landscape, options, world
        method, settings, size = options.method, options.settings, len(landscape.names)
        self._is_fixed = "step_size" in settings
        posterior = posterior_of(landscape, is_open=method != "mh" and not self._is_fixed)
        self._kernel = (
            Nuts(posterior, settings.get("max_doublings", 8))
            if method == "nuts"
            else RandomWalk(posterior, settings.get("exchange_every", 1))
        )
        self._target = Target(landscape.setting, np.float64(factor))
        # For a random walk, the best rate falls from 0.44 in one dimension to 0.234 in many.
        self._acceptance = settings.get("acceptance", 0.8 if method == "nuts" else 0.234 + 0.206 / size)
        self._x, self._energy = list[np.ndarray](), list[np.ndarray]()
        self._diverging = list[np.ndarray]()

    def begin(self, local: Local, is_determined: np.ndarray, chains: int | None, draws: int | None) -> None:
        """Without `chains`, their number suits the device and the `draws` that each is to make."""
        landscape, (method, _, warmup, seed, _, settings) = self._landscape, self._options
        posterior, factor, size = self._kernel.posterior, float(self._target.factor), len(landscape.names)
        betas = (
            tuning.ladder(landscape, factor, local.value, settings, seed) if method == "pt" else np.ones(1)
        )
        if chains is None:
            traits, ranks = landscape.objective.traits, self._world.size
            suited = default_chains(placement(), traits, method, len(betas), size, draws, ranks)
            chains = ranks * min(self._world.allgather(suited))  # their cards may differ
        shape = chains, len(betas)
        energy = Energy(landscape, posterior, self._target)
        first = tuning.guess(landscape, posterior, mode := energy.mode(local))
        rivals = tuning.rivals_of(landscape, energy, mode, first, self._other_points(local))
        walkers = tuning.starts(landscape, posterior, first, rivals, shape, seed, self._placed)
        length = size**-0.25 / 2 if method == "nuts" else 2.38 / math.sqrt(size)
        roots = np.array([first.root / math.sqrt(max(beta, 1e-4)) for beta in betas])
        if self._is_fixed:
            length, roots = settings["step_size"] / math.sqrt(size), np.tile(np.eye(size), (len(betas), 1, 1))
        self.state = State(
            0,
            WARMUP if warmup is None else warmup,
            thinning(self._options, size),
            walkers,
            Moves(betas, roots, np.full(shape, math.log(length))),
            tuning.Window.about(walkers.z),
            Outcome(np.zeros(shape), np.zeros(shape), np.zeros(shape[0]), None),
            is_determined,
        )

    def _other_points(self, best: Local) -> np.ndarray:
        """Where other modes may be. A fit of one search cannot tell of any, so then they are looked for."""
        landscape, fitted = self._landscape, self._landscape.fitted
        points = good_points(landscape, best, float(self._target.factor))
        if finds(fitted)[1] >= QUICK:
            return points
        return np.r_[landscape.from_linear(optima_of(fitted, self._options.value_is, QUICK).sets[1:]), points]

    def restore(self, state: State, x: np.ndarray, energy: np.ndarray, diverging: np.ndarray) -> None:
        old, new = state.walkers.at, self._placed(state.walkers.z).at
        before, now = (own.likelihood[:, 0] + own.rest[:, 0] for own in (old, new))
        if np.isclose(before, now, rtol=1e-5, atol=1e-3).mean() < 0.5:
            raise InputError(
                "the stored chains are of another posterior, as the model, the data or a prior has "
                "changed; sample with another seed"
            )
        self.state, self._x, self._energy = state, [x], [energy]
        self._diverging = [diverging]

    def _shared(self, program: Any, shared: Any, own: Any) -> Any:
        """`program(shared(rows), own[rows])` for this rank's rows of the chains, joined with the others'."""
        landscape, count = self._landscape, len(jax.tree.leaves(own)[0])
        rows = np.array_split(np.arange(count), self._world.size)[self._world.rank]
        before = landscape.evaluation_counts.copy()
        found = None
        if len(rows):
            found = jax.device_get(
                landscape.run(program, self._target, *shared(jax.tree.map(lambda one: one[rows], own)))
            )
        parts, tallies = zip(
            *self._world.allgather((found, landscape.evaluation_counts - before)), strict=True
        )
        landscape.evaluation_counts = before + sum(tallies)
        return jax.tree.map(lambda *some: np.concatenate(some), *(part for part in parts if part is not None))

    def _placed(self, z: np.ndarray) -> Walkers:
        return self._shared(Place(self._kernel), lambda z: [z], z)

    @property
    def kept(self) -> int:
        return max(int(self.state.made - self.state.warmup), 0)

    def draws(self) -> tuple[np.ndarray, np.ndarray]:
        """[chain, draw, parameter] in the search space, and their energies."""
        chains, _, size = self.state.walkers.z.shape
        self._x = [np.concatenate([np.zeros((chains, 0, size)), *self._x], axis=1)]
        self._energy = [np.concatenate([np.zeros((chains, 0)), *self._energy], axis=1)]
        return self._x[0], self._energy[0]

    def diverging(self) -> np.ndarray:
        """[chain, draw]: whether a trajectory that led to the draw has diverged."""
        none = np.zeros((len(self.state.walkers.z), 0), bool)
        self._diverging = [np.concatenate([none, *self._diverging], axis=1)]
        return self._diverging[0]

    def advance(self, most: int) -> int:
        """By so many draws at most. It returns how many."""
        state, seed = self.state, self._options.seed
        made, warmup = int(state.made), int(state.warmup)
        ends = [0, *tuning.window_ends(warmup), warmup]
        since = max(end for end in ends if end <= made)
        until = min((end for end in ends if end > made), default=math.inf)
        count, is_warming = int(min(most, BLOCK, until - made)), made < warmup
        tuned_since = since if is_warming and not self._is_fixed else -1
        orders = Orders(*np.array([made, count, state.thin, tuned_since]), np.float64(self._acceptance))  # type: ignore[call-arg]
        keys = np.random.SeedSequence(seed).generate_state(2 * len(state.walkers.z)).reshape(-1, 2)
        block: Block = self._shared(
            Advance(self._kernel),
            lambda own: (state.moves._replace(log_scales=own[0]), *own[1:], orders),
            (state.moves.log_scales, state.walkers, keys),
        )
        state = state._replace(
            made=made + count, walkers=block.walkers, moves=state.moves._replace(log_scales=block.log_scales)
        )
        if is_warming:
            self.state = self._tuned(state, block.z[:, :count], since, until == made + count < warmup)
            return count
        self._x.append(block.x[:, :count])
        self._energy.append(block.energy[:, :count])
        self._diverging.append(block.diverging[:, :count])
        self.state = state._replace(sums=jax.tree.map(np.add, state.sums, block.sums))
        return count

    def _tuned(self, state: State, z: np.ndarray, since: int, ends_window: bool) -> State:
        window, (chains, _, size), draws = state.window, state.walkers.z.shape, int(state.made) - since
        if not self._kernel.posterior.is_open:
            return state
        for row in range(z.shape[1]):  # one by one, so that the sums do not depend on the blocks
            window = window.with_draw(z[:, row])
        if not ends_window:
            return state._replace(window=window)
        renewal = 1 if self._options.method == "nuts" else min(0.3 * state.thin / size, 1)
        roots = tuning.reshaped(state.moves.roots, window, chains * draws, chains * (1 + renewal * draws) / 2)
        return state._replace(
            moves=state.moves._replace(roots=roots), window=tuning.Window.about(state.walkers.z)
        )
