"""The island model: now and then, each population sends members to its neighbours."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.base import Algorithm, MigrationMessage, MigrationState, population_of
from jaxfit.core import draws
from jaxfit.core.errors import InputError, as_count, unknown
from jaxfit.core.space import Space

TOPOLOGIES = ("ring", "double-ring", "star", "full", "random", "none")
_SENT, _REPLACED = ("best", "random"), ("worst", "random", "sent")
_MOST_MIGRANTS = 1000


@dataclass(frozen=True)
class Links:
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

    def links(self, sender: Array, receiver: Array, seat: MigrationState) -> Array:
        if self.topology == "random":
            place = jnp.argsort(self._shares(seat, self._count, self._count))
            sender, receiver = place[sender], place[receiver]
        ahead = (receiver - sender) % self._count
        unlike_a_ring: dict[str, Any] = {
            "double-ring": (ahead == 1) | (ahead == self._count - 1),
            "star": (sender == 0) | (receiver == 0),
            "full": True,
            "none": False,
        }
        return (ahead > 0) & unlike_a_ring.get(self.topology, ahead == 1)

    def _shares(self, seat: MigrationState, owner: Any, count: int) -> Array:
        """Of this round. The `owner` is an island, or the number of islands for what all have in common."""
        return draws.uniform(seat.key, seat.round.astype(int) * (self._count + 1) + owner, count)


@dataclass(frozen=True)
class Migration(Links):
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

    def settle(self, method: Algorithm, search: Any, space: Space, seat: MigrationState) -> tuple[Any, None]:
        return search, None

    def _leaving(self, values: Array, seat: MigrationState) -> Array:
        order = values if self.send == "best" else self._shares(seat, seat.number, len(values))
        return jnp.argsort(order)[: self.migrants]

    def write(
        self, method: Algorithm, search: Any, seat: MigrationState, evaluations: Array
    ) -> tuple[MigrationState, MigrationMessage]:
        if self.topology == "none":
            return seat, MigrationMessage(jnp.zeros((0, 0)), jnp.zeros(0), jnp.zeros(0), jnp.zeros((), bool))
        x, values = residents(method, search)
        rows = self._leaving(values, seat)
        spare = self.migrants - len(rows)
        x = jnp.pad(x[rows], [(0, spare), (0, 0)])
        values = jnp.pad(values[rows], (0, spare), constant_values=jnp.inf)
        return seat, MigrationMessage(x, values, jnp.zeros(0), jnp.isfinite(values).any())

    def read(
        self,
        method: Algorithm,
        search: Any,
        space: Space,
        seat: MigrationState,
        letters: MigrationMessage,
        evaluations: Array,
    ) -> tuple[Any, MigrationState]:
        if self.topology == "none":
            return search, seat
        members, own = residents(method, search)
        offers = jnp.where(letters.is_news[:, None], letters.values, jnp.inf).ravel()
        count = min(self.migrants, max(len(own) // 2, 1))
        x, values = best_new(letters.x.reshape(len(offers), -1), offers, members, count)
        if self.replace == "random":
            rows = jnp.argsort(self._shares(seat, seat.number, len(own)).at[jnp.argmin(own)].set(-1))[::-1]
        else:
            rows = self._leaving(own, seat) if self.replace == "sent" else jnp.argsort(own)[::-1]
        # A method that follows one point gives it up only for a better one.
        takes = values < (own[rows[:count]] if self.replace == "worst" or len(own) == 1 else jnp.inf)
        seat = seat._replace(taken=seat.taken + takes.sum(dtype=jnp.int32))
        return welcomed(method, search, space, rows[:count], takes, x, values), seat


def residents(method: Algorithm, search: Any) -> tuple[Array, Array]:
    population = population_of(method, search)
    assert population is not None
    return population


def best_new(x: Array, values: Array, members: Array, count: int) -> tuple[Array, Array]:
    """The best offers that differ from each other and from the members, as copies would take over."""

    def pick(values: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        row = jnp.argmin(values)
        return jnp.where((x == x[row]).all(axis=1), jnp.inf, values), (x[row], values[row])

    is_known = (x[:, None] == members).all(axis=2).any(axis=1)
    return lax.scan(pick, jnp.where(is_known, jnp.inf, values), length=count)[1]


def welcomed(
    method: Any, search: Any, space: Space, rows: Array, takes: Array, x: Array, values: Array
) -> Any:
    """The state with the migrants `x` in those `rows` that it `takes`."""
    members, own = residents(method, search)
    rows = jnp.where(takes, rows, len(own))
    is_new = jnp.zeros(len(own), bool).at[rows].set(True, mode="drop")
    members, own = members.at[rows].set(x, mode="drop"), own.at[rows].set(values, mode="drop")
    if hasattr(method, "with_migrants"):
        return method.with_migrants(search, space, is_new, members, own)
    return search._replace(members=members, values=own)
