"""The one operation that runs jobs: generated vector code on a CPU, and XLA's operations elsewhere."""

import functools
import logging
import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxfit.core.devices import device_memory
from jaxfit.lanes.graph import Unsupported
from jaxfit.lanes.native import Kernel, compile_plan
from jaxfit.lanes.portable import run_portably
from jaxfit.lanes.program import Plan

_PORTABLE_CPU_WIDTH = 16  # few enough lanes to stay in cache
_PRIVATE_SHARE = 8  # this part of the memory is for the records that each lane keeps to itself
_logger = logging.getLogger("jaxfit")
_kernels: "weakref.WeakKeyDictionary[Plan, dict[int | None, Kernel | None]]" = weakref.WeakKeyDictionary()


class Options(NamedTuple):
    """None of them changes a result by more than rounding."""

    width: int | None = None
    native: bool = True
    threads: int = 1


def run_jobs(
    plan: Plan,
    active: Array,
    inputs: Mapping[str, Array],
    tables: Mapping[str, Any],
    rows: Mapping[str, int],
    options: Options = Options(),  # noqa: B008
) -> dict[str, Array]:
    """The results [job, ...] and the records [job, row, ...], each with as many `rows` as stated.

    Entries of idle jobs, and rows that a job did not write, hold no meaning.
    """
    operands = [
        jax.numpy.asarray(arrays[name], like.dtype)
        for arrays, shapes in ((inputs, plan.inputs), (tables, plan.tables))
        for name, like in shapes.items()
    ]
    outputs = _run.bind(active, *operands, plan=plan, rows=tuple(rows.items()), options=options)
    return dict(zip(plan.outputs, outputs, strict=True))


def _shape(plan: Plan, name: str, leading: tuple[int, ...], rows: tuple) -> ShapeDtypeStruct:
    if name in plan.records:
        like = plan.records[name]
        return ShapeDtypeStruct((*leading, dict(rows)[name], *like.shape), like.dtype)
    return ShapeDtypeStruct((*leading, *plan.fields[name].shape), plan.fields[name].dtype)


def _portable(
    active: Array, *operands: Array, plan: Plan, rows: tuple, options: Options, most: int = 0
) -> list:
    inputs = dict(zip(plan.inputs, operands, strict=False))
    tables = dict(zip(plan.tables, operands[len(inputs) :], strict=True))
    lane_bytes = 1 + sum(8 * _shape(plan, name, (), rows).size for name in plan.private)
    room = device_memory() // _PRIVATE_SHARE // lane_bytes
    width = options.width or min(len(active), most or len(active), max(room, 1))
    outputs = run_portably(plan, width, active, inputs, tables, dict(rows))
    return [outputs[name] for name in plan.outputs]


def _on_cpu(active: Array, *operands: Array, plan: Plan, rows: tuple, options: Options) -> list:
    kernel = kernel_for(plan, options.width) if options.native else None
    if kernel is None:
        return _portable(active, *operands, plan=plan, rows=rows, options=options, most=_PORTABLE_CPU_WIDTH)
    threads = min(options.threads, -(-len(active) // kernel.width))
    shapes = [
        *(_shape(plan, name, active.shape, rows) for name in plan.outputs),
        *(_shape(plan, name, (threads, kernel.width), rows) for name in plan.private),
        ShapeDtypeStruct((threads, kernel.workspace_bytes), np.uint8),
    ]
    return list(jax.ffi.ffi_call(kernel.target, shapes)(active, *operands)[: len(plan.outputs)])


def kernel_for(plan: Plan, width: int | None = None) -> Kernel | None:
    """None where the plan has to run through XLA."""
    known = _kernels.setdefault(plan, {})
    if width not in known:
        try:
            known[width] = compile_plan(plan, width)
        except Unsupported as reason:
            _logger.info("the model runs through XLA, which is slower than generated code: %s", reason)
            known[width] = None
    return known[width]


def _abstract(active: Any, *operands: Any, plan: Plan, rows: tuple, options: Options) -> list:
    shapes = (_shape(plan, name, active.shape, rows) for name in plan.outputs)
    return [jax.core.ShapedArray(like.shape, like.dtype) for like in shapes]


@functools.partial(jax.jit, static_argnames=("plan", "rows", "options"))
def _eager(*operands: Array, plan: Plan, rows: tuple, options: Options) -> list:
    return _run.bind(*operands, plan=plan, rows=rows, options=options)


_run = Primitive("run_on_lanes")
_run.multiple_results = True
_run.def_impl(_eager)
_run.def_abstract_eval(_abstract)
mlir.register_lowering(_run, mlir.lower_fun(_portable, multiple_results=True))
mlir.register_lowering(_run, mlir.lower_fun(_on_cpu, multiple_results=True), platform="cpu")
