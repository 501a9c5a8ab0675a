"""A kernel's outline: what is done for one job, as steps that compute, copy and branch.

A back end puts the outline into its loop over rounds:

    take a job; copy in `inputs`; compute the values that stay the same throughout the job; run `begin`
    repeat `round` until `done`
    copy out `results`
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import ShapeDtypeStruct

from jaxfit.lanes.ir.graph import Node, varying_nodes
from jaxfit.lanes.ir.memory import Location, Memory, Store
from jaxfit.lanes.ir.sparse import SparseTask
from jaxfit.lanes.program import Plan


@dataclass(eq=False)
class Routine:
    """A function whose code is generated once. It reads each argument that varies through a pointer.

    Attributes:
        argument_sizes: The number of scalars in each argument that varies.
        results: Arrays of nodes, in terms of loads through those pointers.
        is_inlined: Whether it is so small that each caller repeats its operations instead.
        task: What it does, if the back end has loops for that. It then has no `results`.
    """

    argument_sizes: list[int]
    results: list[np.ndarray]
    is_inlined: bool
    task: SparseTask | None = None

    @functools.cached_property
    def varying_results(self) -> list[Node]:
        """The results that a call leaves in memory. Callers know the others without a call."""
        return varying_nodes(*self.results)

    @property
    def result_slots(self) -> int:
        return self.task.slots if self.task else len(self.varying_results)


@dataclass(eq=False)
class Assign:
    """A simultaneous assignment: all its nodes are computed from the values that the fields had before."""

    stores: list[Store]


class RowCopy(NamedTuple):
    """A copy between a job's slots and one row of a buffer: an input, a table, a record or a result.

    Attributes:
        location: The first of the slots.
        spec: The row's shape and type.
        buffer: The buffer's name in the plan.
        inward: Whether it copies from the buffer to the slots.
        row: The slot that holds the row's number. None for an input or a result, where a job has one row.
    """

    location: Location
    spec: ShapeDtypeStruct
    buffer: str
    inward: bool
    row: Location | None = None


class Guard(NamedTuple):
    """A condition. Once `assign` has run, the slot `flag` says whether it holds."""

    assign: Assign
    flag: Location


class GuardedMove(NamedTuple):
    """Steps that run if the guard holds, or, if the move `repeats`, while it holds."""

    guard: Guard
    body: list[Assign | RowCopy]
    repeats: bool


KernelStep = Assign | RowCopy | GuardedMove


class Kernel(NamedTuple):
    """A plan in scalar operations. The module's docstring shows when each of its parts runs."""

    plan: Plan
    memory: Memory
    persistent_slots: int  # the first so many slots hold the inputs and the fields, which outlast a round
    inputs: list[RowCopy]
    begin: Sequence[KernelStep]
    round: Sequence[KernelStep]
    done: Guard
    results: list[RowCopy]

    def assignments(self) -> Iterator[Assign]:
        """Yield every assignment, including those of the guards."""
        for step in (*self.begin, *self.round, self.done.assign):
            substeps = [step.guard.assign, *step.body] if isinstance(step, GuardedMove) else [step]
            yield from (substep for substep in substeps if isinstance(substep, Assign))
