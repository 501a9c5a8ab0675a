"""Prints a kernel as one LLVM module: its assignments as vector code, and the loop that runs the rounds.

Each thread has one vector of lanes. A set of lanes is a *mask*, an integer with one bit for each. A lane is
*busy* if it has a job, and otherwise *free*. The thread goes through these states, which are the labels in
the generated code:

    refill      Each free lane takes the next active job, if one is left.
    begin       Only if some have: these lanes copy in their inputs, and run `begin`.
    begun       If no lane is busy, the queue is empty, and the thread exits.
    round       Each move's guard is computed. If it holds in no busy lane, the move is skipped. Otherwise
                the move is computed in all lanes, and changes the fields of those where the guard holds.
    hand_in     Only if some lanes are done: they copy out their results, and become free.
    next_round  The thread may start further threads (see `driver.thread_function`). Then it refills.

The module's arguments are the flags of the active jobs, the inputs and the tables. It returns the results,
the records, and a workspace for each thread.
"""

import itertools
import os
from collections.abc import Sequence
from typing import NamedTuple

from jaxfit.lanes.backends.cpu import driver
from jaxfit.lanes.backends.cpu.sparse import SparsePrinter
from jaxfit.lanes.backends.cpu.vectors import VectorPrinter
from jaxfit.lanes.backends.cpu.x86.assembly import Assembler
from jaxfit.lanes.backends.functions import length_of
from jaxfit.lanes.ir.code import Address, BasicBlock, CountedLoop, FunctionCall, ScheduledFunction, Segment
from jaxfit.lanes.ir.graph import BOOL
from jaxfit.lanes.ir.kernel import Assign, Guard, GuardedMove, Kernel, KernelStep, RowCopy
from jaxfit.lanes.ir.memory import WORKSPACE, Location
from jaxfit.lanes.passes.schedule import LoopStyle, ScheduleStyle, schedule

_STYLE = ScheduleStyle(LoopStyle.ROLLED, max_block_length=280, reload_after=56)
_OPERATIONS_PER_THREAD_START = 100_000  # about as many as take the time of starting a thread
_NO_LANES = "0"  # the mask for code that changes no field


class CpuSource(NamedTuple):
    text: str
    workspace_bytes: int  # of each thread


class _BufferAccess(NamedTuple):
    """The values with which `driver.copy_function` finds a row in one of the kernel's buffers."""

    pointer: str
    row_count: str
    rows_per_owner: str  # 0 for a table, which all jobs share
    owners: str  # points to each lane's index along the buffer's first axis: its job, or its own number


