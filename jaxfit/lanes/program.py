"""A job as a state machine: guarded moves, each a plain JAX function of one lane.

In each round, every busy lane is offered the moves in order, and makes those whose guard holds. A lane
that is done hands in its results and takes the next waiting job. So lanes never wait for each other,
and what a job computes depends neither on its lane nor on its neighbours.

This program counts how often a job's input `start` can be halved before it falls below 1:

    Program(
        begin=lambda lane: {"x": lane.start, "count": 0},
        moves=[Move(lambda lane: lane.x >= 1, lambda lane: {"x": lane.x / 2, "count": lane.count + 1})],
        done=lambda lane: lane.x < 1,
        results=["count"],
    )

A program has five kinds of data:

- An *input* is given for each job, and never changes.
- A *field* is created by `begin`, and keeps its value from round to round.
- A *note* is any other name that a move sets. It lasts for the rest of that round, and is valid only in the
  lanes that made the move.
- A *table* is an array that all jobs share. A move reads one of its rows with `Fetch`.
- A *record* is an array that belongs to one job, such as its trajectory. A move writes one of its rows with
  `Row`, and reads one back with `Fetch`.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

Lane = SimpleNamespace  # what a move sees: the inputs, fields and notes, as attributes
Changes = dict[str, Any]  # what a move returns: for each name a new value, a `Fetch` or a `Row`

# The front end recognises `routine` and `kept` in a jaxpr by the names of their jitted functions.
ROUTINE, KEPT = "lane_routine", "lane_kept"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fetch:
    """Stands for a field's new value, which is a row of a table or of one of the job's records."""

    table: str = field(metadata={"static": True})
    row: Any


class Row(NamedTuple):
    """A value to write into one row of a record."""

    row: Any
    value: Any


class Move(NamedTuple):
    """One transition of the state machine.

    Attributes:
        when: The guard, which says whether a lane makes the move. With None, it does in every round.
        do: Returns the changes. They are all computed from the old values, and then applied together.
        repeats: Whether the move is made again and again within the round, until its guard fails.
    """

    when: Callable[[Lane], Any] | None
    do: Callable[[Lane], Changes]
    repeats: bool = False


class Program(NamedTuple):
    """What is done for one job.

    Attributes:
        begin: Creates the fields from the job's inputs.
        moves: The moves of a round, in order.
        done: Says, after each round, whether the job has finished.
        results: The fields that a job hands in.
        private: The records that are not handed in, such as an adjoint's tape. They need room only for each
            lane, and not for each job.
        compact: Whether short code matters more than fast code, as when a job has only one round.
    """

    begin: Callable[[Lane], Changes]
    moves: Sequence[Move]
    done: Callable[[Lane], Any]
    results: Sequence[str]
    private: Sequence[str] = ()
    compact: bool = False


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that moves call several times, so that its code is generated only once."""

    def marked(*args: Any) -> Any:
        # Reverse mode then computes it again from its arguments, so no intermediate value outlives a call.
        return jax.checkpoint(function, prevent_cse=False)(*args)

    marked.__name__ = ROUTINE
    return jax.jit(marked)


def _identity(array: Array) -> Array:
    return array


_identity.__name__ = KEPT
# Marks a long array that is read more than once. Generated code computes it once and keeps it in memory.
kept = jax.jit(_identity)


class Traced(NamedTuple):
    """A function of a lane, as a closed jaxpr with flat arguments and results."""

    jaxpr: Any
    argument_names: tuple[str, ...]
    result_tree: Any

    def apply(self, evaluate: Callable[[Any, list], Sequence], values: Mapping[str, Any]) -> Any:
        """Call the function on a lane's `values`. `evaluate(jaxpr, arguments)` interprets the jaxpr."""
        arguments = [values[name] for name in self.argument_names]
        return jax.tree.unflatten(self.result_tree, evaluate(self.jaxpr, arguments))


class TracedMove(NamedTuple):
    """A `Move` whose functions have been traced."""

    when: Traced | None
    do: Traced
    repeats: bool


