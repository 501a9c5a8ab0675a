"""Carries migrants between islands. A `Policy` says what they send and take; this is how it travels."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.algorithms.base import Policy
from jaxfit.runtime.mpi.collectives import IslandPlacement, World
from jaxfit.runtime.search.island import Island
from jaxfit.runtime.search.migration import OutgoingMessage


class Exchange:
    """The migration of this rank's islands.

    Args:
        group: The ranks that share one island with this rank. Usually that is this rank alone.
    """

    def __init__(
        self, policy: Policy, islands: Sequence[Island], seed: int, world: World, group: World
    ) -> None:
        self._policy, self._islands, self._world, self._group = policy, islands, world, group
        # Within one process, asynchronous islands migrate as synchronous ones do.
        self.transport: Any = world.async_transport(policy.islands) if policy.asynchronous else None
        for island in islands:
            island.join_migration(policy, seed, has_arrival_mask=self.transport is not None)
        self._allgather: Any = None if self.transport else self._compile_allgather()

    def migrate(self) -> None:
        """Make one migration. It is due when every island has reached its pause, or has ended.

        No island has a batch under way then, so its algorithm is between a `tell` and the next `ask`.

        1. Each island composes one message.
        2. The messages travel. In a synchronous run, one all-gather gives every island the messages of all,
           and nothing leaves the device. In an asynchronous run, each message is sent to its receivers, and
           an island gets whatever has arrived since its last migration, which may be nothing.
        3. Each island takes in its migrants, and sets its next pause. It searches again at its next step.
        """
        messages = [island.compose_message() for island in self._islands]
        if self.transport:
            deliveries = self._send_and_receive(messages)
        else:
            inbox = self._allgather(tuple(message.packed for message in messages))
            deliveries = [(inbox, None) for _ in messages]
        for island, message, (inbox, has_arrived) in zip(self._islands, messages, deliveries, strict=True):
            island.receive_messages(message, inbox, has_arrived)

    def _compile_allgather(self) -> Any:
        """Return a program from the packed messages of this rank's islands to those of all, in order."""
        placement = IslandPlacement(self._policy.islands, self._world.size)
        rows_per_rank = -(-placement.islands // placement.ranks)  # a rank with fewer islands pads its rows
        rows = np.empty(placement.islands, int)  # where each island's message stands among those gathered
        for island in range(placement.islands):
            home = placement.home(island)
            rows[island] = rows_per_rank * home + island - placement.islands_of(home)[0]

        @jax.jit
        def gather(messages: tuple[Array, ...]) -> Array:
            padded = jnp.pad(jnp.stack(messages), [(0, rows_per_rank - len(messages)), (0, 0)])
            return self._world.on_device(padded).reshape(-1, padded.shape[1])[rows]

        # Ranks sleep at this barrier. In `gather` they would keep a core busy while the others compile.
        self._world.numbers([0])
        # The first call compiles, and puts JAX's token on the device.
        gather(tuple(island.compose_message().packed for island in self._islands)).block_until_ready()
        return gather

    def _send_and_receive(self, messages: list[OutgoingMessage]) -> list[tuple[Any, Any]]:
        """Return for each island its inbox, with a row for each sender, and a mask of the rows that came."""

        def exchange() -> dict[tuple[int, int], np.ndarray]:
            for island, message in zip(self._islands, messages, strict=True):
                receivers = np.flatnonzero(message.receivers)
                self.transport.send_migrants(island.number, receivers, np.asarray(message.packed))
            return self.transport.take_migrants()

        senders, width = self._policy.islands, messages[0].packed.size
        deliveries = {
            island.number: (np.zeros((senders, width)), np.zeros(senders, bool)) for island in self._islands
        }
        # Ranks that share an island must all take the same migrants, so only the first of them exchanges.
        for (sender, receiver), packed in self._group.broadcast(exchange).items():
            inbox, has_arrived = deliveries[receiver]
            inbox[sender], has_arrived[sender] = packed, True
        return list(deliveries.values())
