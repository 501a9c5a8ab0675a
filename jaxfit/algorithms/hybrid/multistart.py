"""Independent searches by one method, one after another, with a table of how each went."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.base import Abilities, Algorithm, Ending, Outcome, Reply, Request
from jaxfit.core.errors import as_count
from jaxfit.core.space import Space


class MultistartState(NamedTuple):
    key: Array
    search: Any  # the method's state
    row: Array  # of that search in the table
    earlier: Outcome  # [start]: filled in before `row`


@dataclass(frozen=True)
class Multistart(Algorithm):
    """Runs `method` to its end `starts` times. Only the first search uses the user's start values.

    If `starts` is None, the method's `default_starts` says how many searches there are.
    """

    method: Algorithm
    starts: int | None = None

    def __post_init__(self) -> None:
        if self.starts is not None or not self.method.needs_multistart:
            object.__setattr__(self, "starts", as_count(self.starts, "starts"))

    @property
    def abilities(self) -> Abilities:
        return self.method.abilities

    @property
    def planned_restarts(self) -> int:
        return self.method.planned_restarts

    def _later_search(self, key: Array, space: Space, row: Array) -> Any:
        """Its random numbers follow from its row, whenever it begins."""
        folded = jax.random.fold_in(jax.random.wrap_key_data(key), row - 1)
        return self.method.init_numbered(folded, space.without_start(), row)

    def init(self, key: Array, space: Space) -> MultistartState:
        key, first = jax.random.split(key)
        search = self.method.init_numbered(first, space, 0)
        starts = self.starts or self.method.default_starts(space.dimension)
        fields = zip(self.method.outcome(search), (jnp.nan, jnp.nan, jnp.inf, 0, Ending.RUNNING), strict=True)
        empty = Outcome(*(jnp.full((starts, *like.shape), fill, like.dtype) for like, fill in fields))
        return MultistartState(jax.random.key_data(key), search, jnp.zeros((), jnp.int32), empty)

    def ask(self, state: MultistartState, space: Space) -> tuple[MultistartState, Request]:
        search, request = self.method.ask(state.search, space)
        return state._replace(search=search), request

    def tell(self, state: MultistartState, space: Space, request: Request, reply: Reply) -> MultistartState:
        def is_due(state: MultistartState) -> Array:
            ended = self.method.outcome(state.search).ending != Ending.RUNNING
            return ended & (state.row + 1 < len(state.earlier.value))

        def begin_next(state: MultistartState) -> MultistartState:
            search = self._later_search(state.key, space, state.row + 1)
            return MultistartState(state.key, search, state.row + 1, self.table(state))

        # Unlike a `cond`, a loop that is not entered copies no state, and under `vmap` runs no `init`.
        search = self.method.tell(state.search, space, request, reply)
        return lax.while_loop(is_due, begin_next, state._replace(search=search))

    def table(self, state: MultistartState) -> Outcome:
        """A row for each start, the running one too. Those not yet begun have no iterations."""
        current = self.method.outcome(state.search)
        return jax.tree.map(lambda column, new: column.at[state.row].set(new), state.earlier, current)

    def outcome(self, state: MultistartState) -> Outcome:
        """The best search, with the iterations of all. It has its own ending once all have ended."""
        table = self.table(state)
        winner = jnp.argmin(table.value)
        best = Outcome(*(column[winner] for column in table))
        return best._replace(
            iterations=table.iterations.sum(dtype=table.iterations.dtype),
            ending=jnp.where(self._is_running(table), jnp.int32(Ending.RUNNING), best.ending),
        )

    def _is_running(self, table: Outcome) -> Array:
        return table.ending[-1] == Ending.RUNNING
