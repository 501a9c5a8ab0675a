"""Vector code for the CPU, with one job in each lane of a SIMD vector.

A `Kernel` goes in, and a `NativeKernel` comes out: machine code that XLA can call. `printer` writes the
kernel as an LLVM module, from the arithmetic of `vectors` and the fixed text of `driver`. Where it can,
`x86` writes the arithmetic in assembly language instead. `native` compiles the module, caches the machine
code and registers it with XLA.
"""