def print_kernel(
    kernel: Kernel, width: int, has_avx512: bool, ffi_minor_version: int, assembler: Assembler | None
) -> CpuSource:
    """Print the module for vectors of `width` lanes, and for that version of XLA's interface.

    With an `assembler`, the blocks and loops that it covers are in assembly language.
    """
    printer, plan = _CpuPrinter(kernel, width, has_avx512, assembler), kernel.plan
    rounds = printer.rounds()
    operations = len(kernel.memory.graph.nodes) + printer.looped_operations
    thread_function = driver.thread_function(
        rounds,
        workspace_position=len(plan.results) + len(plan.records),
        workspace_bytes=printer.workspace_bytes,
        rounds_alone=max(_OPERATIONS_PER_THREAD_START // operations, 1),
        has_pthreads=os.name == "posix",
    )
    lane_numbers = ", ".join(f"i64 {lane}" for lane in range(width))
    sections = [
        f'module asm "{assembler.text()}"' if assembler else "",
        driver.entry_point(ffi_minor_version),
        f"@lanes = private constant [{width} x i64] [{lane_numbers}]",
        driver.TAKE_JOBS,
        *(driver.copy_function(width, bits, inward) for bits, inward in sorted(printer.copy_functions)),
        *printer.globals.values(),
        *printer.definitions,
        thread_function,
        'attributes #0 = { nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512" }',
    ]
    return CpuSource("\n".join(sections), printer.workspace_bytes + driver.ALIGNMENT)


class _CpuPrinter(VectorPrinter):
    def __init__(self, kernel: Kernel, width: int, has_avx512: bool, assembler: Assembler | None) -> None:
        super().__init__(width, has_avx512)
        self.kernel, self.code = kernel, schedule(kernel, _STYLE)
        # Three slots follow the kernel's own: each lane's job, the mask of the busy lanes, and zeros.
        self.jobs, self.busy, self.zeros = (Location(WORKSPACE, self.code.slots + n) for n in range(3))
        self.workspace_bytes = (self.code.slots + 3) * self.slot_bytes
        self.copy_functions: set[tuple[int, bool]] = set()  # those that are called, by bits and direction
        bits = f"%bits = trunc i64 %mask to i{width}"
        self.function_prologue = f"entry:\n{bits}\n%lanes = bitcast i{width} %bits to <{width} x i1>"
        self._buffers: dict[str, _BufferAccess] = {}
        self.looped_operations = 0  # those of sparse tasks, which have no nodes
        self._assembler = assembler
        self._names: dict[ScheduledFunction, str] = {}  # of the functions that have been printed

    def rounds(self) -> str:
        """Print the states from `refill` to `hand_in`, which the module's docstring describes."""
        kernel, plan, emit = self.kernel, self.kernel.plan, self.emit
        jobs_at, busy_at = self._pointer_to(self.jobs), self._pointer_to(self.busy)
        for position, name in enumerate([*plan.inputs, *plan.tables], 1):  # the first is `active`
            self._buffers[name] = self._find_buffer(name, "%arguments", position, jobs_at)
        for position, name in enumerate([*plan.outputs, *plan.private]):
            self._buffers[name] = self._find_buffer(name, "%returns", position, jobs_at)

        self.lines += ["br label %refill", "refill:"]
        was_busy = emit(f"load i64, ptr {busy_at}")
        free = emit(f"xor i64 {was_busy}, {2**self.width - 1}")
        fresh = emit(f"call i64 @take_jobs(ptr {jobs_at}, ptr %shared, ptr %active, i64 %count, i64 {free})")
        busy = emit(f"or i64 {was_busy}, {fresh}")
        self.lines.append(f"store i64 {busy}, ptr {busy_at}")

        self._branch(fresh, "begin", "begun")
        self._steps(kernel.inputs, fresh)
        # The lanes that were busy compute the same values again, so this needs no mask.
        self._invoke(self.code.preparation, [], _NO_LANES)
        self._steps(kernel.begin, fresh)
        self.lines += ["br label %begun", "begun:"]

        self._branch(busy, "round", "exit")
        self._steps(kernel.round, busy)
        done = self._guard(kernel.done, busy)

        self._branch(done, "hand_in", "next_round")
        self._steps(kernel.results, done)
        still_busy = emit(f"xor i64 {busy}, {done}")
        self.lines += [f"store i64 {still_busy}, ptr {busy_at}", "br label %next_round"]
        return "\n".join(self.lines)

    def _find_buffer(self, name: str, buffers: str, position: int, jobs_at: str) -> _BufferAccess:
        plan = self.kernel.plan
        pointer = self.emit(f"call ptr @data(ptr {buffers}, i64 {position})")

        def length(axis: int) -> str:
            return self.emit(f"call i64 @length(ptr {buffers}, i64 {position}, i64 {axis})")

        if name in plan.private:  # [thread, lane, row, ...]
            rows, spec = length(2), plan.records[name]
            row_of_all_lanes = f"[{self.width * spec.size * spec.dtype.itemsize} x i8]"
            earlier_rows = self.emit(f"mul i64 {rows}, %number")  # those of the threads before this one
            first = self.emit(f"getelementptr {row_of_all_lanes}, ptr {pointer}, i64 {earlier_rows}")
            return _BufferAccess(first, rows, rows, "@lanes")
        if name in plan.records:  # [job, row, ...]
            rows = length(1)
            return _BufferAccess(pointer, rows, rows, jobs_at)
        if name in plan.tables:  # [row, ...]
            return _BufferAccess(pointer, length(0), "0", jobs_at)
        return _BufferAccess(pointer, "1", "1", jobs_at)  # [job, ...]

    def _pointer_to(self, location: Location) -> str:
        return self.pointer(Address(location))

    def _branch(self, mask: str, if_any: str, if_none: str) -> None:
        """Branch on whether the mask has any lane, and go on printing at the label `if_any`."""
        has_any = self.emit(f"icmp ne i64 {mask}, 0")
        self.lines += [f"br i1 {has_any}, label %{if_any}, label %{if_none}", f"{if_any}:"]

    def _steps(self, steps: Sequence[KernelStep], mask: str) -> None:
        for step in steps:
            if isinstance(step, Assign):
                self._invoke(self.code.functions[step], [], mask)
            elif isinstance(step, RowCopy):
                self._copy(step, mask)
            else:
                self._guarded_move(step, mask)

    def _guarded_move(self, move: GuardedMove, busy: str) -> None:
        label = self.fresh_name("move")
        self.lines += [f"br label %{label}", f"{label}:"]
        mask = self._guard(move.guard, busy)
        self._branch(mask, f"{label}_made", f"{label}_over")
        self._steps(move.body, mask)
        following = label if move.repeats else f"{label}_over"
        self.lines += [f"br label %{following}", f"{label}_over:"]

    def _guard(self, guard: Guard, busy: str) -> str:
        """Return the mask of the busy lanes in which the guard holds."""
        self._steps([guard.assign], _NO_LANES)
        holds = self.read(Address(guard.flag), BOOL)
        bits = self.emit(f"bitcast {self.type(BOOL)} {holds} to i{self.width}")
        mask = self.emit(f"zext i{self.width} {bits} to i64")
        return self.emit(f"and i64 {mask}, {busy}")

    def _copy(self, copy: RowCopy, mask: str) -> None:
        size, bits = copy.spec.size, 8 * copy.spec.dtype.itemsize
        if not size:
            return
        self.copy_functions.add((bits, copy.inward))
        buffer = self._buffers[copy.buffer]
        slots, row = self._pointer_to(copy.location), self._pointer_to(copy.row or self.zeros)
        self.lines.append(
            f"call void @copy_{'in' if copy.inward else 'out'}{bits}(ptr {buffer.owners}, ptr {slots}, "
            f"ptr {buffer.pointer}, i64 {size}, ptr {row}, i64 {buffer.row_count}, "
            f"i64 {buffer.rows_per_owner}, i64 {mask})"
        )

    def _invoke(self, function: ScheduledFunction, locations: list[Location], mask: str) -> None:
        """Print a call of the function, and its definition if this is the first."""
        if not (function.segments or function.task):
            return
        if function not in self._names:
            self._names[function] = self._print_function(function)
        pointers = "".join(f", ptr {self._pointer_to(location)}" for location in locations)
        self.lines.append(f"call void {self._names[function]}(ptr {WORKSPACE}{pointers}, i64 {mask})")

    def _print_function(self, function: ScheduledFunction) -> str:
        """Print a function, and return its name. Each run of assembled segments becomes a call."""
        pointers, assembler = function.pointers, self._assembler
        parameters = "".join(f"ptr {pointer}, " for pointer in (WORKSPACE, *pointers)) + "i64 %mask"
        if function.task:
            callers_lines, self.lines = self.lines, []
            SparsePrinter(self, function.task).print()
            self.looped_operations += function.task.operations
            body, self.lines = self.lines, callers_lines
            return self.add_definition(parameters, body)
        if assembler is None:
            return self._define(function, parameters)
        segments: list[Segment] = []
        codes = [(segment, assembler.assemble(segment, pointers)) for segment in function.segments]
        for is_assembled, group in itertools.groupby(codes, lambda pair: pair[1] is not None):
            run = list(group)
            if not is_assembled:
                segments += [segment for segment, _ in run]
                continue
            name = self.fresh_name("@assembled")
            assembler.define(name.removeprefix("@"), pointers, [code for _, code in run if code])
            self.globals[name] = f"declare dso_local void {name}({parameters}) #0"
            if len(run) == len(codes):
                return name
            callee = ScheduledFunction(pointers, [segment for segment, _ in run])
            self._names[callee] = name
            segments.append(FunctionCall(callee, [Location(pointer, 0) for pointer in pointers]))
        return self._define(ScheduledFunction(pointers, segments), parameters)

    def _is_full(self, piece: list[Segment], following: Segment) -> bool:
        """A loop gets a piece to itself."""
        has_loop = isinstance(piece[0], CountedLoop) or isinstance(following, CountedLoop)
        return has_loop or length_of([*piece, following]) > _STYLE.max_block_length

    def _segment(self, segment: Segment) -> None:
        if isinstance(segment, FunctionCall):
            self._invoke(segment.function, segment.locations, "%mask")
        elif isinstance(segment, BasicBlock):
            self.print_all(segment.instructions, {})
        else:
            names: dict[int, str] = {}
            self.print_all(segment.preheader, names)
            self.lines += ["br label %loop", "loop:", "%turn = phi i64 [0, %entry], [%following, %loop]"]
            self.print_all(segment.instructions, names)
            self.lines += [
                "%following = add i64 %turn, 1",
                f"%goes_on = icmp ult i64 %following, {segment.iterations}",
                "br i1 %goes_on, label %loop, label %over",
                "over:",
            ]
