"""The JAX primitive that runs jobs: as vector code on a CPU, as a kernel on a GPU, or else through XLA.

Code is generated when the primitive is lowered, as only then is the platform known.
"""

import functools
import math
import warnings
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxfit.core.cards import UNKNOWN_CARD
from jaxfit.core.devices import Placement, device_memory, placement
from jaxfit.core.gpu_failures import GPUFailure
from jaxfit.core.topics import Caveat, Topic
from jaxfit.lanes.backends.cpu.native import NativeKernel, compile_kernel
from jaxfit.lanes.backends.cuda.launch import Launcher, launch_with_xla, launches, run_kernel
from jaxfit.lanes.backends.cuda.layouts import ThreadLayout
from jaxfit.lanes.backends.cuda.printer import CudaSource, print_kernel
from jaxfit.lanes.backends.cuda.ptx import require_library
from jaxfit.lanes.backends.xla import run_with_xla
from jaxfit.lanes.frontend.outline import outline
from jaxfit.lanes.ir.graph import Unsupported
from jaxfit.lanes.ir.kernel import Kernel
from jaxfit.lanes.passes.arithmetic import settle_arithmetic
from jaxfit.lanes.program import Plan

_MAX_XLA_LANES_ON_CPU = 16  # few enough to stay in cache
_PRIVATE_MEMORY_DIVISOR = 8  # private records may take an eighth of the device's memory
# For each plan and back end: the generated code, or the reason why there is none.
_code_by_plan: "weakref.WeakKeyDictionary[Plan, dict[tuple, Any]]" = weakref.WeakKeyDictionary()
_Code = TypeVar("_Code")


class LaneOptions(NamedTuple):
    """How jobs are run. No option changes a result by more than rounding.

    Attributes:
        width: The number of lanes, on a CPU or through XLA. By default the plan's size decides.
        native: Whether to generate code. If not, the plan runs through XLA.
        threads: The most threads that a CPU may use.
        layout: How a GPU's threads divide the jobs. By default the kernel's size decides.
    """

    width: int | None = None
    native: bool = True
    threads: int = 1
    layout: ThreadLayout | None = None


class RunSetup(NamedTuple):
    """The static parameter of the primitive. It must be hashable, so `rows` is a tuple of pairs."""

    plan: Plan
    rows: tuple[tuple[str, int], ...]
    options: LaneOptions
    placement: Placement


def run_jobs(
    plan: Plan,
    active: Array,
    inputs: Mapping[str, Array],
    tables: Mapping[str, Any],
    rows: Mapping[str, int],
    options: LaneOptions = LaneOptions(),  # noqa: B008
) -> dict[str, Array]:
    """Run each active job to its end.

    Args:
        plan: The traced program.
        active: For each job, whether to run it.
        inputs: For each input, an array [job, ...].
        tables: For each table, an array [row, ...].
        rows: The number of rows of each record.
        options: How to run the jobs.

    Returns:
        The results [job, ...] and the public records [job, row, ...], by name. The entries of inactive
        jobs, and rows that a job did not write, are undefined.
    """
    operands = [jax.numpy.asarray(inputs[name], spec.dtype) for name, spec in plan.inputs.items()]
    operands += [jax.numpy.asarray(tables[name], spec.dtype) for name, spec in plan.tables.items()]
    setup = RunSetup(plan, tuple(rows.items()), options, placement())
    return dict(zip(plan.outputs, _run_on_lanes.bind(active, *operands, setup=setup), strict=True))


def cpu_kernel(plan: Plan, width: int | None = None) -> NativeKernel | str:
    """Return the plan's machine code, or the reason why it has to run through XLA."""
    return _generate_once(plan, ("cpu", width), lambda kernel: compile_kernel(kernel, width))


def gpu_kernel(plan: Plan, layout: ThreadLayout | None = None) -> CudaSource | str:
    """Return the source of the plan's GPU kernel, or the reason why it has to run through XLA."""

    def generate(kernel: Kernel) -> CudaSource:
        source = print_kernel(kernel, layout)
        require_library(source.text)
        return source

    return _generate_once(plan, ("gpu", layout), generate)


