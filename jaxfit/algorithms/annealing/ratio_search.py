"""What the two methods of Optimus share: Metropolis chains under a thermostat, one for each replica.

`first_control`, `judge` and `has_ended` never see a state, so they serve `anneal` too. The rest applies them
to parameter vectors.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.algorithms.annealing import ratio_moves
from jaxfit.algorithms.annealing.thermostat import Control, Thermostat, library_of
from jaxfit.algorithms.arrays import either
from jaxfit.algorithms.base import (
    INFEASIBLE,
    Abilities,
    Batch,
    Ending,
    Outcome,
    PopulationAlgorithm,
    Reply,
    Request,
)
from jaxfit.algorithms.populations import Best
from jaxfit.core.branching import only_if
from jaxfit.core.errors import as_positive
from jaxfit.core.space import Space

MOST_REPLICAS = 10**4

_TRIES = 250  # steps in which every evaluation may fail


class RatioState(NamedTuple):
    key: Array
    members: Array  # [replica, parameter]
    values: Array  # [replica]: +inf until it has one
    reach: ratio_moves.Reach
    control: Control
    chances: Array  # for `judge`, drawn with the moves
    begin: Array
    best: Array
    best_value: Array


@dataclass(frozen=True)
class RatioSearch(Thermostat, PopulationAlgorithm):
    """Replicas that each try one move a step.

    Attributes:
        steps: The moves that each replica tries in all (NUMITER).
        move_size: One parameter moves up or down by just so much, on its own scale, as in the manual's
            tutorials. By default, half of the sizes adapt, and half are drawn over ten decades or more.
    """

    steps: int = 1_000_000
    move_size: float | None = None

    abilities = Abilities(integers=True, constraints=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(self._as_steps, "steps")
        self._check_given(as_positive, "move_size")

    def first_targets(self) -> np.ndarray:
        """Each replica's acceptance ratio for the first window."""
        raise NotImplementedError

    def next_window(self, control: Control) -> Control:
        return control

    def order(self, step: Any, chance: Any) -> Any:
        """The replica whose state each one takes after `step`, or None if they never trade."""
        return None

    def first_control(self, windows: int = 1) -> Control:
        """With a history of so many windows."""
        target = self.first_targets()
        count = len(target)
        return Control(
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

    def judge(self, control: Control, values: Any, proposed: Any, chances: Any) -> tuple[Control, Any, Any]:
        """One step, given uniform `chances` [replica + 1]. Gives the accepted moves, and then the `order`."""
        xp = library_of(proposed)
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

        def regulated(control: Control) -> Control:
            return self.next_window(self.adjusted(control))

        due = control.step % self.window == 0
        if xp is jnp:
            control = only_if(due, regulated, control)
        elif due:
            control = regulated(control)
        return control, accepted, self.order(control.step, chances[0])

    def has_ended(self, step: Any, best_value: Any) -> Any:
        return (step >= self.steps) | ((step >= _TRIES) & (best_value == np.inf))

    def init(self, key: Array, space: Space) -> RatioState:
        key, draw = jax.random.split(key)
        control = jax.tree.map(jnp.array, self.first_control())
        count = len(control.target)
        members = space.with_start(space.sample(draw, count))  # as in the manual, all share a given start
        return RatioState(
            key=jax.random.key_data(key),
            members=members,
            values=jnp.full(count, jnp.inf, float),
            reach=ratio_moves.first_reach(space, count),
            control=control,
            chances=jnp.zeros(count + 1, float),
            begin=members[0],
            best=members[0],
            best_value=jnp.full((), jnp.inf, float),
        )

    def ask(self, state: RatioState, space: Space) -> tuple[RatioState, Request]:
        (count, dimension), step = state.members.shape, state.control.step
        key = jax.random.fold_in(jax.random.wrap_key_data(state.key), step)
        draws = jax.random.uniform(key, (count + 1 + count * (dimension + 3),))
        chances, shares = draws[: count + 1], draws[count + 1 :].reshape(count, -1)
        # A replica without a value has nothing to move from, and tries a new start.
        fresh = jnp.where(step == 0, state.members, space.at_shares(shares[:, 3:]))
        moved, reach = ratio_moves.moved(state.members, state.reach, space, shares[:, :3], self.move_size)
        x = jnp.where(jnp.isfinite(state.values)[:, None], moved, fresh)
        batch = Batch.tight(x, ~self.has_ended(step, state.best_value))
        return state._replace(reach=reach, chances=chances), Request(batch)

    def tell(self, state: RatioState, space: Space, request: Request, reply: Reply) -> RatioState:
        x = request.values.x
        best, best_value = Best(state.best, state.best_value).after(x, reply.values)
        control, accepted, order = self.judge(state.control, state.values, reply.values, state.chances)
        members = jnp.where(accepted[:, None], x, state.members)
        values = jnp.where(accepted, reply.values, state.values)
        reach = ratio_moves.learnt(state.reach, accepted)
        if order is not None:
            members, values, reach = jax.tree.map(lambda rows: rows[order], (members, values, reach))
        told = state._replace(
            members=members,
            values=values,
            reach=reach,
            control=control,
            best=best,
            best_value=best_value,
        )
        ended = self.has_ended(state.control.step, state.best_value)
        return either(ended, state, told)

    def outcome(self, state: RatioState) -> Outcome:
        step, value = state.control.step, state.best_value
        ending = jnp.where(value < jnp.inf, Ending.MAX_ITERATIONS, Ending.FAILED)
        ending = jnp.where(self.has_ended(step, value), ending, Ending.RUNNING)
        return Outcome(state.begin, state.best, value, step, ending.astype(jnp.int32))
