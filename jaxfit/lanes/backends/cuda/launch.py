"""Sizes a kernel's launches for a card, and hands its PTX to XLA's own launcher. No host code is involved.

Each running job needs room for its private records, such as an adjoint's tape. Tapes of full length would
leave room for few threads, and most jobs use only their beginning. So the first launch gives short tapes to
many threads, and each further launch runs the jobs that overflowed again, with longer ones.
"""

import hashlib
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxfit.core.cards import WARP, Card
from jaxfit.lanes.backends.cuda.layouts import ThreadLayout
from jaxfit.lanes.backends.cuda.printer import CudaSource
from jaxfit.lanes.backends.cuda.ptx import ptx_of
from jaxfit.lanes.program import Plan

_MEMORY_DIVISOR = 8  # workspaces may take an eighth of the card's memory, and private records another
# The most blocks that a multiprocessor can run at once. If its registers allow fewer, no harm is done: the
# other blocks begin late, and find the queue empty.
_MAX_BLOCKS_PER_MULTIPROCESSOR = {ThreadLayout.REGISTERS: 32, ThreadLayout.MEMORY: 16, ThreadLayout.WARP: 32}
_MIN_PRIVATE_ROWS = 256
_ROW_GROWTH = 16  # the factor by which private records grow from one launch to the next


class KernelLaunch(NamedTuple):
    """The size of one launch."""

    blocks: int
    rows: dict[str, int]  # the number of rows of each record
    may_overflow: bool  # whether private records have fewer rows than a job may need


# Launches a kernel, given its source, the number of blocks, the shapes of its results, and its operands.
Launcher = Callable[[CudaSource, int, Sequence[ShapeDtypeStruct], Sequence[Array]], Sequence[Array]]


def run_kernel(
    source: CudaSource, plan: Plan, planned: list[KernelLaunch], launcher: Launcher, *operands: Array
) -> list[Array]:
    """Make the `planned` launches, and return the plan's outputs. `printer` lists the kernel's parameters.

    The `operands` are the flags of the active jobs, the inputs and the tables.
    """
    active, *buffers = operands
    table_rows = [len(table) for table in buffers[len(plan.inputs) :]]
    outputs: list[Array] = []
    for launch in planned:
        sizes = [len(active), launch.may_overflow, *table_rows, *(launch.rows[name] for name in plan.records)]
        arguments = [jnp.zeros(1, jnp.int32), jnp.array(sizes, jnp.int32), active, *buffers]
        shapes = _result_shapes(source, plan, launch, len(active))
        *results, overflowed, _workspaces, _queue = launcher(source, launch.blocks, shapes, arguments)
        results = results[: len(plan.outputs)]
        if outputs:  # transposed, so that the flags broadcast along the axis of jobs
            results = [jnp.where(active, new.T, old.T).T for new, old in zip(results, outputs, strict=True)]
        outputs, active = results, active & overflowed
    return outputs


def _result_shapes(source: CudaSource, plan: Plan, launch: KernelLaunch, jobs: int) -> list[ShapeDtypeStruct]:
    """Return the shapes of the outputs, the private records, the flags of overflow, workspaces and queue."""
    shapes = [plan.shape_of(name, (jobs,), launch.rows) for name in plan.outputs]
    for name in plan.private:
        shape = launch.blocks, launch.rows[name], plan.records[name].size, source.jobs_in_block
        shapes.append(ShapeDtypeStruct(shape, plan.records[name].dtype))
    workspaces = ShapeDtypeStruct((launch.blocks, max(source.workspace_bytes, 8)), np.uint8)
    return [*shapes, ShapeDtypeStruct((jobs,), np.bool), workspaces, ShapeDtypeStruct((1,), np.int32)]


def launches(
    source: CudaSource, plan: Plan, card: Card, jobs: int, rows: Mapping[str, int]
) -> list[KernelLaunch]:
    """Return the launches for so many jobs. The last one has records with all the `rows` asked for."""
    budget_bytes = card.memory // _MEMORY_DIVISOR
    blocks = min(
        math.ceil(jobs / source.jobs_in_block),
        _MAX_BLOCKS_PER_MULTIPROCESSOR[source.layout] * card.multiprocessors,
        budget_bytes // max(source.workspace_bytes, 1),
    )
    if not plan.private:
        return [KernelLaunch(max(blocks, 1), dict(rows), may_overflow=False)]
    blocks = max(min(blocks, card.resident_threads // WARP), 1)
    row_bytes = source.jobs_in_block * sum(8 * plan.records[name].size for name in plan.private)
    full_length = max(rows[name] for name in plan.private)
    length = max(budget_bytes // (blocks * row_bytes), _MIN_PRIVATE_ROWS)
    planned = []
    while True:
        length = min(length, full_length)
        private_rows = {name: min(rows[name], length) for name in plan.private}
        blocks_that_fit = max(min(blocks, budget_bytes // (length * row_bytes)), 1)
        planned.append(KernelLaunch(blocks_that_fit, dict(rows) | private_rows, length < full_length))
        if length == full_length:
            return planned
        length *= _ROW_GROWTH


def launch_with_xla(
    source: CudaSource, blocks: int, shapes: Sequence[ShapeDtypeStruct], operands: Sequence[Array]
) -> Sequence[Array]:
    """The `Launcher` for a real card: XLA's custom call that runs PTX."""
    ptx = ptx_of(source.text)
    name = f"jobs_{hashlib.sha256(ptx.encode()).hexdigest()[:16]}"  # XLA caches kernels by their names
    ptx = re.sub(r"\bjobs(?=\b|_param)", name, ptx)
    escaped = re.sub(r'[\\"\n\t]', lambda match: f"\\{ord(match[0]):02X}", ptx)  # as a string in MLIR
    config = (
        f'{{name = "{name}", kernel_type = "ptx", kernel_data = "{escaped}", '
        f"grid_x = {blocks}, grid_y = 1, grid_z = 1, block_x = {WARP}, block_y = 1, block_z = 1, "
        f"shared_mem_bytes = 0, output_indices = {list(range(len(operands), len(operands) + len(shapes)))}}}"
    )
    call = jax.ffi.ffi_call(
        "__gpu$xla.gpu.ptx",
        shapes,
        input_output_aliases={0: len(shapes) - 1},  # the queue's counter, which the kernel changes
        custom_call_api_version=2,
        legacy_backend_config=config,
    )
    return call(*operands)
