"""Runs a plan with XLA's own operations, on any device. It is slower than generated code, but takes any plan.

All lanes advance together in one `lax.while_loop`, with the lane as the last axis of every value. A lane is
*busy* if it has a job, and otherwise *free*. A round has three phases:

1. Refill: the free lanes take the next jobs of the queue, and run `begin`.
2. Moves: each move is computed for all lanes, and its changes are kept in the busy lanes whose guard holds.
3. Hand in: the lanes that are done write their results, and become free.

The loop ends when all lanes are free and the queue is empty. The number of jobs, which is one beyond the last
index, stands for "no job". A write to that index is dropped, so it also serves to mask writes.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxfit.lanes.program import Fetch, Plan, Row, Traced, TracedMove


class _LaneStates(NamedTuple):
    job: Array  # [lane]
    taken: Array  # the number of jobs that have left the queue
    values: dict[str, Array]  # [..., lane]: the inputs, fields and notes
    records: dict[str, Array]  # [job, row, ...], or [lane, row, ...] for a private one
    results: dict[str, Array]  # [job, ...]


def run_with_xla(
    plan: Plan, width: int, active: Array, operands: Sequence[Array], rows: Mapping[str, int]
) -> list[Array]:
    """Run the active jobs on `width` lanes, and return the plan's outputs. See `run_jobs`.

    The `operands` are the plan's inputs, followed by its tables.
    """
    buffers = dict(zip([*plan.inputs, *plan.tables], operands, strict=True))
    job_count = no_job = len(active)
    queue = jnp.flatnonzero(active, size=job_count + 1, fill_value=no_job).astype(jnp.int32)

    def call(function: Traced, values: Mapping[str, Array]) -> Any:
        def on_lanes(jaxpr: Any, args: list) -> list:
            return jax.vmap(jaxpr_as_fun(jaxpr), -1, -1, axis_size=width)(*args)

        return function.apply(on_lanes, values)

    def apply_changes(function: Traced, mask: Array, state: _LaneStates) -> _LaneStates:
        values, records = dict(state.values), dict(state.records)

        def owner(record: str) -> Array:
            """Each lane's first index into a record. It is out of range where the mask is not set."""
            index = jnp.arange(width) if record in plan.private else state.job
            return jnp.where(mask, index, job_count + width)

        for name, change in call(function, state.values).items():
            if isinstance(change, Row):
                target = records[name].at[owner(name), change.row]
                records[name] = target.set(_lane_first(change.value), mode="drop")
                continue
            if isinstance(change, Fetch):
                if change.table in plan.tables:
                    source = buffers[change.table].at[change.row]
                else:
                    source = state.records[change.table].at[owner(change.table), change.row]
                change = _lane_last(source.get(mode="clip"))
            values[name] = change if name in plan.notes else jnp.where(mask, change, values[name])
        return state._replace(values=values, records=records)

    def offer(move: TracedMove, state: _LaneStates) -> _LaneStates:
        def mask(state: _LaneStates) -> Array:
            return (state.job < no_job) & (True if move.when is None else call(move.when, state.values))

        def make_move(state: _LaneStates) -> _LaneStates:
            return apply_changes(move.do, mask(state), state)

        if move.when is None:
            return make_move(state)
        if move.repeats:
            return lax.while_loop(lambda state: mask(state).any(), make_move, state)
        return lax.cond(mask(state).any(), make_move, lambda state: state, state)

    def refill(state: _LaneStates) -> _LaneStates:
        is_free = state.job == no_job
        position = jnp.minimum(state.taken + jnp.cumsum(is_free, dtype=jnp.int32) - is_free, job_count)
        job = jnp.where(is_free, queue[position], state.job)
        taken = jnp.minimum(state.taken + is_free.sum(dtype=jnp.int32), job_count)
        job_inputs = {name: _lane_last(buffers[name].at[job].get(mode="clip")) for name in plan.inputs}
        state = state._replace(job=job, taken=taken, values=state.values | job_inputs)
        return apply_changes(plan.begin, is_free, state)

    def hand_in(state: _LaneStates) -> _LaneStates:
        is_done = call(plan.done, state.values)
        finished_job = jnp.where(is_done, state.job, no_job)
        results = {
            name: array.at[finished_job].set(_lane_first(state.values[name]), mode="drop")
            for name, array in state.results.items()
        }
        return state._replace(job=jnp.where(is_done, no_job, state.job), results=results)

    def run_round(state: _LaneStates) -> _LaneStates:
        can_refill = (state.job == no_job).any() & (queue[state.taken] < no_job)
        state = lax.cond(can_refill, refill, lambda state: state, state)
        for move in plan.moves:
            state = offer(move, state)
        return hand_in(state)

    def has_work(state: _LaneStates) -> Array:
        return jnp.minimum(state.job.min(), queue[state.taken]) < no_job

    def empty_output(name: str) -> Array:
        return jnp.zeros_like(plan.shape_of(name, (width if name in plan.private else job_count,), rows))

    specs = plan.inputs | plan.fields | plan.notes
    initial = _LaneStates(
        job=jnp.full(width, no_job, jnp.int32),
        taken=jnp.int32(0),
        values={name: jnp.zeros((*spec.shape, width), spec.dtype) for name, spec in specs.items()},
        records={name: empty_output(name) for name in plan.records},
        results={name: empty_output(name) for name in plan.results},
    )
    final = lax.while_loop(has_work, run_round, initial)
    return [(final.results | final.records)[name] for name in plan.outputs]


def _lane_first(array: Array) -> Array:
    return jnp.moveaxis(array, -1, 0)


def _lane_last(array: Array) -> Array:
    return jnp.moveaxis(array, 0, -1)
