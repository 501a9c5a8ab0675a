"""Scheduled code: a kernel's assignments as functions of instructions, in the order in which they run."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxfit.lanes.ir.graph import Node
from jaxfit.lanes.ir.kernel import Assign
from jaxfit.lanes.ir.memory import Location
from jaxfit.lanes.ir.sparse import SparseTask

Operand = int | Node  # the number of a value that the same block has defined, or a constant


class Address(NamedTuple):
    """What an instruction reads or writes. In a loop, each iteration adds its offset to the location."""

    location: Location
    offsets: tuple[int, ...] = ()  # in slots

    @property
    def stride(self) -> int | None:
        """The step between the offsets, or None if they are not evenly spaced."""
        step = self.offsets[1] if self.offsets else 0
        return step if all(offset == index * step for index, offset in enumerate(self.offsets)) else None


class Load(NamedTuple):
    """Defines the value with the number `value`, by reading it from memory."""

    value: int
    address: Address
    dtype: np.dtype


class Compute(NamedTuple):
    """Defines the value with the number `value`, by applying the node's operation to the operands."""

    value: int
    node: Node
    operands: list[Operand]


class Write(NamedTuple):
    """Writes an operand to memory. If `masked`, it does so only in the lanes that make the move."""

    operand: Operand
    address: Address
    dtype: np.dtype
    masked: bool = False


Instruction = Load | Compute | Write


class BasicBlock(NamedTuple):
    """Instructions that run in a row. Values pass from one block to another only through memory."""

    instructions: list[Instruction]


class CountedLoop(NamedTuple):
    """A loop in which no iteration reads what another writes, so that they may run in any order."""

    preheader: list[Instruction]  # runs once, and loads the values that all iterations share
    instructions: list[Instruction]
    iterations: int


class FunctionCall(NamedTuple):
    """Calls a routine's function, with one location for each of its pointers."""

    function: "ScheduledFunction"
    locations: list[Location]


Segment = BasicBlock | CountedLoop | FunctionCall


@dataclass(eq=False)
class ScheduledFunction:
    """The code of one assignment or routine. Its parameters are the workspace and the named `pointers`.

    That of a routine with a `task` has no segments.
    """

    pointers: list[str]
    segments: list[Segment] = field(default_factory=list)
    task: SparseTask | None = None

    def instruction_count(self, threads: int = 1) -> int:
        """Count the instructions that one thread runs in a call, if so many `threads` share each loop."""
        count = 0
        for segment in self.segments:
            if isinstance(segment, FunctionCall):
                count += segment.function.instruction_count(threads)
            elif isinstance(segment, CountedLoop):
                count += len(segment.instructions) * math.ceil(segment.iterations / threads)
            else:
                count += len(segment.instructions)
        return count


class ScheduledCode(NamedTuple):
    """All functions of a kernel.

    Attributes:
        functions: The function that carries out each assignment.
        preparation: Runs when a job begins, and computes the values that stay the same throughout it.
        prepared_slots: The slots that the preparation fills.
        slots: The size of a job's workspace.
    """

    functions: dict[Assign, ScheduledFunction]
    preparation: ScheduledFunction
    prepared_slots: frozenset[int]
    slots: int
