"""Prints what one thread of a GPU runs for a kernel's assignments, with a printer for each layout."""

import contextlib
from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from jaxfit.core.cards import WARP
from jaxfit.lanes.backends.cuda.layouts import ThreadLayout
from jaxfit.lanes.backends.functions import FunctionPrinter, length_of
from jaxfit.lanes.backends.instructions import InstructionPrinter
from jaxfit.lanes.ir.code import (
    Address,
    BasicBlock,
    FunctionCall,
    Instruction,
    Load,
    ScheduledCode,
    ScheduledFunction,
    Segment,
    Write,
)
from jaxfit.lanes.ir.graph import FLOAT, Node
from jaxfit.lanes.ir.memory import WORKSPACE, Location

GLOBAL, SHARED = "ptr addrspace(1)", "ptr addrspace(3)"
LANE = "%lane = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()"
_MAX_SHARED_BYTES = 48 * 1024  # the shared memory that a block may have on every card
_MAX_FUNCTION_LENGTH = 1500  # instructions, as the assembler is slow with longer ones

# Prints the copy of one element of a row. It gets the element's number, and the address of its slot.
CopyElement = Callable[[int | str, Address], None]


class ThreadPrinter(InstructionPrinter):
    """What all layouts have in common. Values are scalars, and a store needs no mask, as threads branch."""

    table_space = "addrspace(1)"
    jobs_in_block = WARP
    workspace_bytes = 0  # how much of the card's memory each block needs

    def __init__(self, code: ScheduledCode) -> None:
        super().__init__()
        self.code = code

    @abstractmethod
    def prologue(self) -> list[str]:
        """Return the lines that set up the workspace. Call this after all other code is printed."""

    @abstractmethod
    def invoke(self, function: ScheduledFunction, locations: list[Location]) -> None:
        """Print a call of the function, with a location for each of its pointers."""

    @abstractmethod
    def for_each_slot(self, first: Location, count: int, copy: CopyElement) -> None:
        """Print `copy` for `count` slots from `first` on, as a loop or written out."""

    @abstractmethod
    def _pointer(self, address: Address, dtype: np.dtype) -> str:
        """Return a pointer to a slot, preceded by the pointer's type."""

    def round_prologue(self, persistent_slots: int) -> list[str]:
        """Return the lines that begin each round. Call this after all other code is printed."""
        return []

    def barrier(self) -> None:
        """Have the threads that share a job wait for each other. A job with one thread needs nothing."""

    @contextlib.contextmanager
    def first_thread_only(self) -> Iterator[None]:
        """What is printed within this runs only in the first of the threads that share a job."""
        yield

    def load(self, address: Address, dtype: np.dtype) -> str:
        return self.emit(f"load {self.type(dtype)}, {self._pointer(address, dtype)}")

    def store(self, value: str, address: Address, dtype: np.dtype, masked: bool) -> None:
        pointer = self._pointer(address, dtype)
        self.lines.append(f"store {self.type(dtype)} {value}, {pointer}")

    def _call_library(self, node: Node, llvm_type: str, *args: str) -> str:
        return self.call(f"__nv_{node.detail}", "double", *(("double", arg) for arg in args))

    def _table_entry(self, table: str, dtype: np.dtype, index: str, index_type: str = "i64") -> str:
        pointer = self.emit(f"getelementptr {self.type(dtype)}, {GLOBAL} {table}, {index_type} {index}")
        return self.emit(f"load {self.type(dtype)}, {GLOBAL} {pointer}, !invariant.load !{{}}")

    def _rsqrt(self, dtype: np.dtype, x: str) -> str:
        if dtype != FLOAT:
            return super()._rsqrt(dtype, x)
        return self.call("llvm.nvvm.rsqrt.approx.d", "double", ("double", x))  # good to about one ulp


