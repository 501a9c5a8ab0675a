"""Writes blocks and loops in x86 assembly language, which spares them LLVM's code generator.

That generator takes several times as long as everything else from a jaxpr to machine code, and scheduled
code leaves it little to improve. `selection` chooses the instructions, `registers` gives their values
registers, and `assembly` joins them into functions. What they do not cover is left to LLVM, with the same
layout of the slots and the same roundings.

The syntax is AT&T's, in which an instruction's destination comes last.
"""
