"""Joins blocks and loops into functions, which LLVM's code calls as it would call its own."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from jaxfit.lanes.backends.cpu.x86.registers import Allocator
from jaxfit.lanes.backends.cpu.x86.selection import NotCovered, Selector, with_lower_halves
from jaxfit.lanes.ir.code import Address, BasicBlock, CountedLoop, Load, Segment, Write
from jaxfit.lanes.ir.memory import WORKSPACE

# By the System V convention, a function gets six arguments in registers and the others on the stack. It
# loads those into registers that it has to restore.
_PASSED = ("%rdi", "%rsi", "%rdx", "%rcx", "%r8", "%r9")
_RESTORED = ("%rbx", "%r12", "%r13", "%r14", "%r15")
_ARGUMENTS = _PASSED + _RESTORED
_OFFSETS = ("%r10", "%r11")  # in a loop, each holds the offset for one stride


class Assembled(NamedTuple):
    """The instructions of a block or a loop."""

    lines: list[str]
    spills: int  # the number of registers that it puts into the stack frame
    is_masked: bool  # whether it reads the mask of the lanes


class Assembler:
    """Writes the functions of one kernel. Each takes the workspace, further pointers, and the mask of lanes.

    A function's stack frame begins with the mask, as flags for each part of a slot. The spills follow.

    Args:
        width: The number of the kernel's lanes.
        register_lanes: The number of lanes in a register: 4 for AVX2, and 8 for AVX-512.
    """

    def __init__(self, width: int, register_lanes: int) -> None:
        self._lanes, self._parts, self._slot_bytes = register_lanes, width // register_lanes, 8 * width
        name, count = ("%ymm", 16) if register_lanes == 4 else ("%zmm", 32)
        self._registers = [f"{name}{number}" for number in range(count)]
        self._masks = [self._in_frame(part) for part in range(self._parts)]
        self._constants: dict[tuple[int, ...], str] = {}  # the label of each
        self._lines: list[str] = []
        self._loop_count = 0

    def assemble(self, segment: Segment, pointers: Sequence[str]) -> Assembled | None:
        """Return the code of a segment in a function with these `pointers`, or None if it is not covered."""
        if not isinstance(segment, BasicBlock | CountedLoop) or len(pointers) + 1 > len(_ARGUMENTS):
            return None
        is_loop = isinstance(segment, CountedLoop)
        strides = _strides(segment) if isinstance(segment, CountedLoop) else []
        if len(strides) > len(_OFFSETS):
            return None
        bases = dict(zip((WORKSPACE, *pointers), _ARGUMENTS, strict=False))
        offsets = dict(zip(strides, _OFFSETS, strict=False))
        operand = functools.partial(self._operand, bases, offsets)
        selector = Selector(self._lanes, self._parts, operand, self._constant, self._masks)
        try:
            selector.select([*getattr(segment, "preheader", ()), *segment.instructions])
        except NotCovered:
            return None
        allocator = Allocator(self._registers, lambda number: self._in_frame(self._parts + number))
        self._loop_count += is_loop
        label = f".Lloop{self._loop_count}" if is_loop else ""
        allocator.lines += [f"xor {register},{register}" for register in offsets.values()]
        allocator.print_all(selector.operations, label)
        if isinstance(segment, CountedLoop):
            steps = {register: stride * self._slot_bytes for stride, register in offsets.items()}
            allocator.lines += [f"add ${step},{register}" for register, step in steps.items()]
            end = segment.iterations * steps[_OFFSETS[0]]
            allocator.lines += [f"cmp ${end},{_OFFSETS[0]}", f"jne {label}"]
        return Assembled(allocator.lines, allocator.spills, selector.is_masked)

    def define(self, name: str, pointers: Sequence[str], segments: Sequence[Assembled]) -> None:
        """Add a function that runs the segments in turn. Only one without `pointers` can be masked."""
        frame_bytes = 8 * self._lanes * (self._parts + max(segment.spills for segment in segments))
        restored = _ARGUMENTS[len(_PASSED) : len(pointers) + 1]
        lines = self._lines
        lines += [".p2align 4", f"{name}:", *(f"push {register}" for register in restored)]
        for position, register in enumerate(restored, len(restored) + 1):  # beyond the return address
            lines.append(f"mov {8 * position}(%rsp),{register}")
        lines += ["push %rbp", "mov %rsp,%rbp", f"sub ${frame_bytes},%rsp", "and $-64,%rsp"]
        if any(segment.is_masked for segment in segments):
            lines += [f"vmovq {_ARGUMENTS[1]},%xmm0", "vpbroadcastq %xmm0,%ymm0"]
            for part, mask in enumerate(self._masks):
                bits = self._constant(*(1 << 4 * part + lane for lane in range(4)))
                lines += [f"vpand {bits},%ymm0,%ymm1", f"vpcmpeqq {bits},%ymm1,%ymm1"]
                lines.append(f"vmovupd %ymm1,{mask}")
        for segment in segments:
            lines += segment.lines
        lines += ["vzeroupper", "leave", *(f"pop {register}" for register in reversed(restored)), "ret"]

    def text(self) -> str:
        """Return all functions and their constants."""
        constants = [
            f"{label}: .quad {','.join(map(hex, words * (self._lanes // len(words))))}"
            for words, label in self._constants.items()
        ]
        lines = [".section .rodata", ".p2align 6", *constants, ".text", *self._lines]
        return with_lower_halves("\n".join(lines))

    def _operand(self, bases: dict[str, str], offsets: dict[int, str], address: Address, extra: int) -> str:
        base, slot = address.location
        index = f",{offsets[address.offsets[1]]}" if address.offsets else ""
        return f"{slot * self._slot_bytes + extra}({bases[base]}{index})"

    def _constant(self, *words: int) -> str:
        return self._constants.setdefault(words, f".Lconstant{len(self._constants)}") + "(%rip)"

    def _in_frame(self, number: int) -> str:
        return f"{8 * self._lanes * number}(%rsp)"


def _strides(loop: CountedLoop) -> list[int]:
    """List the distinct steps by which a rolled loop's addresses advance, in slots."""
    accesses = (instruction for instruction in loop.instructions if isinstance(instruction, Load | Write))
    return list(dict.fromkeys(access.address.offsets[1] for access in accesses))