class RegisterPrinter(ThreadPrinter):
    """Each slot is a variable of its own, which LLVM turns into a register. All calls are inlined."""

    def __init__(self, code: ScheduledCode) -> None:
        super().__init__(code)
        self._variables: dict[tuple[int, str], str] = {}
        self._pointer_slots = {WORKSPACE: 0}  # where each pointer of the function being inlined points

    def prologue(self) -> list[str]:
        return [f"{name} = alloca {llvm_type}" for (_, llvm_type), name in self._variables.items()]

    def round_prologue(self, persistent_slots: int) -> list[str]:
        """Clear the temporary slots, or a note would hold its register from one round to the next."""
        return [
            f"store {llvm_type} zeroinitializer, ptr {name}"
            for (slot, llvm_type), name in self._variables.items()
            if slot >= persistent_slots and slot not in self.code.prepared_slots
        ]

    def invoke(self, function: ScheduledFunction, locations: list[Location]) -> None:
        callers_pointer_slots = self._pointer_slots
        slots = [self._slot(location) for location in locations]
        self._pointer_slots = {WORKSPACE: 0} | dict(zip(function.pointers, slots, strict=True))
        for segment in function.segments:
            if isinstance(segment, FunctionCall):
                self.invoke(segment.function, segment.locations)
            else:
                self.print_all(segment.instructions, {})
        self._pointer_slots = callers_pointer_slots

    def for_each_slot(self, first: Location, count: int, copy: CopyElement) -> None:
        for index in range(count):
            copy(index, Address(first.shifted(index)))

    def _slot(self, location: Location) -> int:
        return self._pointer_slots[location.base] + location.slot

    def _pointer(self, address: Address, dtype: np.dtype) -> str:
        slot, llvm_type = self._slot(address.location), self.type(dtype)
        return f"ptr {self._variables.setdefault((slot, llvm_type), f'%slot{slot}_{llvm_type}')}"


class MemoryPrinter(ThreadPrinter, FunctionPrinter):
    """A slot holds the values of a warp's jobs side by side, so the warp reads it in one coalesced access."""

    space = GLOBAL  # the type of a pointer into the workspace
    slot_bytes = 8 * WARP
    first_iteration, iteration_step = "0", 1  # each thread runs all iterations of a loop
    function_prologue = LANE
    _counter = ""  # the variable that counts the iterations of the loop being printed

    def __init__(self, code: ScheduledCode) -> None:
        super().__init__(code)
        self.workspace_bytes = code.slots * self.slot_bytes

    def prologue(self) -> list[str]:
        return [
            f"%of_block = getelementptr [{self.workspace_bytes} x i8], {GLOBAL} %workspaces, i32 %block",
            f"{WORKSPACE} = getelementptr i64, {GLOBAL} %of_block, i32 %lane",
        ]

    def invoke(self, function: ScheduledFunction, locations: list[Location]) -> None:
        if function.segments:
            parameters = ", ".join(f"{self.space} {pointer}" for pointer in (WORKSPACE, *function.pointers))
            name = self._define(function, parameters)
            pointers = "".join(f", {self._pointer(Address(location), FLOAT)}" for location in locations)
            self.lines.append(f"call void {name}({self.space} {WORKSPACE}{pointers})")

    def for_each_slot(self, first: Location, count: int, copy: CopyElement) -> None:
        with self._counted_loop(count):
            copy(self._counter, Address(first, (0, 1)))

    def _is_full(self, piece: list[Segment], following: Segment) -> bool:
        return length_of(piece) > _MAX_FUNCTION_LENGTH

    def _segment(self, segment: Segment) -> None:
        if isinstance(segment, FunctionCall):
            self.invoke(segment.function, segment.locations)
        elif isinstance(segment, BasicBlock):
            self._block(segment)
        else:
            names: dict[int, str] = {}
            self.print_all(segment.preheader, names)
            with self._counted_loop(segment.iterations):
                self.print_all(segment.instructions, names)

    def _block(self, block: BasicBlock) -> None:
        self.print_all(_loads_first(block.instructions), {})

    @contextlib.contextmanager
    def _counted_loop(self, count: int) -> Iterator[None]:
        """What is printed within this is the body of a loop with `count` iterations."""
        label = self.fresh_name("loop")
        self._counter = turn = f"%{label}_turn"
        self.lines += [f"br label %{label}", f"{label}:", f"br label %{label}_test", f"{label}_test:"]
        sources = f"[{self.first_iteration}, %{label}], [{turn}_next, %{label}_body]"
        self.lines.append(f"{turn} = phi i32 {sources}")
        goes_on = self.emit(f"icmp ult i32 {turn}, {count}")
        self.lines += [f"br i1 {goes_on}, label %{label}_body, label %{label}_over", f"{label}_body:"]
        yield
        self.lines.append(f"{turn}_next = add i32 {turn}, {self.iteration_step}")
        self.lines += [f"br label %{label}_test, !llvm.loop !0", f"{label}_over:"]
        self.barrier()

    def _pointer(self, address: Address, dtype: np.dtype) -> str:
        base, stride = address.location.base, address.stride
        if stride is None:
            table = self.table(np.array(address.offsets, np.int32))
            offset = self._table_entry(table, np.dtype(np.int32), self._counter, "i32")
        elif stride:
            offset = self.emit(f"mul i32 {self._counter}, {stride}")
        if stride != 0:
            base = self.emit(f"getelementptr [{self.slot_bytes} x i8], {self.space} {base}, i32 {offset}")
        first_byte = address.location.slot * self.slot_bytes
        pointer = self.emit(f"getelementptr i8, {self.space} {base}, i32 {first_byte}")
        return f"{self.space} {pointer}"


