"""Prints a kernel as one LLVM module for a GPU: the loop in which threads take jobs and run their rounds.

A block is one warp. A lane is one of its threads, or in the layout `WARP` all of them. A lane is *busy* if it
has a job, *idle* if it is about to ask for one, and *retired* if it has found the queue empty. It goes
through these states, which are the labels in the generated code:

    refill    An idle lane takes the next active job, or retires.
    begin     Only if it has got one: it copies in the inputs, and runs `begin`.
    vote      The warp's threads wait for each other. If none is busy, all exit.
    round     A busy lane makes each move whose guard holds. Unlike a CPU's lanes, threads simply branch.
    hand_in   If the job is done, the lane copies out its results, and becomes idle.
    overflow  If a private record is too short, the lane flags its job, drops it, and becomes idle.

Each of the last three leads back to `refill`. The kernel's parameters are these buffers:

    queue       The number of jobs that have been taken. It must start at 0.
    sizes       The number of jobs, whether private records may overflow, and each table's and record's rows.
    active      The flags of the active jobs.
    ...         The inputs, the tables, the results, the records and the private records.
    overflowed  The flags of the jobs that were dropped.
    workspaces  One for each block.
    queue       The same buffer again, as XLA allows writing only to results.

A private record is [block, row, element, job of the block], so that neighbouring threads write
neighbouring words. As sizes are read and not built in, one kernel serves batches of every size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfit.core.cards import WARP
from jaxfit.lanes.backends.cuda.layouts import ThreadLayout, lay_out
from jaxfit.lanes.backends.cuda.threads import GLOBAL, LANE, THREAD_PRINTERS, ThreadPrinter
from jaxfit.lanes.backends.instructions import BYTE
from jaxfit.lanes.ir.code import Address
from jaxfit.lanes.ir.graph import BOOL
from jaxfit.lanes.ir.kernel import Assign, Guard, GuardedMove, Kernel, KernelStep, RowCopy

_IDLE, _RETIRED = -1, -2  # in place of a job's number
# Told that 8 blocks in a multiprocessor will do, the assembler uses all registers before it spills.
_LAUNCH_BOUNDS = f'"nvvm.maxntid"="{WARP}" "nvvm.minctasm"="8"'
_ROW_DTYPE = np.dtype(np.int32)

_NEXT_JOB = f"""
define internal i32 @next_job({GLOBAL} %queue, {GLOBAL} %active, i32 %count) alwaysinline {{
  br label %take
take:
  %job = atomicrmw add {GLOBAL} %queue, i32 1 syncscope("device") monotonic
  %exists = icmp slt i32 %job, %count
  br i1 %exists, label %look, label %none
look:
  %flag_at = getelementptr i8, {GLOBAL} %active, i32 %job
  %flag = load i8, {GLOBAL} %flag_at
  %is_active = icmp ne i8 %flag, 0
  br i1 %is_active, label %found, label %take
found:
  ret i32 %job
none:
  ret i32 {_RETIRED}
}}"""
_DECLARATIONS = """
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
attributes #0 = { nounwind convergent noinline }
!0 = distinct !{!0, !1}
!1 = !{!"llvm.loop.unroll.disable"}"""


class CudaSource(NamedTuple):
    """A kernel in LLVM's language, and what its launch needs to know."""

    text: str
    layout: ThreadLayout
    jobs_in_block: int
    workspace_bytes: int  # of each block, in the card's memory


def print_kernel(kernel: Kernel, layout: ThreadLayout | None = None) -> CudaSource:
    """Print the module for a layout, or by default for the one that suits the kernel's size."""
    layout, code = lay_out(kernel, layout)
    threads = THREAD_PRINTERS[layout](code)
    main = _CudaPrinter(kernel, threads).main()
    text = "\n".join([*threads.globals.values(), _NEXT_JOB, *threads.definitions, main, _DECLARATIONS])
    return CudaSource(text, layout, threads.jobs_in_block, threads.workspace_bytes)


