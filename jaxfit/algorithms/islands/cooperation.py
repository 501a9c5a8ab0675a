"""Cooperative scatter searches (Penas 2017, sections 3.2, 3.3 and 4.3): CeSS, aCeSS, saCeSS and saCeSS2.

The master of algorithm 9 is no process of its own: island 0 does its work, and searches too. Its clock is
the number of rounds, which a resumed run and a run without MPI also have.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.arrays import either
from jaxfit.algorithms.base import INFEASIBLE, Algorithm, MigrationMessage, MigrationState
from jaxfit.algorithms.hybrid.ess_state import ESSState, Strategy
from jaxfit.algorithms.islands.migration import Migration, TopologyPolicy, welcomed
from jaxfit.core.errors import as_positive
from jaxfit.core.space import Space

_WORTH_SENDING = 1e-3  # the islands' own, small threshold


class Known(NamedTuple):
    x: Array
    value: Array


class Master(NamedTuple):
    best: Known
    threshold: Array
    refused: Array
    accepted: Array  # [island]
    top_score: Array
    top_settings: Array  # of the island that leads the scoreboard; NaN until one has scored
    has_news: Array


class Memory(NamedTuple):
    known: Known  # the best point that the island has sent or received
    passes_on: Array  # whether it has yet to tell its neighbours of that
    sent: Array
    received: Array
    cooperated_at: Array  # its evaluations when it last sent
    settings: Array  # the master's last word on the best ones
    reconfigurations: Array
    master: Master  # only that of island 0 counts


def varied(state: ESSState, number: Array, count: int) -> ESSState:
    """From aggressive, with a small set and frequent local searches, to conservative."""
    own, caution = state.strategy, number / (count - 1)
    settings = (
        len(state.values) * (0.4 + 0.6 * caution),
        1.5 * own.balance * caution,
        (2 * own.local_every) ** caution,
    )
    return _configured(state, jnp.stack(settings))


def _configured(state: ESSState, settings: Array) -> ESSState:
    size, every = (jnp.round(settings[at]).astype(jnp.int32) for at in (0, 2))
    return state._replace(
        strategy=Strategy(jnp.clip(size, 3, len(state.values)), jnp.minimum(settings[1], 1), every)
    )


def _improves(new: Array, old: Array, threshold: Any) -> Array:
    """The thesis has this test reversed, and divides by a value that may be negative or zero."""
    return (new < INFEASIBLE) & ((old >= INFEASIBLE) | (old - new > threshold * abs(old)))


@dataclass(frozen=True)
class CeSS(Migration):
    """At fixed intervals, all islands exchange the best of their reference sets."""

    topology: str = "full"
    interval: int = 500
    migrants: int = 5

    def prepare_island(
        self, algorithm: Algorithm, state: Any, space: Space, migration: MigrationState
    ) -> tuple[Any, None]:
        return varied(state, migration.number, self._count), None


@dataclass(frozen=True)
class ACeSS(TopologyPolicy):
    """An island tells its neighbours of a clear gain, and they pass it on."""

    topology: str = "double-ring"
    asynchronous: bool = True

    def prepare_island(
        self, algorithm: Algorithm, state: Any, space: Space, migration: MigrationState
    ) -> tuple[Any, Memory]:
        nothing, no = Known(space.quantiles[:, 0], jnp.full((), jnp.inf, float)), jnp.zeros((), bool)
        zero, unknown = jnp.zeros((), int), jnp.full(3, jnp.nan, float)
        threshold = jnp.full((), getattr(self, "threshold", 0), float)
        master = Master(nothing, threshold, zero, jnp.zeros(self._count, int), zero, unknown, no)
        memory = Memory(nothing, no, zero, zero, zero, unknown, zero, master)
        return varied(state, migration.number, self._count), memory

    def _offer(self, state: ESSState, memory: Memory, evaluations: Array) -> tuple[Memory, MigrationMessage]:
        """Algorithm 10, lines 24 to 32."""
        own = Known(state.best.end, state.best.value)
        sends = _improves(own.value, memory.known.value, _WORTH_SENDING)
        sent = memory._replace(
            known=own, sent=memory.sent + 1, received=0 * memory.sent, cooperated_at=evaluations
        )
        memory = either(sends, sent, memory)
        settings = jnp.stack([setting.astype(float) for setting in state.strategy])
        return memory, MigrationMessage(memory.known.x[None], memory.known.value[None], settings, sends)

    def compose_message(
        self, algorithm: Algorithm, state: Any, migration: MigrationState, evaluations: Array
    ) -> tuple[MigrationState, MigrationMessage]:
        memory, message = self._offer(state, migration.memory, evaluations)
        message = message._replace(is_news=message.is_news | memory.passes_on)
        return migration._replace(memory=memory._replace(passes_on=jnp.zeros((), bool))), message

    def receive_messages(
        self,
        algorithm: Algorithm,
        state: Any,
        space: Space,
        migration: MigrationState,
        messages: MigrationMessage,
        evaluations: Array,
    ) -> tuple[Any, MigrationState]:
        values = jnp.where(messages.is_news, messages.values[:, 0], jnp.inf)
        return _received(
            algorithm, state, space, migration, Known(messages.x[jnp.argmin(values), 0], values.min())
        )


def _received(
    algorithm: Algorithm, state: ESSState, space: Space, migration: MigrationState, offer: Known
) -> tuple[Any, MigrationState]:
    """Algorithm 10, lines 13 to 23. Only the cooperative member gives way; at first, that is the worst."""
    memory = migration.memory
    is_news = offer.value < memory.known.value
    memory = either(
        is_news, memory._replace(known=offer, received=memory.received + 1, passes_on=True), memory
    )
    row = jnp.where(state.cooperative.any(), jnp.argmax(state.cooperative), jnp.argmax(state.values))
    takes = is_news & (offer.value < state.values[row])
    state = welcomed(algorithm, state, space, row[None], takes[None], offer.x[None], offer.value[None])
    state = state._replace(cooperative=state.cooperative.at[row].max(takes))
    return state, migration._replace(memory=memory, taken=migration.taken + takes)


@dataclass(frozen=True)
class SaCeSS(ACeSS):
    """A master spreads the clear gains, and gives stalled islands the settings of the most successful one.

    Attributes:
        threshold: The relative gain that the master asks for at first. It halves when too many are refused.
        stall_evaluations: For each parameter: an island that has sent nothing for so long is reconfigured.
    """

    topology: str = "star"
    threshold: float = 0.1
    stall_evaluations: float = 5000
    # (a, b): an island that has received over a times what it has sent, plus b, is reconfigured too.
    _imbalance: tuple[int, int] = (10, 20)
    _renews: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("threshold", "stall_evaluations"):
            object.__setattr__(self, name, as_positive(getattr(self, name), f"islands.{name}"))

    def compose_message(
        self, algorithm: Algorithm, state: Any, migration: MigrationState, evaluations: Array
    ) -> tuple[MigrationState, MigrationMessage]:
        memory, offer = self._offer(state, migration.memory, evaluations)
        master = self._judged(memory.master, offer, 0, migration)
        word = MigrationMessage(
            master.best.x[None], master.best.value[None], master.top_settings, master.has_news
        )
        memory = memory._replace(master=master._replace(has_news=jnp.zeros((), bool)))
        return migration._replace(memory=memory), either(migration.number == 0, word, offer)

    def _judged(
        self, master: Master, offer: MigrationMessage, sender: Any, migration: MigrationState
    ) -> Master:
        """Algorithm 9, lines 17 to 34."""
        accepts = offer.is_news & _improves(offer.values[0], master.best.value, master.threshold)
        accepted = master.accepted.at[sender].add(accepts)
        score, refused = accepted[sender] * (migration.round + 1), master.refused + (offer.is_news & ~accepts)
        leads, halves = accepts & (score >= master.top_score), refused > self._count
        top_score, top_settings = either(leads, (score, offer.notes), (master.top_score, master.top_settings))
        return Master(
            either(accepts, Known(offer.x[0], offer.values[0]), master.best),
            jnp.where(halves, master.threshold / 2, master.threshold),
            jnp.where(halves, 0, refused),
            accepted,
            top_score,
            top_settings,
            master.has_news | accepts,
        )

    def receive_messages(
        self,
        algorithm: Algorithm,
        state: Any,
        space: Space,
        migration: MigrationState,
        messages: MigrationMessage,
        evaluations: Array,
    ) -> tuple[Any, MigrationState]:
        def judge(sender: Array, master: Master) -> Master:
            return self._judged(
                master, MigrationMessage(*(part[sender] for part in messages)), sender, migration
            )

        memory, is_master = migration.memory, migration.number == 0
        master = lax.fori_loop(1, jnp.where(is_master, self._count, 1), judge, memory.master)
        word = Known(messages.x[0, 0], jnp.where(messages.is_news[0], messages.values[0, 0], jnp.inf))
        settings = jnp.where(messages.is_news[0], messages.notes[0], memory.settings)
        word, settings = either(is_master, (master.best, master.top_settings), (word, settings))
        migration = migration._replace(memory=memory._replace(master=master, settings=settings))
        return self._adapted(*_received(algorithm, state, space, migration, word), space, evaluations)

    def _adapted(
        self, state: ESSState, migration: MigrationState, space: Space, evaluations: Array
    ) -> tuple[Any, MigrationState]:
        """Algorithm 10, lines 33 to 37. The settings have come with the master's last word."""
        memory, (times, spare) = migration.memory, self._imbalance
        stalls = evaluations - memory.cooperated_at > self.stall_evaluations * space.dimension
        stalls = (stalls | (memory.received > times * memory.sent + spare)) & ~jnp.isnan(memory.settings[0])
        anew = _configured(state, jnp.nan_to_num(memory.settings))
        if self._renews:  # section 4.3. A member without a value is drawn anew.
            stays = (jnp.arange(len(state.values)) == jnp.argmin(state.values)) | state.cooperative
            anew = anew._replace(values=jnp.where(stays, state.values, jnp.inf))
        strategy, values = either(stalls, (anew.strategy, anew.values), (state.strategy, state.values))
        reset = memory._replace(
            received=0, cooperated_at=evaluations, reconfigurations=memory.reconfigurations + 1
        )
        migration = migration._replace(memory=either(stalls, reset, memory))
        return state._replace(strategy=strategy, values=values), migration


@dataclass(frozen=True)
class SaCeSS2(SaCeSS):
    """As saCeSS, but an island is reconfigured sooner, and then draws all but two members anew."""

    stall_evaluations: float = 500
    _imbalance: tuple[int, int] = (4, 10)
    _renews: bool = True