class WarpPrinter(MemoryPrinter):
    """A warp runs one job. Its threads share out each loop, and the first alone runs each basic block.

    A barrier follows each loop and each basic block. The workspace lies in shared memory if it fits.
    """

    jobs_in_block = 1
    slot_bytes = 8
    first_iteration, iteration_step = "%lane", WARP

    def __init__(self, code: ScheduledCode) -> None:
        super().__init__(code)
        if self.workspace_bytes <= _MAX_SHARED_BYTES:
            self.space, self.workspace_bytes = SHARED, 0

    def prologue(self) -> list[str]:
        slots = f"[{self.code.slots} x i64]"
        if self.space == GLOBAL:
            return [f"{WORKSPACE} = getelementptr {slots}, {GLOBAL} %workspaces, i32 %block"]
        self.globals["shared"] = f"@shared = addrspace(3) global {slots} undef, align 8"
        return [f"{WORKSPACE} = getelementptr i8, {SHARED} @shared, i32 0"]

    def barrier(self) -> None:
        self.globals["barrier"] = "declare void @llvm.nvvm.bar.warp.sync(i32)"
        self.lines.append("call void @llvm.nvvm.bar.warp.sync(i32 -1)")

    @contextlib.contextmanager
    def first_thread_only(self) -> Iterator[None]:
        label, is_first = self.fresh_name("first"), self.emit("icmp eq i32 %lane, 0")
        self.lines += [f"br i1 {is_first}, label %{label}, label %{label}_over", f"{label}:"]
        yield
        self.lines += [f"br label %{label}_over", f"{label}_over:"]

    def _block(self, block: BasicBlock) -> None:
        with self.first_thread_only():
            super()._block(block)
        self.barrier()


THREAD_PRINTERS: dict[ThreadLayout, Callable[[ScheduledCode], ThreadPrinter]] = {
    ThreadLayout.REGISTERS: RegisterPrinter,
    ThreadLayout.MEMORY: MemoryPrinter,
    ThreadLayout.WARP: WarpPrinter,
}


def _loads_first(instructions: list[Instruction]) -> list[Instruction]:
    """Move loads to the front, so that their waits overlap. The assembler cannot tell that this is safe."""
    written = {instruction.address for instruction in instructions if isinstance(instruction, Write)}

    def stays_in_order(instruction: Instruction) -> bool:
        return not isinstance(instruction, Load) or instruction.address in written

    return sorted(instructions, key=stays_in_order)