class _CudaPrinter:
    def __init__(self, kernel: Kernel, threads: ThreadPrinter) -> None:
        self.kernel, self.plan, self.threads, self.emit = kernel, kernel.plan, threads, threads.emit
        names = [*self.plan.inputs, *self.plan.tables, *self.plan.outputs, *self.plan.private]
        self.buffers = {name: f"%buffer{position}" for position, name in enumerate(names)}

    def _add(self, *lines: str) -> None:
        self.threads.lines += lines

    def _branch(self, condition: str, if_true: str, if_false: str) -> None:
        """Branch on a condition, and go on printing at the label `if_true`."""
        self._add(f"br i1 {condition}, label %{if_true}, label %{if_false}", f"{if_true}:")

    def main(self) -> str:
        """Print the kernel's function, with the states that the module's docstring describes."""
        kernel, threads = self.kernel, self.threads
        self._read_sizes()
        self._add(f"store i32 {_IDLE}, ptr %job_at", "br label %refill", "refill:")
        self._refill()
        # The vote brings the warp together for each round. Without it, a thread that is done would wait for
        # the others to finish their whole jobs before it took the next.
        self._add("br label %vote", "vote:")
        self._add("%job = load i32, ptr %job_at", "%is_busy = icmp sge i32 %job, 0")
        any_is_busy = threads.call("llvm.nvvm.vote.any.sync", "i1", ("i32", "-1"), ("i1", "%is_busy"))
        self._branch(any_is_busy, "voted", "exit")
        self._branch("%is_busy", "round", "refill")
        start_of_round = len(threads.lines)
        self._steps(kernel.round, "%job")
        self._branch(self._guard(kernel.done), "hand_in", "refill")
        self._steps(kernel.results, "%job")
        self._release(overflowed=False)
        self._add("overflow:")
        threads.barrier()
        self._release(overflowed=True)
        # The round's prologue clears variables, which are known only now that the round has been printed.
        threads.lines[start_of_round:start_of_round] = threads.round_prologue(kernel.persistent_slots)
        return "\n".join([*self._opening(), *threads.prologue(), *threads.lines, "exit:\nret void\n}"])

    def _opening(self) -> list[str]:
        """Return the function's header and first lines. The parameter `%same` is the queue again."""
        names = ["%queue", "%sizes", "%active", *self.buffers.values(), "%overflowed", "%workspaces", "%same"]
        parameters = ", ".join(f"{GLOBAL} {name}" for name in names)
        header = f"define ptx_kernel void @jobs({parameters}) convergent {_LAUNCH_BOUNDS} {{"
        return [header, "%job_at = alloca i32", LANE, "%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()"]

    def _read_sizes(self) -> None:
        def size(position: int) -> str:
            pointer = self.emit(f"getelementptr i32, {GLOBAL} %sizes, i32 {position}")
            return self.emit(f"load i32, {GLOBAL} {pointer}")

        self.count, self.may_overflow = size(0), self.emit(f"icmp ne i32 {size(1)}, 0")
        with_rows = [*self.plan.tables, *self.plan.records]
        self.rows = {name: size(position) for position, name in enumerate(with_rows, 2)}

    def _refill(self) -> None:
        kernel, threads = self.kernel, self.threads
        old_job = self.emit("load i32, ptr %job_at")
        self._branch(self.emit(f"icmp eq i32 {old_job}, {_IDLE}"), "take", "vote")
        take_job = f"call i32 @next_job({GLOBAL} %queue, {GLOBAL} %active, i32 {self.count})"
        if threads.jobs_in_block == 1:  # the first thread takes the job, and tells the others
            with threads.first_thread_only():
                self._add(f"store i32 {self.emit(take_job)}, ptr %job_at")
            shuffle_args = ("-1", self.emit("load i32, ptr %job_at"), "0", str(WARP - 1))
            job = threads.call("llvm.nvvm.shfl.sync.idx.i32", "i32", *(("i32", arg) for arg in shuffle_args))
        else:
            job = self.emit(take_job)
        self._add(f"store i32 {job}, ptr %job_at")
        self._branch(self.emit(f"icmp sge i32 {job}, 0"), "begin", "vote")
        self._steps(kernel.inputs, job)
        threads.invoke(threads.code.preparation, [])
        self._steps(kernel.begin, job)

    def _release(self, overflowed: bool) -> None:
        """Record whether the job has overflowed, and make the lane idle."""
        job = self.emit("load i32, ptr %job_at")
        flag_at = self.emit(f"getelementptr i8, {GLOBAL} %overflowed, i32 {job}")
        with self.threads.first_thread_only():
            self._add(f"store i8 {int(overflowed)}, {GLOBAL} {flag_at}")
        self._add(f"store i32 {_IDLE}, ptr %job_at", "br label %refill")

    def _steps(self, steps: Sequence[KernelStep], job: str) -> None:
        for step in steps:
            if isinstance(step, Assign):
                self.threads.invoke(self.threads.code.functions[step], [])
            elif isinstance(step, RowCopy):
                self._copy(step, job)
            else:
                self._guarded_move(step, job)

    def _guarded_move(self, move: GuardedMove, job: str) -> None:
        label = self.threads.fresh_name("move")
        self._add(f"br label %{label}", f"{label}:")
        self._branch(self._guard(move.guard), f"{label}_made", f"{label}_over")
        self._steps(move.body, job)
        following = label if move.repeats else f"{label}_over"
        self._add(f"br label %{following}", f"{label}_over:")

    def _guard(self, guard: Guard) -> str:
        self.threads.invoke(self.threads.code.functions[guard.assign], [])
        holds = self.threads.read(Address(guard.flag), BOOL)
        self.threads.barrier()  # the move may overwrite the flag, so all threads must have read it
        return holds

    def _copy(self, copy: RowCopy, job: str) -> None:
        threads, size = self.threads, copy.spec.size
        if not size:
            return
        dtype = BYTE if copy.spec.dtype == BOOL else copy.spec.dtype
        llvm_type = threads.type(dtype)
        is_private = copy.buffer in self.plan.private
        element = f"[{threads.jobs_in_block if is_private else 1} x {llvm_type}]"
        row = self._row_in_buffer(copy, "%block" if is_private else job)
        buffer = self.buffers[copy.buffer]
        first = self.emit(f"getelementptr [{size} x {element}], {GLOBAL} {buffer}, i64 {row}")
        if is_private and threads.jobs_in_block > 1:
            first = self.emit(f"getelementptr {llvm_type}, {GLOBAL} {first}, i32 %lane")

        def copy_element(index: int | str, slot: Address) -> None:
            pointer = self.emit(f"getelementptr {element}, {GLOBAL} {first}, i32 {index}")
            if copy.inward:
                threads.store(self.emit(f"load {llvm_type}, {GLOBAL} {pointer}"), slot, dtype, masked=False)
            else:
                self._add(f"store {llvm_type} {threads.load(slot, dtype)}, {GLOBAL} {pointer}")

        threads.for_each_slot(copy.location, size, copy_element)

    def _row_in_buffer(self, copy: RowCopy, owner: str) -> str:
        """Return the index of the copy's row among all rows of the buffer. `owner` is a job or a block.

        A row beyond the last is clipped to the last, unless the job can overflow and be run again.
        """

        def to_i64(number: str) -> str:
            return self.emit(f"zext i32 {number} to i64")

        if copy.row is None:
            return to_i64(owner)
        rows, row = self.rows[copy.buffer], self.threads.load(Address(copy.row), _ROW_DTYPE)
        if copy.buffer in self.plan.private and not copy.inward:
            is_beyond = self.emit(f"icmp uge i32 {row}, {rows}")
            overflows = self.emit(f"and i1 {is_beyond}, {self.may_overflow}")
            self._branch(self.emit(f"xor i1 {overflows}, true"), self.threads.fresh_name("fits"), "overflow")
        last = self.emit(f"sub i32 {rows}, 1")
        row = to_i64(self.threads.call("llvm.umin.i32", "i32", ("i32", row), ("i32", last)))
        if copy.buffer in self.plan.tables:
            return row
        owners_first_row = self.emit(f"mul i64 {to_i64(owner)}, {to_i64(rows)}")
        return self.emit(f"add i64 {owners_first_row}, {row}")
