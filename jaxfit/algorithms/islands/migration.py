"""The island model: now and then, each population sends members to its neighbours."""

from dataclasses import dataclass
from typing import Annotated, Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.base import Algorithm, MigrationMessage, MigrationState, Policy
from jaxfit.algorithms.settings import Count, Flag, at_most, one_of
from jaxfit.core import draws
from jaxfit.core.space import Space

TOPOLOGIES = ("ring", "double-ring", "star", "full", "random", "none")


@dataclass(frozen=True)
class TopologyPolicy(Policy):
    """The settings that all policies share: which islands are linked, and how often they migrate.

    Attributes:
        topology: `ring`, `double-ring`, `star` around island 0, `full`, `random` (a new ring in each round)
            or `none`.
        interval: The batches between two migrations. For most methods a batch is a generation.
        asynchronous: Whether ranks go on without waiting for each other. A seed then does not repeat its run.
    """

    topology: Annotated[str, one_of("topology", TOPOLOGIES)] = "ring"
    interval: Count = 20
    asynchronous: Flag = False
    _count: int = 1  # of islands

    @property
    def islands(self) -> int:
        return self._count

    def are_linked(self, sender: Array, receiver: Array, migration: MigrationState) -> Array:
        if self.topology == "random":  # a ring, with the islands in a new order
            place = jnp.argsort(self._uniform(migration, self._count, self._count))
            sender, receiver = place[sender], place[receiver]
        distance = (receiver - sender) % self._count  # along the ring
        linked: Array | bool
        if self.topology in ("ring", "random"):
            linked = distance == 1
        elif self.topology == "double-ring":
            linked = (distance == 1) | (distance == self._count - 1)
        elif self.topology == "star":
            linked = (sender == 0) | (receiver == 0)
        else:
            linked = self.topology == "full"
        return (distance > 0) & linked

    def _uniform(self, migration: MigrationState, owner: Any, count: int) -> Array:
        """Draw `count` uniform numbers for this round.

        The `owner` is an island's number, or the number of islands for a draw that all have in common.
        """
        return draws.uniform(migration.key, migration.round.astype(int) * (self._count + 1) + owner, count)


@dataclass(frozen=True)
class Migration(TopologyPolicy):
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
        order = values if self.send == "best" else self._uniform(migration, migration.number, len(values))
        return jnp.argsort(order)[: self.migrants]

    def compose_message(
        self, algorithm: Algorithm, state: Any, migration: MigrationState, evaluations: Array
    ) -> tuple[MigrationState, MigrationMessage]:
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
        """Choose the best migrants, then the members that they would replace, and accept those that may."""
        if self.topology == "none":
            return state, migration
        members, member_values = algorithm.island_members(state)
        offered_values = jnp.where(messages.is_news[:, None], messages.values, jnp.inf).ravel()
        offered_points = messages.x.reshape(len(offered_values), -1)
        count = min(self.migrants, max(len(members) // 2, 1))
        x, values = _best_new_migrants(offered_points, offered_values, members, count)
        rows = self._rows_to_replace(member_values, migration)[:count]
        # An algorithm that follows a single point gives it up only for a better one.
        must_improve = self.replace == "worst" or len(members) == 1
        accepted = values < (member_values[rows] if must_improve else jnp.inf)
        migration = migration._replace(taken=migration.taken + accepted.sum(dtype=jnp.int32))
        return place_migrants(algorithm, state, space, rows, accepted, x, values), migration

    def _rows_to_replace(self, values: Array, migration: MigrationState) -> Array:
        if self.replace == "sent":
            return self._emigrant_rows(values, migration)
        if self.replace == "worst":
            return jnp.argsort(values)[::-1]
        priorities = self._uniform(migration, migration.number, len(values))
        return jnp.argsort(priorities.at[jnp.argmin(values)].set(-1))[::-1]  # the best member comes last


def _best_new_migrants(x: Array, values: Array, members: Array, count: int) -> tuple[Array, Array]:
    """Return the best migrants that differ from each other and the members, as copies would take over."""

    def pick(values: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        row = jnp.argmin(values)
        return jnp.where((x == x[row]).all(axis=1), jnp.inf, values), (x[row], values[row])

    is_known = (x[:, None] == members).all(axis=2).any(axis=1)
    return lax.scan(pick, jnp.where(is_known, jnp.inf, values), length=count)[1]


def place_migrants(
    algorithm: Algorithm, state: Any, space: Space, rows: Array, accepted: Array, x: Array, values: Array
) -> Any:
    """Return the state in which each `accepted` migrant in `x` has replaced the member in its row."""
    members, member_values = algorithm.island_members(state)
    rows = jnp.where(accepted, rows, len(member_values))  # a row beyond the end is dropped
    is_migrant = jnp.zeros(len(member_values), bool).at[rows].set(True, mode="drop")
    members = members.at[rows].set(x, mode="drop")
    member_values = member_values.at[rows].set(values, mode="drop")
    return algorithm.with_migrants(state, space, is_migrant, members, member_values)
