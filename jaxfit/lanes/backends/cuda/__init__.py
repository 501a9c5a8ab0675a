"""Kernels for NVIDIA GPUs.

A `Kernel` goes in, and JAX operations that launch it on the card come out. `layouts` decides how the threads
divide the jobs. `printer` writes the kernel as an LLVM module, with each layout's own code from `threads`.
`ptx` compiles the module, and `launch` chooses the number of blocks and hands the PTX to XLA.
"""
