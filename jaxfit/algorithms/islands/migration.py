"""The island model: at fixed intervals, each population sends members to its neighbours.

In a round of migration (see `Policy`), a member passes through these stages:

    emigrant    It is chosen by `send`, and a copy goes into the island's message. The member itself stays.
    offer       The copy has reached a neighbour, along with those from the neighbour's other senders.
    candidate   It is among the best offers, differs from all members there, and is paired with the member
                that `replace` chooses.
    migrant     It has been accepted, and has taken that member's place with the value that it came with.

No migrant is evaluated again, and this policy remembers nothing from one round to the next.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.base import Algorithm, MigrationMessage, MigrationState, Policy
from jaxfit.algorithms.settings import Count, at_most, one_of
from jaxfit.core.space import Space


@dataclass(frozen=True)
class Migration(Policy):
    """Each island sends copies of some members, which replace members of its neighbours.

    Attributes:
        migrants: How many an island sends, and how many it takes at most. Half of its members always stay.
        send: Its `best` members, or `random` ones.
        replace: Whose place a migrant takes: the `worst` member's, if it is better; a `random` member's other
            than the best; or that of one that was `sent`.
    """

    migrants: Annotated[Count, at_most(1000)] = 1
    send: Annotated[str, one_of("choice", ("best", "random"))] = "best"
    replace: Annotated[str, one_of("choice", ("worst", "random", "sent"))] = "worst"

    def _emigrant_rows(self, values: Array, migration: MigrationState) -> Array:
        """Return the rows of the members that the island sends. They are the same throughout a round."""
        order = values if self.send == "best" else self._uniforms(migration, migration.number, len(values))
        return jnp.argsort(order)[: self.migrants]

    def compose_message(
        self, algorithm: Algorithm, state: Any, migration: MigrationState, evaluations: Array
    ) -> tuple[MigrationState, MigrationMessage]:
        """Send copies of the emigrants, unless none of them has a value yet."""
        if self.topology == "none":
            empty = jnp.zeros(0)
            return migration, MigrationMessage(jnp.zeros((0, 0)), empty, empty, jnp.zeros((), bool))
        x, values = algorithm.island_members(state)
        rows = self._emigrant_rows(values, migration)
        padding = self.migrants - len(rows)  # all islands send messages of one size
        x = jnp.pad(x[rows], [(0, padding), (0, 0)])
        values = jnp.pad(values[rows], (0, padding), constant_values=jnp.inf)
        return migration, MigrationMessage(x, values, jnp.zeros(0), jnp.isfinite(values).any())

    def receive_messages(
        self,
        algorithm: Algorithm,
        state: Any,
        space: Space,
        migration: MigrationState,
        messages: MigrationMessage,
        evaluations: Array,
    ) -> tuple[Any, MigrationState]:
        """Pair the best offers with the members that they would replace, and accept all or the better."""
        if self.topology == "none":
            return state, migration
        members, member_values = algorithm.island_members(state)
        offered_values = jnp.where(messages.is_news[:, None], messages.values, jnp.inf).ravel()
        offered_points = messages.x.reshape(len(offered_values), -1)
        count = min(self.migrants, max(len(members) // 2, 1))
        x, values = _best_new_offers(offered_points, offered_values, members, count)
        rows = self._rows_to_replace(member_values, migration)[:count]
        # An algorithm that follows a single point gives it up only for a better one.
        must_improve = self.replace == "worst" or len(members) == 1
        accepted = values < (member_values[rows] if must_improve else jnp.inf)
        migration = migration._replace(taken=migration.taken + accepted.sum(dtype=jnp.int32))
        return place_migrants(algorithm, state, space, rows, accepted, x, values), migration

    def _rows_to_replace(self, values: Array, migration: MigrationState) -> Array:
        """Return the members' rows, in the order in which they give way to migrants."""
        if self.replace == "sent":
            return self._emigrant_rows(values, migration)
        if self.replace == "worst":
            return jnp.argsort(values)[::-1]
        priorities = self._uniforms(migration, migration.number, len(values))
        return jnp.argsort(priorities.at[jnp.argmin(values)].set(-1))[::-1]  # the best member comes last


def _best_new_offers(x: Array, values: Array, members: Array, count: int) -> tuple[Array, Array]:
    """Return the points and values of the `count` best offers that differ from each other and from `members`.

    Otherwise, copies of one good point would soon fill every island. If there are too few such offers, the
    remaining values are +inf.
    """

    def pick(values: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        row = jnp.argmin(values)
        return jnp.where((x == x[row]).all(axis=1), jnp.inf, values), (x[row], values[row])

    is_member = (x[:, None] == members).all(axis=2).any(axis=1)
    return lax.scan(pick, jnp.where(is_member, jnp.inf, values), length=count)[1]


def place_migrants(
    algorithm: Algorithm, state: Any, space: Space, rows: Array, accepted: Array, x: Array, values: Array
) -> Any:
    """Return the algorithm's state, in which each accepted candidate has replaced a member.

    `rows`, `accepted`, `x` and `values` have an entry for each candidate. `rows` says whom it would replace.
    """
    members, member_values = algorithm.island_members(state)
    rows = jnp.where(accepted, rows, len(member_values))  # a row beyond the end is dropped
    is_migrant = jnp.zeros(len(member_values), bool).at[rows].set(True, mode="drop")
    members = members.at[rows].set(x, mode="drop")
    member_values = member_values.at[rows].set(values, mode="drop")
    return algorithm.with_migrants(state, space, is_migrant, members, member_values)
