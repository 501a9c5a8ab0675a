"""Independent searches by one algorithm, with a table of how each went.

`Multistart` runs them one after another. `SideBySide` runs the same searches many at once, to fill a GPU.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.arrays import ZERO, best_of, numbered_key, tree_where
from jaxfit.algorithms.base import Abilities, Algorithm, Ending, Outcome, Reply, Request, request_shapes
from jaxfit.algorithms.settings import Count
from jaxfit.core.branching import only_if
from jaxfit.core.space import Space

_MAX_STATE_BYTES = 2**27  # for the states of all slots together, as each step reads and writes them whole


class MultistartState(NamedTuple):
    key: Array
    search: Any  # the state of the search that is running
    row: Array  # that search's row in the table
    earlier: Outcome  # [start]: the table, in which the rows before `row` are filled in


@dataclass(frozen=True)
class Multistart(Algorithm):
    """Runs `method` to its end `starts` times. Only the first search uses the user's start values.

    If `starts` is None, the method's `default_starts` says how many searches there are.
    """

    method: Algorithm
    starts: Count | None = None

    @property
    def abilities(self) -> Abilities:
        return self.method.abilities

    @property
    def planned_restarts(self) -> int:
        return self.method.planned_restarts

    def _later_search(self, key: Array, space: Space, row: Array) -> Any:
        """Return the first state of the search in `row`. Its random numbers follow from the row alone."""
        return self.method.init_numbered(numbered_key(key, row - 1), space.without_start(), row)

    def init(self, key: Array, space: Space) -> MultistartState:
        key, first_key = jax.random.split(key)
        search = self.method.init_numbered(first_key, space, 0)
        starts = self.starts or self.method.default_starts(space.dimension)
        # A search that has not begun has no begin, no end, no value and no iterations.
        fields = zip(self.method.outcome(search), (jnp.nan, jnp.nan, jnp.inf, 0, Ending.RUNNING), strict=True)
        empty = Outcome(*(jnp.full((starts, *field.shape), filler, field.dtype) for field, filler in fields))
        return MultistartState(jax.random.key_data(key), search, ZERO, empty)

    def ask(self, state: MultistartState, space: Space) -> tuple[MultistartState, Request]:
        search, request = self.method.ask(state.search, space)
        return state._replace(search=search), request

    def tell(self, state: MultistartState, space: Space, request: Request, reply: Reply) -> MultistartState:
        def is_due(state: MultistartState) -> Array:
            return ~self.method.outcome(state.search).running & (state.row + 1 < len(state.earlier.value))

        def begin_next(state: MultistartState) -> MultistartState:
            search = self._later_search(state.key, space, state.row + 1)
            return MultistartState(state.key, search, state.row + 1, self.table(state))

        # Unlike a `cond`, a loop that is not entered copies no state, and under `vmap` runs no `init`.
        search = self.method.tell(state.search, space, request, reply)
        return lax.while_loop(is_due, begin_next, state._replace(search=search))

    def table(self, state: MultistartState) -> Outcome:
        """Return a row for each start, the running one too. Those not yet begun have no iterations."""
        current = self.method.outcome(state.search)
        return jax.tree.map(lambda column, new: column.at[state.row].set(new), state.earlier, current)

    def outcome(self, state: MultistartState) -> Outcome:
        """Return the best search, with the iterations of all. It counts as running until all have ended."""
        table = self.table(state)
        return best_of(table, all_ended=~table.running.any())


class SideBySideState(NamedTuple):
    key: Array
    searches: Any  # [slot]: the states of the searches that are running
    rows: Array  # [slot]: their rows in the table
    earlier: Outcome  # [start]: filled in for the searches that have left their slots


def multistart(method: Algorithm, starts: int | None, width: int) -> Algorithm:
    """Return `method` with several starts, side by side if `ProblemTraits.width` is not 0."""
    return SideBySide(method, starts, width) if width else Multistart(method, starts)


@dataclass(frozen=True)
class SideBySide(Multistart):
    """The searches of `Multistart`, with as many at once as fit into a batch of `width` members."""

    width: int = 0

    def _slot_count(self, search: Any, space: Space, starts: int) -> int:
        request = request_shapes(self.method, search, space)
        if request.sampling is not None:  # each search chooses its random numbers, and a batch has one set
            return 1
        derivative_rows = request.derivatives.x.shape[0] if request.derivatives else 0
        members = max(request.values.x.shape[0], derivative_rows * (space.dimension + 1))
        state_bytes = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(search))
        fitting = min(self.width // members, _MAX_STATE_BYTES // state_bytes)
        return min(max(fitting, 1), starts)

    def _later_searches(self, key: Array, space: Space, rows: Array) -> Any:
        return jax.vmap(self._later_search, (None, None, 0))(key, space, rows)

    def init(self, key: Array, space: Space) -> Any:
        first = super().init(key, space)
        rows = jnp.arange(self._slot_count(first.search, space, len(first.earlier.value)), dtype=jnp.int32)
        searches = self._later_searches(first.key, space, rows)
        searches = jax.tree.map(lambda column, leaf: column.at[0].set(leaf), searches, first.search)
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
        searches = jax.vmap(self.method.tell, (0, None, 0, 0))(state.searches, space, requests, replies)
        state = state._replace(searches=searches)
        if slots == starts:
            return state
        ended = ~jax.vmap(self.method.outcome)(searches).running
        rows = state.rows.max() + jnp.cumsum(ended, dtype=jnp.int32)
        begins = ended & (rows < starts)

        def begin_next(state: SideBySideState) -> SideBySideState:
            searches = tree_where(begins, self._later_searches(state.key, space, rows), state.searches)
            new_rows = jnp.where(begins, rows, state.rows)
            return SideBySideState(state.key, searches, new_rows, self.table(state))

        return only_if(begins.any(), begin_next, state)

    def table(self, state: Any) -> Outcome:
        current = jax.vmap(self.method.outcome)(state.searches)
        return jax.tree.map(
            lambda column, new: column.at[state.rows].set(new, unique_indices=True), state.earlier, current
        )
