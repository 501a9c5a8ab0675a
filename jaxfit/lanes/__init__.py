"""Runs a program that is written for one job on many jobs at once.

A job is one simulation. A lane is a place in which a job runs: an element of a SIMD vector on a CPU, or a
thread on a GPU. Jobs need different numbers of steps, so under `jax.vmap` all would wait for the slowest.
Here, a lane that has finished its job takes the next one from a queue.

The input is a `Program` and the arrays of its jobs. The output is the arrays of their results. On the way:

1. `program`: the program, a state machine of plain JAX functions, is traced to a `Plan`.
2. `frontend`: the plan's jaxprs become a `Kernel`, whose values are a graph of scalar operations.
3. `passes`: the roundings are fixed, loops are found, and the graph is put in order as `ScheduledCode`.
4. `backends`: the code is printed in LLVM's or in assembly language, and compiled for the CPU or an
   NVIDIA GPU.

`ir` defines the forms that pass between these stages. `run.run_jobs` is the entry point: a JAX primitive
that goes through stages 2 to 4 when it is lowered. If the front end cannot translate a plan, `backends.xla`
runs the plan itself, which gives the same results more slowly.

The other modules are tools for those who write programs: `tangents` differentiates a move, `linear` solves
sparse systems in one, `sums` adds up elements by a fixed table, `dependence` finds a Jacobian's pattern, and
`mapping` wraps a single function.
"""
