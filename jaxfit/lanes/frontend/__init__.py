"""Translates JAX into scalar operations. A `Plan` goes in, and a `Kernel` comes out.

`outline` turns the plan's moves into the kernel's steps. For each jaxpr it calls `scalarise`, an interpreter
whose arrays hold graph nodes in place of numbers. The interpreter handles calls and loops itself, and takes
the rule for any other primitive from `primitives`, which draws on `functions`, `indexing`, `zeros` and
`random_bits`. `elimination` writes out the solution of a sparse linear system, and `large_systems` plans that
of a large one.

What cannot be translated raises `Unsupported`, and the plan then runs through XLA. To support another of
JAX's primitives, add a rule to `primitives.RULES` and a case to tests/lanes/test_array_operations.py.
"""
