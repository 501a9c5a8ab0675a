"""Runs plain functions and small programs on lanes."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.gpu.emulator import Way, emulating
from jaxfit.core.devices import computing_on
from jaxfit.lanes.backends.cuda.layouts import ThreadLayout
from jaxfit.lanes.program import Move, Plan, Program
from jaxfit.lanes.run import LaneOptions, cpu_kernel, run_jobs

NATIVE = LaneOptions()
PORTABLE = LaneOptions(native=False)
GPU_LAYOUTS = [
    pytest.param(LaneOptions(layout=layout), marks=pytest.mark.slow, id=layout.value)
    for layout in ThreadLayout
]


@contextlib.contextmanager
def device_for(options):
    """With a layout, the GPU's kernel runs on the CPU, with its threads in shuffled order."""
    if options.layout is None:
        yield
        return
    with emulating(way=Way.COROUTINES) as emulator, computing_on("gpu"):
        yield
    assert {source.layout for source in emulator.launched} == {options.layout}


def plan_of(program, inputs, tables=None):
    """Trace a program for the shapes of these arrays."""

    def row(array):
        return jax.ShapeDtypeStruct(array.shape[1:], array.dtype)

    return Plan(program, *jax.tree.map(row, (inputs, tables or {})))


def run(program, inputs, options=NATIVE, *, tables=None, rows=None, active=None, generated=True):
    """Run a program, and check that it becomes machine code or, if not `generated`, falls back to XLA.

    Without that check, a test of generated code could be comparing XLA with XLA.
    """
    plan = plan_of(program, inputs, tables)
    if options.native and options.layout is None:  # for a layout, `device_for` checks what was launched
        assert isinstance(cpu_kernel(plan, options.width), str) != generated
    active = np.ones(len(next(iter(inputs.values()))), bool) if active is None else active
    with device_for(options):
        return jax.device_get(run_jobs(plan, active, inputs, tables or {}, rows or {}, options))


def one_move(function, inputs):
    """A program that applies `function`, which returns a dictionary, once to fields set from `inputs`."""
    shapes = jax.eval_shape(function, *(array[0] for array in inputs.values()))

    def begin(job):
        fields = {f"{name}_now": getattr(job, name) for name in inputs}
        return fields | {name: jnp.zeros(like.shape, like.dtype) for name, like in shapes.items()}

    def apply(lane):
        return function(*(getattr(lane, f"{name}_now") for name in inputs))

    return Program(begin, [Move(None, apply)], lambda lane: True, list(shapes))


def mapped(function, *arrays, options=NATIVE, generated=True):
    """Compute `jax.vmap(function)(*arrays)` on lanes."""
    inputs = {f"argument{number}": np.asarray(array) for number, array in enumerate(arrays)}
    return run(one_move(function, inputs), inputs, options, generated=generated)


def by_jax(function, *arrays):
    """Compute the reference for `mapped`, with JAX alone."""
    unoptimised = {"xla_backend_optimization_level": 0}  # it compiles sooner
    return jax.device_get(jax.jit(jax.vmap(function), compiler_options=unoptimised)(*arrays))


def together(functions):
    """Join a dictionary of functions into one that returns a dictionary, so that it is compiled once."""
    return lambda *args: {name: jnp.asarray(function(*args)) for name, function in functions.items()}


def assert_agrees(actual, expected, rtol=1e-13, atol=1e-14):
    assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype)
    if expected.dtype.kind == "f":
        np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol)
    else:
        np.testing.assert_array_equal(actual, expected)
