"""Simulated annealing in independent Metropolis chains, as in PyBNF (Mitra et al. 2019)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.base import (
    Abilities,
    Batch,
    Ending,
    Outcome,
    PopulationAlgorithm,
    ProblemTraits,
    Reply,
    Request,
)
from jaxfit.algorithms.checks import as_count_up_to, require_flags
from jaxfit.algorithms.populations import Best
from jaxfit.core.draws import uniform
from jaxfit.core.errors import InputError, as_count, as_number, as_positive
from jaxfit.core.space import Space

_MOST_CHAINS = 10**6
_WINDOW = 25  # moves by which a chain's step is judged
_DRAWS = 100  # for each chain, which may all fail


class ChainsState(NamedTuple):
    key: Array
    members: Array  # [chain, parameter]
    values: Array  # [chain]
    betas: Array  # [chain]: inverse temperatures
    steps: Array  # [chain]: as shares of `Space.size`
    downhill: Array  # [chain]: moves of this window that lowered the value
    uphill: Array  # [chain]: and the others that were accepted
    chances: Array  # [chain]: the uniform draws that decide on the moves under way
    begin: Array
    best: Best
    iteration: Array
    ending: Array


@dataclass(frozen=True)
class SimulatedAnnealing(PopulationAlgorithm):
    """Simulated annealing: chains accept a rise with the chance exp(-beta * rise), as beta grows.

    Attributes:
        chains: How many there are (PyBNF's `population_size`). By default 8, or one for each worker.
        step: The length of a move, as a share of the parameters' ranges (PyBNF's `step_size`).
        adapt: Whether a chain that no longer moves halves its step, and one that only descends doubles it.
        beta: The inverse temperature at the start, in inverse units of the objective.
        cooling: What a chain adds to its beta each time that it accepts a rise.
        max_beta: If given, a chain ends there (`beta_max`).
        max_iterations: The moves that each chain tries.
    """

    chains: int | None = None
    step: float = 0.02
    adapt: bool = True
    beta: float = 1.0
    cooling: float = 0.01
    max_beta: float | None = None
    max_iterations: int = 10000
    _workers: int = 0

    abilities = Abilities(integers=True, constraints=True)

    def __post_init__(self) -> None:
        if self.chains is not None:
            object.__setattr__(self, "chains", as_count_up_to(self.chains, "chains", _MOST_CHAINS))
        object.__setattr__(self, "max_iterations", as_count(self.max_iterations, "max_iterations"))
        for name in ("step", "beta", "cooling"):
            object.__setattr__(self, name, as_positive(getattr(self, name), name))
        require_flags(self, "adapt")
        if self.max_beta is not None:
            object.__setattr__(self, "max_beta", as_number(self.max_beta, "max_beta"))
            if self.max_beta <= self.beta:
                raise InputError(
                    f"max_beta must be above beta, which is {self.beta:g}, not {self.max_beta:g}"
                )

    def suited_to(self, traits: ProblemTraits) -> "SimulatedAnnealing":
        return replace(self, _workers=traits.workers)

    def init(self, key: Array, space: Space) -> ChainsState:
        key, draw = jax.random.split(key)
        members = space.sample(draw, self.chains or self._workers or 8)
        begin, zeros = space.with_start(members[0]), jnp.zeros(len(members))
        return ChainsState(
            key=jax.random.key_data(key),
            members=members.at[0].set(begin),
            values=zeros + jnp.inf,
            betas=zeros + self.beta,
            steps=zeros + self.step,
            downhill=zeros,
            uphill=zeros,
            chances=zeros,
            begin=begin,
            best=Best.at(begin),
            iteration=jnp.zeros((), int),
            ending=jnp.full((), Ending.RUNNING, jnp.int32),
        )

    def _warm(self, betas: Array) -> Array:
        return betas < (self.max_beta or jnp.inf)

    def ask(self, state: ChainsState, space: Space) -> tuple[ChainsState, Request]:
        draws = uniform(state.key, state.iteration, len(state.members), 2 * space.dimension + 1)
        shares, jumps = jnp.split(draws[:, 1:], 2, axis=1)
        direction = jax.scipy.special.ndtri(jnp.maximum(shares, 1e-300))
        direction /= jnp.linalg.norm(direction, axis=1, keepdims=True)
        move = state.steps[:, None] * space.size * direction
        # A short step would never leave an integer's cell. About one integer in each move goes next door.
        move = jnp.where(space.integer & (abs(move) < 1), jnp.sign(move) * (jumps < direction**2), move)
        x = space.reflect(state.members + move)
        fresh = jnp.where(state.iteration == 0, state.members, space.at_shares(shares))
        x = jnp.where(jnp.isfinite(state.values)[:, None] & jnp.isfinite(x), x, fresh)
        active = self._warm(state.betas) & (state.ending == Ending.RUNNING)
        return state._replace(chances=draws[:, 0]), Request(Batch.tight(x, active))

    def tell(self, state: ChainsState, space: Space, request: Request, reply: Reply) -> ChainsState:
        x, running = request.values.x, state.ending == Ending.RUNNING
        rise = jnp.where(jnp.isfinite(reply.values), reply.values - state.values, jnp.inf)
        accepted = state.chances < jnp.exp(-state.betas * rise)
        betas = state.betas + self.cooling * (accepted & (rise > 0))
        downhill, uphill = state.downhill + (rise < 0), state.uphill + (accepted & (rise >= 0))
        best, iteration = state.best.after(x, reply.values), state.iteration + running
        judged = self.adapt & (iteration % _WINDOW == 0)
        # On a slope that is long beside the step, half of all moves descend.
        factor = jnp.where(downhill == 0, 0.5, jnp.where(downhill > _WINDOW / 3, 2.0, 1.0))
        resized = judged & (uphill == 0) & jnp.isfinite(state.values)
        over = (iteration >= self.max_iterations) | (jnp.isinf(best.value) & (iteration >= _DRAWS))
        ending = jnp.select(
            [over & jnp.isinf(best.value), ~self._warm(betas).any(), over],
            [Ending.FAILED, Ending.CONVERGED, Ending.MAX_ITERATIONS],
            Ending.RUNNING,
        )
        return state._replace(
            members=jnp.where(accepted[:, None], x, state.members),
            values=jnp.where(accepted, reply.values, state.values),
            betas=betas,
            steps=jnp.where(resized, jnp.maximum(state.steps * factor, 1e-30), state.steps),
            downhill=jnp.where(judged, 0, downhill),
            uphill=jnp.where(judged, 0, uphill),
            best=best,
            iteration=iteration,
            ending=ending.astype(jnp.int32),
        )

    def outcome(self, state: ChainsState) -> Outcome:
        return Outcome(state.begin, *state.best, state.iteration, state.ending)
