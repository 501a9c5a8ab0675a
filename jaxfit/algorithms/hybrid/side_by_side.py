"""Independent searches by one method, many at once, with a table of how each went."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import either
from jaxfit.algorithms.base import Algorithm, Ending, Outcome, Reply, Request, request_shapes
from jaxfit.algorithms.hybrid.multistart import Multistart
from jaxfit.core.branching import only_if
from jaxfit.core.space import Space

_MOST_BYTES = 2**27  # of all searches' states, as each step reads and writes them whole


class SideBySideState(NamedTuple):
    key: Array
    searches: Any  # [slot]: the method's states
    rows: Array  # [slot]: of those searches in the table
    earlier: Outcome  # [start]: filled in for the searches that have left their slots


def multistart(method: Algorithm, starts: int | None, width: int) -> Algorithm:
    """With `width` as in `ProblemTraits`."""
    return SideBySide(method, starts, width) if width else Multistart(method, starts)


@dataclass(frozen=True)
class SideBySide(Multistart):
    """The very searches of `Multistart`, with as many at once as fit into a batch of `width` members."""

    width: int = 0

    def _slots(self, search: Any, space: Space, starts: int) -> int:
        request = request_shapes(self.method, search, space)
        if request.sampling is not None:  # each search chooses its random numbers, and a batch has one set
            return 1
        derivatives = request.derivatives.x.shape[0] * (space.dimension + 1) if request.derivatives else 0
        state_bytes = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(search))
        room = min(self.width // max(request.values.x.shape[0], derivatives), _MOST_BYTES // state_bytes)
        return min(max(room, 1), starts)

    def _later_searches(self, key: Array, space: Space, rows: Array) -> Any:
        return jax.vmap(self._later_search, (None, None, 0))(key, space, rows)

    def init(self, key: Array, space: Space) -> Any:
        first = super().init(key, space)
        rows = jnp.arange(self._slots(first.search, space, len(first.earlier.value)), dtype=jnp.int32)
        searches = jax.tree.map(
            lambda column, leaf: column.at[0].set(leaf),
            self._later_searches(first.key, space, rows),
            first.search,
        )
        return SideBySideState(first.key, searches, rows, first.earlier)

    def ask(self, state: Any, space: Space) -> tuple[Any, Request]:
        searches, requests = jax.vmap(self.method.ask, (0, None))(state.searches, space)
        sampling = jax.tree.map(lambda column: column[0], requests.sampling)
        joined = jax.tree.map(lambda column: jax.lax.collapse(column, 0, 2), requests._replace(sampling=None))
        return state._replace(searches=searches), joined._replace(sampling=sampling)

    def tell(self, state: Any, space: Space, request: Request, reply: Reply) -> Any:
        slots, starts = len(state.rows), len(state.earlier.value)
        requests, replies = jax.tree.map(
            lambda column: column.reshape(slots, len(column) // slots, *column.shape[1:]),
            (request._replace(sampling=None), reply),
        )
        requests = requests._replace(sampling=jax.tree.map(lambda leaf: leaf[None], request.sampling))
        told = jax.vmap(self.method.tell, (0, None, 0, 0))(state.searches, space, requests, replies)
        state = state._replace(searches=told)
        if slots == starts:
            return state
        ended = jax.vmap(self.method.outcome)(told).ending != Ending.RUNNING
        rows = state.rows.max() + jnp.cumsum(ended, dtype=jnp.int32)
        begins = ended & (rows < starts)

        def begin_next(state: SideBySideState) -> SideBySideState:
            searches = either(begins, self._later_searches(state.key, space, rows), state.searches)
            return SideBySideState(
                state.key, searches, jnp.where(begins, rows, state.rows), self.table(state)
            )

        return only_if(begins.any(), begin_next, state)

    def table(self, state: Any) -> Outcome:
        current = jax.vmap(self.method.outcome)(state.searches)
        return jax.tree.map(
            lambda column, new: column.at[state.rows].set(new, unique_indices=True), state.earlier, current
        )

    def _is_running(self, table: Outcome) -> Array:
        return (table.ending == Ending.RUNNING).any()
