"""An island's side of a migration, as pure functions around those of a `Policy`, and their programs.

A message travels as one vector of floats, so that the messages of all islands take one collective.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxfit.algorithms.base import Algorithm, MigrationState, Policy
from jaxfit.core.compilation import Use
from jaxfit.core.devices import placement
from jaxfit.core.space import Space
from jaxfit.programs.compiler import compiled
from jaxfit.runtime.search.generations import SearchState


class OutgoingMessage(NamedTuple):
    migration: MigrationState  # the sender's, after it has composed the message
    packed: Array  # the fields of the `MigrationMessage`, joined into one vector
    receivers: Array  # [island]: whether it gets the message


class MigrationPrograms(NamedTuple):
    prepare: Callable[..., Any]
    compose: Callable[..., OutgoingMessage]
    receive: Callable[..., Any]


_compiled: dict[tuple, MigrationPrograms] = {}


def prepare(
    policy: Policy, algorithm: Algorithm, state: SearchState, space: Space, seed: Array, number: Array
) -> tuple[SearchState, MigrationState]:
    """Return the first states of the island with this number."""
    key, zero = jax.random.key_data(jax.random.key(seed, impl="threefry2x32")), jnp.zeros((), jnp.int32)
    migration = MigrationState(number=number, key=key, round=zero, taken=zero, memory=None)
    search, memory = policy.prepare_island(algorithm, state.search, space, migration)
    return state._replace(search=search), migration._replace(memory=memory)


def compose(
    policy: Policy, algorithm: Algorithm, state: SearchState, migration: MigrationState
) -> OutgoingMessage:
    """Return this round's message, and the islands that it goes to."""
    evaluations = state.status.evaluation_counts.sum()
    migration, message = policy.compose_message(algorithm, state.search, migration, evaluations)
    receivers = policy.are_linked(migration.number, jnp.arange(policy.islands), migration) & message.is_news
    packed, _ = ravel_pytree(message)
    return OutgoingMessage(migration, packed, receivers)


def receive(
    policy: Policy,
    algorithm: Algorithm,
    state: SearchState,
    migration: MigrationState,
    space: Space,
    inbox: Array,
    has_arrived: Any,
) -> tuple[SearchState, MigrationState]:
    """Return the states after the migrants have been taken in.

    Args:
        inbox: [sender, entry]: the packed messages.
        has_arrived: [sender]: which rows hold a message for this island. None stands for an inbox with the
            messages of all islands, of which this one reads those that the policy links to it.
    """
    evaluations = state.status.evaluation_counts.sum()
    # This island's message serves only for its shapes, which all messages share. The compiler drops it.
    _, example = policy.compose_message(algorithm, state.search, migration, evaluations)
    _, unpack = ravel_pytree(example)
    messages = jax.vmap(unpack)(inbox)
    if has_arrived is None:
        has_arrived = policy.are_linked(jnp.arange(policy.islands), migration.number, migration)
    messages = messages._replace(is_news=messages.is_news & has_arrived)
    search, migration = policy.receive_messages(
        algorithm, state.search, space, migration, messages, evaluations
    )
    return state._replace(search=search), migration._replace(round=migration.round + 1)


def migration_programs(
    policy: Policy, algorithm: Algorithm, state: SearchState, space: Space, has_arrival_mask: bool
) -> MigrationPrograms:
    """Compile the three functions above for an island with this state, and keep them for later runs."""
    key = policy, algorithm, jax.tree.structure(state), space.dimension, has_arrival_mask, placement()
    if key not in _compiled:
        functions = MigrationPrograms(
            functools.partial(prepare, policy, algorithm),
            functools.partial(compose, policy, algorithm),
            functools.partial(receive, policy, algorithm),
        )
        seed, number = np.int64(0), np.int32(0)
        state, migration = jax.eval_shape(functions.prepare, state, space, seed, number)
        inbox = np.zeros((policy.islands, jax.eval_shape(functions.compose, state, migration).packed.size))
        has_arrived = np.zeros(policy.islands, bool) if has_arrival_mask else None
        _compiled[key] = MigrationPrograms(
            compiled(functions.prepare, state, space, seed, number, use=Use.OFTEN),
            compiled(functions.compose, state, migration, use=Use.OFTEN),
            compiled(functions.receive, state, migration, space, inbox, has_arrived, use=Use.OFTEN),
        )
    return _compiled[key]
