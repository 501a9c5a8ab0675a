"""What acceptance-ratio annealing and replica exchange share: Metropolis chains under a thermostat.

Both methods are from the R package Optimus, which calls each chain a replica.

`first_control`, `judge` and `has_ended` see only energies and never a chain's point, so `jaxfit.anneal` uses
them for arbitrary Python objects too. The other methods apply them to parameter vectors.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.algorithms.annealing.thermostat import Steps, Thermostat, ThermostatState, array_library
from jaxfit.algorithms.arrays import INFINITY, BestPoint, numbered_key, tree_where, widest_move
from jaxfit.algorithms.base import INFEASIBLE, Abilities, Algorithm, Batch, Ending, Outcome, Reply, Request
from jaxfit.algorithms.settings import Positive
from jaxfit.core.branching import only_if
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

MAX_REPLICAS = 10**4

_MAX_FAILED_STEPS = 250  # steps in which every evaluation may fail
_FINEST = 1e-10  # the smallest size, relative to a parameter's resolution
_WIDER, _NARROWER = 2.0, 0.5**0.5  # one acceptance balances two rejections


class MoveSizes(NamedTuple):
    """The move rule for parameter vectors, which Optimus leaves to its user. One parameter changes at a time.

    Half of the moves have a size that is drawn from all decades. At a lower temperature, fewer of those
    decades are accepted, so a falling acceptance ratio cools the search steadily down to the last digits. But
    few of these sizes are useful at any one time. So the other half of the moves have about the adapted
    `size`, at which a third of the parameter's moves are accepted.
    """

    size: Array  # [replica, parameter]
    was_used: Annotated[Array, StoredAs("on_trial")]  # whether the last move was of about that size

    @classmethod
    def first(cls, space: Space, replicas: int) -> "MoveSizes":
        size = jnp.tile(0.1 * space.size, (replicas, 1))
        return cls(size, jnp.zeros(size.shape, bool))

    def propose(
        self, x: Array, space: Space, uniforms: Array, fixed_size: float | None
    ) -> tuple[Array, "MoveSizes"]:
        """Return each replica's point after one move, from the `uniforms` [replica, 3]."""
        parameter_draw, sign_draw, size_draw = uniforms.T[:, :, None]
        chosen = jnp.arange(space.dimension) == (parameter_draw * space.dimension).astype(int)
        move_sizes = self
        if fixed_size is None:
            finest = jnp.where(space.integer, 0.5, _FINEST * space.resolution(x))
            largest = widest_move(space)
            move_sizes = MoveSizes(jnp.clip(self.size, finest, largest), chosen & (size_draw < 0.5))
            # The square favours the large sizes, which cross barriers.
            drawn = largest * (finest / largest) ** ((2 * size_draw - 1) ** 2)
            size = jnp.where(size_draw < 0.5, move_sizes.size * (0.5 + 2 * size_draw), drawn)
        else:
            size = jnp.full_like(x, fixed_size)
        size = jnp.where(space.integer, jnp.maximum(jnp.round(size), 1), size)
        change = jnp.where(sign_draw < 0.5, -1, 1) * size
        # A mirror would send an integer on a bound back to where it is.
        change = jnp.where(space.integer & (space.clip(x + change) != x + change), -change, change)
        return jnp.where(chosen, space.reflect(x + change), x), move_sizes

    def adapted(self, accepted: Array) -> "MoveSizes":
        """Widen the sizes whose moves were accepted, and narrow those whose moves were rejected."""
        factor = jnp.where(accepted[:, None], _WIDER, _NARROWER)
        return self._replace(size=jnp.where(self.was_used, factor * self.size, self.size))


class RatioState(NamedTuple):
    key: Array
    members: Array  # [replica, parameter]
    values: Array  # [replica]: +inf until it has one
    move_sizes: Annotated[MoveSizes, StoredAs("reach")]
    control: ThermostatState
    chances: Array  # the uniform numbers for `judge`, kept from `ask` to `tell`
    begin: Array
    best: Array
    best_value: Array = INFINITY


