"""How a GPU's threads divide the jobs, and where they keep a job's values."""

import math
from enum import StrEnum

from jaxfit.core.cards import WARP
from jaxfit.lanes.ir.code import ScheduledCode
from jaxfit.lanes.ir.kernel import Kernel
from jaxfit.lanes.passes.schedule import LoopStyle, ScheduleStyle, schedule

# A thread has registers for 127 numbers. Up to this size of a job's state, the rest stays in the L1 cache.
_MAX_STATE_OF_THREAD = 400
_MAX_INLINED_INSTRUCTIONS = 25_000  # the assembler's time grows faster than their number
# A warp for each job pays if sharing its loops shortens a round by these factors, against each other layout.
_MIN_SPEEDUP_OVER_REGISTERS, _MIN_SPEEDUP_OVER_MEMORY = 8, 2


class ThreadLayout(StrEnum):
    """The ways to run a kernel on a GPU. All compute the same bits."""

    REGISTERS = "registers"  # a thread for each job, with all code inlined
    MEMORY = "memory"  # a thread for each job, with loops and calls, and its values in the card's memory
    WARP = "warp"  # a warp for each job, with its values in shared memory if they fit


_STYLES = {
    ThreadLayout.REGISTERS: ScheduleStyle(LoopStyle.NONE, max_block_length=math.inf, reload_after=math.inf),
    ThreadLayout.MEMORY: ScheduleStyle(LoopStyle.ROLLED, max_block_length=300, reload_after=math.inf),
    ThreadLayout.WARP: ScheduleStyle(LoopStyle.SHARED, max_block_length=300, reload_after=math.inf),
}


def lay_out(kernel: Kernel, layout: ThreadLayout | None = None) -> tuple[ThreadLayout, ScheduledCode]:
    """Schedule a kernel for a layout, or by default for the one that suits its size. Return both."""
    if layout:
        return layout, schedule(kernel, _STYLES[layout])
    warp_code = schedule(kernel, _STYLES[ThreadLayout.WARP])
    in_thread, in_warp = _instruction_count(warp_code), _instruction_count(warp_code, WARP)
    if in_thread > _MAX_INLINED_INSTRUCTIONS:
        layout = ThreadLayout.WARP if in_thread >= _MIN_SPEEDUP_OVER_MEMORY * in_warp else ThreadLayout.MEMORY
    elif kernel.plan.state_size > _MAX_STATE_OF_THREAD and in_thread >= _MIN_SPEEDUP_OVER_REGISTERS * in_warp:
        layout = ThreadLayout.WARP
    else:
        layout = ThreadLayout.REGISTERS
    return (layout, warp_code) if layout == ThreadLayout.WARP else lay_out(kernel, layout)


def _instruction_count(code: ScheduledCode, threads: int = 1) -> int:
    """Count the instructions that one of a job's `threads` runs in a round that makes every move once."""
    return sum(function.instruction_count(threads) for function in code.functions.values())
