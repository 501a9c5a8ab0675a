"""The island model: now and then, each population sends members to its neighbours."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.base import Algorithm, MigrationMessage, MigrationState, Policy
from jaxfit.core import draws
from jaxfit.core.errors import InputError, as_count, unknown
from jaxfit.core.space import Space

TOPOLOGIES = ("ring", "double-ring", "star", "full", "random", "none")
_SENT, _REPLACED = ("best", "random"), ("worst", "random", "sent")
_MOST_MIGRANTS = 1000


@dataclass(frozen=True)
class TopologyPolicy(Policy):
    """Who writes to whom, and when.

    Attributes:
        topology: `ring`, `double-ring`, `star` around island 0, `full`, `random` (a new ring in each round)
            or `none`.
        interval: The batches between two migrations. For most methods a batch is a generation.
        asynchronous: Whether ranks go on without waiting for each other. A seed then does not repeat its run.
    """

    topology: str = "ring"
    interval: int = 20
    asynchronous: bool = False
    _count: int = 1

    def __post_init__(self) -> None:
        if self.topology not in TOPOLOGIES:
            raise unknown("topology", self.topology, TOPOLOGIES)
        object.__setattr__(self, "interval", as_count(self.interval, "islands.interval"))
        if not isinstance(self.asynchronous, bool):
            raise InputError(f"islands.asynchronous must be true or false, not {self.asynchronous!r}")

    @property
    def islands(self) -> int:
        return self._count

    def are_linked(self, sender: Array, receiver: Array, migration: MigrationState) -> Array:
        if self.topology == "random":
            place = jnp.argsort(self._shares(migration, self._count, self._count))
            sender, receiver = place[sender], place[receiver]
        ahead = (receiver - sender) % self._count
        unlike_a_ring: dict[str, Any] = {
            "double-ring": (ahead == 1) | (ahead == self._count - 1),
            "star": (sender == 0) | (receiver == 0),
            "full": True,
            "none": False,
        }
        return (ahead > 0) & unlike_a_ring.get(self.topology, ahead == 1)

    def _shares(self, migration: MigrationState, owner: Any, count: int) -> Array:
        """Of this round. The `owner` is an island, or the number of islands for what all have in common."""
        return draws.uniform(migration.key, migration.round.astype(int) * (self._count + 1) + owner, count)


@dataclass(frozen=True)
class Migration(TopologyPolicy):
    """Members travel.

    Attributes:
        migrants: How many an island sends, and how many it takes at most. Half of its members always stay.
        send: Its `best` members, or `random` ones.
        replace: Whose place a migrant takes: the `worst` member's, if it is better; a `random` member's other
            than the best; or that of one that was `sent`.
    """

    migrants: int = 1
    send: str = "best"
    replace: str = "worst"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "migrants", as_count(self.migrants, "islands.migrants"))
        if self.migrants > _MOST_MIGRANTS:
            raise InputError(f"islands.migrants must be at most {_MOST_MIGRANTS}, not {self.migrants}")
        for name, known in (("send", _SENT), ("replace", _REPLACED)):
            if getattr(self, name) not in known:
                raise unknown("choice", getattr(self, name), known, f"islands.{name}")

    def _leaving(self, values: Array, migration: MigrationState) -> Array:
        order = values if self.send == "best" else self._shares(migration, migration.number, len(values))
        return jnp.argsort(order)[: self.migrants]

    def compose_message(
        self, algorithm: Algorithm, state: Any, migration: MigrationState, evaluations: Array
    ) -> tuple[MigrationState, MigrationMessage]:
        if self.topology == "none":
            return migration, MigrationMessage(
                jnp.zeros((0, 0)), jnp.zeros(0), jnp.zeros(0), jnp.zeros((), bool)
            )
        x, values = algorithm.island_members(state)
        rows = self._leaving(values, migration)
        spare = self.migrants - len(rows)
        x = jnp.pad(x[rows], [(0, spare), (0, 0)])
        values = jnp.pad(values[rows], (0, spare), constant_values=jnp.inf)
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
        if self.topology == "none":
            return state, migration
        members, own = algorithm.island_members(state)
        offers = jnp.where(messages.is_news[:, None], messages.values, jnp.inf).ravel()
        count = min(self.migrants, max(len(own) // 2, 1))
        x, values = best_new(messages.x.reshape(len(offers), -1), offers, members, count)
        if self.replace == "random":
            rows = jnp.argsort(
                self._shares(migration, migration.number, len(own)).at[jnp.argmin(own)].set(-1)
            )[::-1]
        else:
            rows = self._leaving(own, migration) if self.replace == "sent" else jnp.argsort(own)[::-1]
        # A method that follows one point gives it up only for a better one.
        takes = values < (own[rows[:count]] if self.replace == "worst" or len(own) == 1 else jnp.inf)
        migration = migration._replace(taken=migration.taken + takes.sum(dtype=jnp.int32))
        return welcomed(algorithm, state, space, rows[:count], takes, x, values), migration


def best_new(x: Array, values: Array, members: Array, count: int) -> tuple[Array, Array]:
    """The best offers that differ from each other and from the members, as copies would take over."""

    def pick(values: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        row = jnp.argmin(values)
        return jnp.where((x == x[row]).all(axis=1), jnp.inf, values), (x[row], values[row])

    is_known = (x[:, None] == members).all(axis=2).any(axis=1)
    return lax.scan(pick, jnp.where(is_known, jnp.inf, values), length=count)[1]


def welcomed(
    algorithm: Any, state: Any, space: Space, rows: Array, takes: Array, x: Array, values: Array
) -> Any:
    """The state with the migrants `x` in those `rows` that it `takes`."""
    members, own = algorithm.island_members(state)
    rows = jnp.where(takes, rows, len(own))
    is_new = jnp.zeros(len(own), bool).at[rows].set(True, mode="drop")
    members, own = members.at[rows].set(x, mode="drop"), own.at[rows].set(values, mode="drop")
    return algorithm.with_migrants(state, space, is_new, members, own)
