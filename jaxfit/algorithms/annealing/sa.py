"""Simulated annealing in independent Metropolis chains, as in PyBNF (Mitra et al. 2019)."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import RUNNING, ZERO_64, BestPoint, first_ending, first_population
from jaxfit.algorithms.base import Abilities, Batch, Ending, Outcome, Reply, Request
from jaxfit.algorithms.population.base import PopulationAlgorithm
from jaxfit.algorithms.settings import Count, Flag, Positive, at_most
from jaxfit.core.draws import uniform
from jaxfit.core.errors import InputError, as_number
from jaxfit.core.space import Space

_WINDOW = 25  # moves between two adjustments of a chain's step
_MAX_FAILED_DRAWS = 100  # points for each chain that may all fail before the search gives up


class SAState(NamedTuple):
    key: Array
    members: Array  # [chain, parameter]
    values: Array  # [chain]
    betas: Array  # [chain]: inverse temperatures
    steps: Array  # [chain]: as shares of `Space.size`
    downhill: Array  # [chain]: moves of this window that lowered the value
    uphill: Array  # [chain]: the other moves of this window that were accepted
    chances: Array  # [chain]: the uniform draws that decide on the moves under way
    begin: Array
    best: BestPoint
    iteration: Array = ZERO_64
    ending: Array = RUNNING


@dataclass(frozen=True)
class SimulatedAnnealing(PopulationAlgorithm):
    """Simulated annealing: chains accept a rise with the chance exp(-beta * rise), as beta grows.

    Attributes:
        chains: The number of chains (PyBNF's `population_size`). By default 8, or one for each worker.
        step: The length of a move, as a share of the parameters' ranges (PyBNF's `step_size`).
        adapt: Whether a chain that no longer moves halves its step, and one that only descends doubles it.
        beta: The inverse temperature at the start, in inverse units of the objective.
        cooling: What a chain adds to its beta each time that it accepts a rise.
        max_beta: If given, a chain ends there (`beta_max`).
        max_iterations: The moves that each chain tries.
    """

    chains: Annotated[Count, at_most(10**6)] | None = None
    step: Positive = 0.02
    adapt: Flag = True
    beta: Positive = 1.0
    cooling: Positive = 0.01
    max_beta: Annotated[float, as_number] | None = None
    max_iterations: Count = 10000

    abilities = Abilities(integers=True, constraints=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_beta is not None and self.max_beta <= self.beta:
            raise InputError(f"max_beta must be above beta, which is {self.beta:g}, not {self.max_beta:g}")

    def init(self, key: Array, space: Space) -> SAState:
        key, members, begin = first_population(key, space, self.chains or self._workers or 8)
        zeros = jnp.zeros(len(members))
        return SAState(
            key=key,
            members=members,
            values=zeros + jnp.inf,
            betas=zeros + self.beta,
            steps=zeros + self.step,
            downhill=zeros,
            uphill=zeros,
            chances=zeros,
            begin=begin,
            best=BestPoint(begin),
        )

    def _is_warm(self, betas: Array) -> Array:
        """Return which chains have yet to reach `max_beta`."""
        return betas < (self.max_beta or jnp.inf)

    def ask(self, state: SAState, space: Space) -> tuple[SAState, Request]:
        draws = uniform(state.key, state.iteration, len(state.members), 2 * space.dimension + 1)
        uniforms, jump_draws = jnp.split(draws[:, 1:], 2, axis=1)
        direction = jax.scipy.special.ndtri(jnp.maximum(uniforms, 1e-300))
        direction /= jnp.linalg.norm(direction, axis=1, keepdims=True)
        move = state.steps[:, None] * space.size * direction
        # A short step would never leave an integer's cell. So about one integer in each move changes by 1.
        move = jnp.where(space.integer & (abs(move) < 1), jnp.sign(move) * (jump_draws < direction**2), move)
        x = space.reflect(state.members + move)
        random_points = jnp.where(state.iteration == 0, state.members, space.at_shares(uniforms))
        x = jnp.where(jnp.isfinite(state.values)[:, None] & jnp.isfinite(x), x, random_points)
        active = self._is_warm(state.betas) & (state.ending == Ending.RUNNING)
        return state._replace(chances=draws[:, 0]), Request(Batch.tight(x, active))

    def tell(self, state: SAState, space: Space, request: Request, reply: Reply) -> SAState:
        x, running = request.values.x, state.ending == Ending.RUNNING
        rise = jnp.where(jnp.isfinite(reply.values), reply.values - state.values, jnp.inf)
        accepted = state.chances < jnp.exp(-state.betas * rise)
        betas = state.betas + self.cooling * (accepted & (rise > 0))
        downhill, uphill = state.downhill + (rise < 0), state.uphill + (accepted & (rise >= 0))
        best, iteration = state.best.updated(x, reply.values), state.iteration + running
        ends_window = self.adapt & (iteration % _WINDOW == 0)
        # On a slope that is much longer than the step, half of all moves descend.
        factor = jnp.where(downhill == 0, 0.5, jnp.where(downhill > _WINDOW / 3, 2.0, 1.0))
        resized = ends_window & (uphill == 0) & jnp.isfinite(state.values)
        gives_up = jnp.isinf(best.value) & (iteration >= _MAX_FAILED_DRAWS)
        out_of_moves = (iteration >= self.max_iterations) | gives_up
        conditions = {
            Ending.FAILED: out_of_moves & jnp.isinf(best.value),
            Ending.CONVERGED: ~self._is_warm(betas).any(),
            Ending.MAX_ITERATIONS: out_of_moves,
        }
        return state._replace(
            members=jnp.where(accepted[:, None], x, state.members),
            values=jnp.where(accepted, reply.values, state.values),
            betas=betas,
            steps=jnp.where(resized, jnp.maximum(state.steps * factor, 1e-30), state.steps),
            downhill=jnp.where(ends_window, 0, downhill),
            uphill=jnp.where(ends_window, 0, uphill),
            best=best,
            iteration=iteration,
            ending=first_ending(conditions),
        )

    def outcome(self, state: SAState) -> Outcome:
        return Outcome(state.begin, *state.best, state.iteration, state.ending)
