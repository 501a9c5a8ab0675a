"""Turns a kernel into something that XLA can call, for each kind of device.

- `cpu`: a `Kernel` goes in, and machine code comes out, registered as a custom call.
- `cuda`: a `Kernel` goes in, and PTX comes out, with the launches that run it.
- `xla`: a `Plan` goes in, and is run with JAX's own operations. It is the fallback for the other two.

For both `cpu` and `cuda`, `instructions` prints the arithmetic in LLVM's language, and `functions` the
functions that hold it. Each of the three back ends has its own form of the loop that gives jobs to lanes and
runs their rounds.
"""
