"""Moves migrants between islands. A `Policy` says what they send and take; this is how it travels."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.algorithms.base import Algorithm, MigrationMessage, MigrationState, Policy
from jaxfit.core.compilation import Use, compiled
from jaxfit.core.devices import placement
from jaxfit.core.space import Space
from jaxfit.runtime.mpi.world import Placement, World
from jaxfit.runtime.search.generations import Run
from jaxfit.runtime.search.island import Island

_known: dict[tuple, tuple] = {}


def _settle(policy: Policy, method: Algorithm, run: Run, space: Space, seed: Array, number: Array) -> tuple:
    zero = jnp.zeros((), jnp.int32)
    seat = MigrationState(
        number, jax.random.key_data(jax.random.key(seed, impl="threefry2x32")), zero, zero, None
    )
    search, memory = policy.settle(method, run.search, space, seat)
    return run._replace(search=search), seat._replace(memory=memory)


def _write(
    policy: Policy, method: Algorithm, run: Run, seat: MigrationState
) -> tuple[MigrationState, Array, Array]:
    """The letter as one vector, and who gets it."""
    seat, letter = policy.write(method, run.search, seat, run.status.evaluation_counts.sum())
    receivers = policy.links(seat.number, jnp.arange(policy.islands), seat) & letter.is_news
    return seat, jnp.concatenate([jnp.ravel(part).astype(float) for part in letter]), receivers


def _read(
    policy: Policy, method: Algorithm, run: Run, seat: MigrationState, space: Space, mail: Array, came: Any
) -> tuple:
    """`mail` has a row for each island. Without a mask of those that `came`, all are here."""
    _, like = jax.eval_shape(
        functools.partial(policy.write, method), run.search, seat, run.status.evaluation_counts.sum()
    )
    parts = jnp.split(mail, np.cumsum([part.size for part in like])[:-1], axis=1)
    letters = MigrationMessage(
        *(
            own.reshape(len(mail), *part.shape).astype(part.dtype)
            for own, part in zip(parts, like, strict=True)
        )
    )
    came = policy.links(jnp.arange(policy.islands), seat.number, seat) if came is None else came
    letters = letters._replace(is_news=letters.is_news & came)
    search, seat = policy.read(method, run.search, space, seat, letters, run.status.evaluation_counts.sum())
    return run._replace(search=search), seat._replace(round=seat.round + 1)


class Exchange:
    def __init__(
        self, policy: Policy, islands: Sequence[Island], seed: int, world: World, group: World
    ) -> None:
        self.policy, self._islands, self._world, self._group = policy, islands, world, group
        self.post_office: Any = world.post_office(policy.islands) if policy.asynchronous else None
        for island in islands:
            numbers = np.int64(seed), np.int32(island.number)
            island.run, island.seat = self._programs(island, numbers)[0](island.run, island.space, *numbers)
            island.course = island.course._replace(pause=float(policy.interval))
        self._of_islands = [self._programs(island, numbers)[1:] for island in islands]
        self.gather = None if self.post_office else self._gatherer()

    def _programs(self, island: Island, numbers: tuple) -> tuple:
        by_post, space = self.post_office is not None, island.space
        key = (
            self.policy,
            island.algorithm,
            jax.tree.structure(island.run),
            space.dimension,
            by_post,
            placement(),
        )
        if key not in _known:
            settle, write, read = (functools.partial(own, *key[:2]) for own in (_settle, _write, _read))
            run, seat = jax.eval_shape(settle, island.run, space, *numbers)
            mail = np.zeros((self.policy.islands, jax.eval_shape(write, run, seat)[1].size))
            _known[key] = (
                compiled(settle, run, space, *numbers, use=Use.OFTEN),
                compiled(write, run, seat, use=Use.OFTEN),
                compiled(read, run, seat, space, mail, mail[:, 0] > 0 if by_post else None, use=Use.OFTEN),
            )
        return _known[key]

    def migrate(self) -> None:
        seats, letters, receivers = self._written()
        deliveries = (
            [(self.gather(letters), None)] * len(letters)
            if self.gather
            else self._by_post(letters, receivers)
        )
        for island, (_, read), seat, delivery in zip(
            self._islands, self._of_islands, seats, deliveries, strict=True
        ):
            island.run, island.seat = read(island.run, seat, island.space, *delivery)
            island.course = island.course._replace(
                pause=float(island.status.generation + self.policy.interval)
            )

    def _gatherer(self) -> Any:
        """One collective in compiled code. The letters stay on the device."""
        placement = Placement(self.policy.islands, self._world.size)
        room = -(-placement.islands // placement.ranks)
        homes = [placement.home(island) for island in range(placement.islands)]
        rows = np.array([room * home + at - placement.of_rank(home)[0] for at, home in enumerate(homes)])

        @jax.jit
        def gather(own: tuple[Array, ...]) -> Array:
            padded = jnp.pad(jnp.stack(own), [(0, room - len(own)), (0, 0)])
            return self._world.on_device(padded).reshape(-1, padded.shape[1])[rows]

        self._world.numbers([0])  # a rank would wait in `gather` with a busy core, for one that compiles
        # The first call compiles, and puts JAX's token on the device.
        gather(self._written()[1]).block_until_ready()
        return gather

    def _written(self) -> tuple:
        pairs = zip(self._islands, self._of_islands, strict=True)
        return tuple(zip(*(write(own.run, own.seat) for own, (write, _) in pairs), strict=True))

    def _by_post(self, letters: tuple[Array, ...], receivers: tuple[Array, ...]) -> list[tuple]:
        def exchanged() -> dict[tuple[int, int], np.ndarray]:
            for island, letter, own in zip(self._islands, letters, receivers, strict=True):
                self.post_office.send_letter(island.number, np.flatnonzero(own), np.asarray(letter))
            return self.post_office.take_letters()

        count, first = self.policy.islands, self._islands[0].number
        deliveries = [(np.zeros((count, letters[0].size)), np.zeros(count, bool)) for _ in letters]
        for (sender, receiver), letter in self._group.broadcast(exchanged).items():
            mail, came = deliveries[receiver - first]
            mail[sender], came[sender] = letter, True
        return deliveries