class Plan:
    """A program that has been traced. Tracing also reveals its fields, notes and records.

    Args:
        program: The program to trace.
        inputs: The shape and type of each input, for one job.
        tables: The shape and type of one row of each table.

    Attributes:
        fields: The shape and type of each field.
        notes: The shape and type of each note.
        records: The shape and type of one row of each record.
    """

    def __init__(
        self, program: Program, inputs: Mapping[str, ShapeDtypeStruct], tables: Mapping[str, ShapeDtypeStruct]
    ) -> None:
        self.inputs, self.tables, self.results = dict(inputs), dict(tables), tuple(program.results)
        self.private, self.compact = tuple(program.private), program.compact
        self.fields: dict[str, ShapeDtypeStruct] = {}
        self.notes: dict[str, ShapeDtypeStruct] = {}
        self.records: dict[str, ShapeDtypeStruct] = {}
        self.begin = self._trace_changes(program.begin, self.fields)
        self.moves: list[TracedMove] = []
        for move in program.moves:
            guard = None if move.when is None else self._trace_guard(move.when)
            self.moves.append(TracedMove(guard, self._trace_changes(move.do, self.notes), move.repeats))
        self.done = self._trace_guard(program.done)

    @property
    def outputs(self) -> list[str]:
        """The names of all that a job hands in: its results, and the records that are not private."""
        return [*self.results, *(name for name in self.records if name not in self.private)]

    @property
    def state_size(self) -> int:
        """The number of scalars in a lane's fields and notes."""
        return sum(spec.size for spec in (self.fields | self.notes).values())

    def shape_of(self, name: str, leading: tuple[int, ...], rows: Mapping[str, int]) -> ShapeDtypeStruct:
        """Return the shape of a result or a record, with `leading` axes. `rows` has each record's length."""
        if name in self.records:
            row = self.records[name]
            return ShapeDtypeStruct((*leading, rows[name], *row.shape), row.dtype)
        return ShapeDtypeStruct((*leading, *self.fields[name].shape), self.fields[name].dtype)

    def _trace(self, function: Callable[[Lane], Any]) -> tuple[Traced, Any]:
        """Trace a function of all names that exist so far. Also return the shapes of its result."""
        visible = self.inputs | self.fields | self.notes

        def of_arrays(*arrays: Array) -> Any:
            return function(Lane(**dict(zip(visible, arrays, strict=True))))

        # Under an empty mesh, the jaxpr is not tied to the devices that are in use.
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            jaxpr, shapes = jax.make_jaxpr(of_arrays, return_shape=True)(*visible.values())
        return Traced(jaxpr, tuple(visible), jax.tree.structure(shapes)), shapes

    def _trace_guard(self, guard: Callable[[Lane], Any]) -> Traced:
        traced, _ = self._trace(lambda lane: jnp.asarray(guard(lane), bool))
        return traced

    def _trace_changes(self, do: Callable[[Lane], Changes], created: dict[str, ShapeDtypeStruct]) -> Traced:
        """Trace `do`. The records that it writes are registered, and other new names go into `created`."""
        traced, shapes = self._trace(functools.partial(self._typed_changes, do))
        for name, change in shapes.items():
            if isinstance(change, Row):
                self.records[name] = ShapeDtypeStruct(change.value.shape, change.value.dtype)
            elif name not in self.fields:
                spec = (self.tables | self.records)[change.table] if isinstance(change, Fetch) else change
                created[name] = ShapeDtypeStruct(spec.shape, spec.dtype)
        return traced

    def _typed_changes(self, do: Callable[[Lane], Changes], lane: Lane) -> Changes:
        """Call `do`, and give each new value the shape and type that its field has."""
        changes = do(lane)
        for name, value in changes.items():
            if isinstance(value, Fetch):
                changes[name] = Fetch(value.table, jnp.asarray(value.row, jnp.int32))
            elif isinstance(value, Row):
                changes[name] = Row(jnp.asarray(value.row, jnp.int32), value.value)
            elif name in self.fields:
                spec = self.fields[name]
                changes[name] = jnp.broadcast_to(jnp.asarray(value, spec.dtype), spec.shape)
        return changes