@dataclass(frozen=True)
class RatioSearch(Thermostat, Algorithm):
    """Replicas that each try one move a step.

    Attributes:
        steps: The moves that each replica tries in all (NUMITER).
        move_size: One parameter moves up or down by just so much, on its own scale, as in the manual's
            tutorials. By default, half of the sizes adapt, and half are drawn over ten decades or more.
    """

    steps: Steps = 1_000_000
    move_size: Positive | None = None

    abilities = Abilities(integers=True, constraints=True)

    @abstractmethod
    def first_targets(self) -> np.ndarray:
        """Return each replica's target acceptance ratio for the first window."""

    def next_window(self, control: ThermostatState) -> ThermostatState:
        """Return the thermostat's state with the targets of the window that begins now."""
        return control

    def exchange_order(self, step: Any, chance: Any) -> Any:
        """Return the replica whose state each one takes after `step`, or None. `chance` is uniform."""
        return None

    def first_control(self, windows: int = 1) -> ThermostatState:
        """Return the thermostat's first state, with room for a history of so many `windows`."""
        target = self.first_targets()
        count = len(target)
        return ThermostatState(
            step=np.zeros((), int),
            target=target,
            temperature=np.full(count, self.temperature or 0.0),
            accepted=np.zeros(count, int),
            climbed=np.zeros(count, bool),
            refused=np.zeros(count, bool),
            streak=np.zeros(count, int),
            on_target=np.zeros(count, bool),
            opening=np.zeros(count),
            history=np.zeros((windows, 3, count)),
        )

    def judge(
        self, control: ThermostatState, values: Any, proposed: Any, chances: Any
    ) -> tuple[ThermostatState, Any, Any]:
        """Decide on one move of each replica, and advance the thermostat.

        Args:
            control: The thermostat's state.
            values: [replica]: the present energies.
            proposed: [replica]: the energies after the moves.
            chances: [1 + replica]: uniform numbers, the first for the exchange.

        Returns:
            The thermostat's next state, which moves are accepted, and the `exchange_order`.
        """
        xp = array_library(proposed)
        # Failures and penalties only have a rank: no temperature lets a chain climb into them.
        comparable = xp.maximum(values, proposed) < INFEASIBLE
        change = xp.where(comparable, proposed, 0.0) - xp.where(comparable, values, 0.0)
        temperature = self.first_temperature(control, change)
        metropolis = change <= -temperature * xp.log1p(-chances[1:])  # with probability exp(-change / T)
        accepted = xp.where(comparable, metropolis, (proposed <= values) & (proposed < np.inf))
        control = control._replace(
            step=control.step + 1,
            temperature=temperature,
            accepted=control.accepted + accepted,
            climbed=control.climbed | (metropolis & (change > 0)),
            refused=control.refused | ~metropolis,
        )

        def end_window(control: ThermostatState) -> ThermostatState:
            return self.next_window(self.adjust_temperatures(control))

        ends_window = control.step % self.window == 0
        if xp is jnp:
            control = only_if(ends_window, end_window, control)
        elif ends_window:
            control = end_window(control)
        return control, accepted, self.exchange_order(control.step, chances[0])

    def has_ended(self, step: Any, best_value: Any) -> Any:
        """Return whether all steps are taken, or so many have failed that there is no hope of a value."""
        return (step >= self.steps) | ((step >= _MAX_FAILED_STEPS) & (best_value == np.inf))

    def init(self, key: Array, space: Space) -> RatioState:
        key, sample_key = jax.random.split(key)
        control = jax.tree.map(jnp.array, self.first_control())
        count = len(control.target)
        # As in the manual, all replicas share the start values that the user gives.
        members = space.with_start(space.sample(sample_key, count))
        return RatioState(
            key=jax.random.key_data(key),
            members=members,
            values=jnp.full(count, jnp.inf, float),
            move_sizes=MoveSizes.first(space, count),
            control=control,
            chances=jnp.zeros(count + 1, float),
            begin=members[0],
            best=members[0],
        )

    def ask(self, state: RatioState, space: Space) -> tuple[RatioState, Request]:
        (count, dimension), step = state.members.shape, state.control.step
        key = numbered_key(state.key, step)
        draws = jax.random.uniform(key, (count + 1 + count * (dimension + 3),))
        chances, uniforms = draws[: count + 1], draws[count + 1 :].reshape(count, -1)
        # A replica without a value has nothing to move from, and tries a new start.
        random_points = jnp.where(step == 0, state.members, space.at_shares(uniforms[:, 3:]))
        moved, move_sizes = state.move_sizes.propose(state.members, space, uniforms[:, :3], self.move_size)
        x = jnp.where(jnp.isfinite(state.values)[:, None], moved, random_points)
        batch = Batch.tight(x, ~self.has_ended(step, state.best_value))
        return state._replace(move_sizes=move_sizes, chances=chances), Request(batch)

    def tell(self, state: RatioState, space: Space, request: Request, reply: Reply) -> RatioState:
        x = request.values.x
        best, best_value = BestPoint(state.best, state.best_value).updated(x, reply.values)
        control, accepted, order = self.judge(state.control, state.values, reply.values, state.chances)
        members = jnp.where(accepted[:, None], x, state.members)
        values = jnp.where(accepted, reply.values, state.values)
        move_sizes = state.move_sizes.adapted(accepted)
        if order is not None:
            members, values = members[order], values[order]
            move_sizes = jax.tree.map(lambda rows: rows[order], move_sizes)
        updated = state._replace(members=members, values=values, move_sizes=move_sizes, control=control)
        ended = self.has_ended(state.control.step, state.best_value)
        return tree_where(ended, state, updated._replace(best=best, best_value=best_value))

    def outcome(self, state: RatioState) -> Outcome:
        step, value = state.control.step, state.best_value
        ending = jnp.where(value < jnp.inf, Ending.MAX_ITERATIONS, Ending.FAILED)
        ending = jnp.where(self.has_ended(step, value), ending, Ending.RUNNING)
        return Outcome(state.begin, state.best, value, step, ending.astype(jnp.int32))

    # A checkpoint of `jaxfit.anneal` stores every field, so this class must not inherit the hidden field of
    # `PopulationAlgorithm`, and has these two methods of its own.

    def members(self, state: RatioState) -> tuple[Array, Array]:
        return state.members, state.values

    def with_migrants(self, state: Any, space: Space, is_migrant: Array, x: Array, values: Array) -> Any:
        return state._replace(members=x, values=values)