def _generate_once(plan: Plan, key: tuple, backend: Callable[[Kernel], _Code]) -> _Code | str:
    generated = _code_by_plan.setdefault(plan, {})
    if key not in generated:
        try:
            kernel = outline(plan, key[0] == "cpu")
            settle_arithmetic(kernel)
            generated[key] = backend(kernel)
        except Unsupported as reason:
            generated[key] = f"{reason}{reason.line}"
    return generated[key]


def _warn_of_xla(reason: str) -> None:
    text = f"the model runs through XLA, many times slower than generated code, as {reason}"
    warnings.warn(Caveat(Topic.SLOW_MODEL, text), stacklevel=1)


def on_cpu(active: Array, *operands: Array, setup: RunSetup) -> Sequence[Array]:
    """Lower the primitive for a CPU: to one custom call of machine code, if that can be generated."""
    plan, options, rows = setup.plan, setup.options, dict(setup.rows)
    kernel = cpu_kernel(plan, options.width) if options.native else None
    if isinstance(kernel, str):
        _warn_of_xla(kernel)
    if not isinstance(kernel, NativeKernel):
        return _through_xla(active, *operands, setup=setup, max_lanes=_MAX_XLA_LANES_ON_CPU)
    threads = min(options.threads, math.ceil(len(active) / kernel.width))
    # The kernel allocates nothing, so its scratch memory is declared as further results.
    shapes = [
        *(plan.shape_of(name, active.shape, rows) for name in plan.outputs),
        *(plan.shape_of(name, (threads, kernel.width), rows) for name in plan.private),
        ShapeDtypeStruct((threads, kernel.workspace_bytes), np.uint8),
    ]
    return jax.ffi.ffi_call(kernel.target, shapes)(active, *operands)[: len(plan.outputs)]


def on_gpu(
    active: Array, *operands: Array, setup: RunSetup, launcher: Launcher = launch_with_xla
) -> Sequence[Array]:
    """Lower the primitive for an NVIDIA GPU. An emulator passes a `launcher` of its own.

    Raises:
        GPUFailure: The plan has no kernel and the user has not asked for the GPU, so the CPU is faster.
    """
    source = gpu_kernel(setup.plan, setup.options.layout) if setup.options.native else None
    if isinstance(source, str):
        if not setup.placement.is_required:
            raise GPUFailure(f"the model has no kernel, as {source}")
        _warn_of_xla(source)
    if not isinstance(source, CudaSource):
        return _through_xla(active, *operands, setup=setup)
    card = setup.placement.card or UNKNOWN_CARD
    planned = launches(source, setup.plan, card, len(active), dict(setup.rows))
    return run_kernel(source, setup.plan, planned, launcher, active, *operands)


def _through_xla(active: Array, *operands: Array, setup: RunSetup, max_lanes: int = 0) -> list[Array]:
    """Lower the primitive to XLA's own operations. A `max_lanes` of 0 sets no limit."""
    plan, rows = setup.plan, dict(setup.rows)
    lane_bytes = 1 + sum(8 * plan.shape_of(name, (), rows).size for name in plan.private)
    lanes_that_fit = max(device_memory() // _PRIVATE_MEMORY_DIVISOR // lane_bytes, 1)
    width = setup.options.width or min(len(active), max_lanes or len(active), lanes_that_fit)
    return run_with_xla(plan, width, active, operands, rows)


def _output_types(active: Any, *operands: Any, setup: RunSetup) -> list:
    specs = (setup.plan.shape_of(name, active.shape, dict(setup.rows)) for name in setup.plan.outputs)
    return [jax.core.ShapedArray(spec.shape, spec.dtype) for spec in specs]


@functools.partial(jax.jit, static_argnames="setup")
def _eager(*operands: Array, setup: RunSetup) -> list:
    return _run_on_lanes.bind(*operands, setup=setup)


def lower_with(function: Callable[..., Sequence[Array]], platform: str | None) -> None:
    """Have `run_jobs` call `function` on a platform. None stands for all that have no function yet."""
    mlir.register_lowering(_run_on_lanes, mlir.lower_fun(function, multiple_results=True), platform=platform)


_run_on_lanes = Primitive("run_on_lanes")
_run_on_lanes.multiple_results = True
_run_on_lanes.def_impl(_eager)
_run_on_lanes.def_abstract_eval(_output_types)
lower_with(_through_xla, None)
lower_with(on_cpu, "cpu")
lower_with(on_gpu, "cuda")
