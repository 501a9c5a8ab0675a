"""Runs the LLVM text of a GPU's kernels on the CPU, with the blocks and buffers that the card would get.

Only the names of NVIDIA's intrinsics change: `warps.c` supplies the threads, and the C library stands in
for libdevice. All memory holds garbage at the start, and a write beside a buffer is an error. It needs a C
compiler.
"""

import contextlib
import ctypes
import enum
import functools
import hashlib
import itertools
import math
import re
import subprocess
import tempfile
import threading
from pathlib import Path

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from llvmlite import binding as llvm

from benchmarks.gpu.stand_in import SMALL, standing_in_for
from jaxfit.core import cache
from jaxfit.lanes import run
from jaxfit.lanes.backends.cpu.native import processor_description
from jaxfit.lanes.backends.cuda.layouts import ThreadLayout

_IN_C = {
    "llvm.nvvm.read.ptx.sreg.tid.x": "thread_number",
    "llvm.nvvm.read.ptx.sreg.ctaid.x": "block_number",
    "llvm.nvvm.bar.warp.sync": "barrier",
    "llvm.nvvm.shfl.sync.idx.i32": "value_of_thread",
}
_IN_LLVM = """
declare i32 @any_thread(i32)
define internal i1 @emulated.vote.any.sync(i32 %mask, i1 %flag) {
  %word = zext i1 %flag to i32
  %any = call i32 @any_thread(i32 %word)
  %result = icmp ne i32 %any, 0
  ret i1 %result
}
define internal double @emulated.rsqrt.approx.d(double %x) alwaysinline {
  %root = call double @llvm.sqrt.f64(double %x)
  %result = fdiv double 1.0, %root
  ret double %result
}"""
_GARBAGE = np.random.default_rng(0).integers(0, 256, 2**16 + 1, np.uint8)
_GARBAGE_VALUES = {"double": "0xFFF8000000000000", "float": "0xFFF8000000000000"}
_MARGIN = 4096  # bytes on each side of a buffer
_LARGE_BUFFER = 2**22  # bytes
_one_at_a_time = threading.Lock()


class Way(enum.IntEnum):
    """How a warp's threads run, as `warps.c` explains."""

    IN_TURN = 0
    COROUTINES = 1
    THREADS = 2


class Emulator:
    """Runs kernels in place of a GPU. `emulating` makes one, and explains the arguments."""

    def __init__(self, layout=None, way=Way.IN_TURN, optimise=False):
        self.layout, self.way, self.optimise = layout, way, optimise
        self.launched = []  # the source of each launch so far
        self.edit = lambda text: text  # for tests of the emulator itself
        self._seeds = itertools.count()

    def lower(self, active, *operands, setup):
        if setup.placement.card is None:
            return run.on_cpu(active, *operands, setup=setup)
        options = setup.options._replace(layout=self.layout or setup.options.layout)
        launcher = functools.partial(self._traced, len(setup.plan.outputs))
        return run.on_gpu(active, *operands, setup=setup._replace(options=options), launcher=launcher)

    def _traced(self, output_count, source, blocks, shapes, operands):
        kernel = _loaded(self.edit(source.text), len(operands) + len(shapes), self.optimise)
        # Only the outputs and the flags of overflow are read afterwards. A tape can take gigabytes to copy.
        wanted = [*range(output_count), len(shapes) - 3]

        def launch(*arrays):
            buffers = self._launch(source, kernel, blocks, shapes, *arrays)
            return tuple(buffers[position] for position in wanted)

        # As bytes, because XLA's threads would round a callback's float64 to float32.
        sizes = tuple(_byte_count(shapes[position]) for position in wanted)
        results = [None] * len(shapes)
        for position, raw in zip(
            wanted, _call_back.bind(*operands, function=launch, sizes=sizes), strict=True
        ):
            results[position] = raw.view(shapes[position].dtype).reshape(shapes[position].shape)
        return results

    def _launch(self, source, kernel, blocks, shapes, *operands):
        inputs = [_Buffer(operand) for operand in operands]
        for buffer, operand in zip(inputs, operands, strict=True):
            buffer.array[...] = operand
        _queue, _sizes, active, *_ = operands
        results = [*(_Buffer(like, is_idle=not active.any()) for like in shapes[:-1]), inputs[0]]
        pointers = (ctypes.c_void_p * (len(inputs) + len(results)))(
            *(buffer.array.ctypes.data for buffer in inputs + results)
        )
        shared = re.search(r"^@shared = .* \[(\d+) x i64\]", source.text[: 10**6], re.MULTILINE)
        way = max(self.way, Way.COROUTINES) if source.layout == ThreadLayout.WARP else self.way
        with _one_at_a_time:
            self.launched.append(source)
            in_step = _runtime().launch(
                ctypes.c_void_p(kernel["enter"]),
                pointers,
                blocks,
                int(way),
                next(self._seeds),
                ctypes.c_void_p(kernel["shared"] if shared else 0),
                ctypes.c_long(8 * int(shared[1]) if shared else 0),
            )
        if not in_step:
            raise RuntimeError("some threads of a warp ended while others waited at a barrier")
        if not all(buffer.is_intact() for buffer in inputs + results):
            raise RuntimeError("the kernel wrote beside a buffer")
        return tuple(buffer.array.ravel().view(np.uint8) for buffer in results)


@contextlib.contextmanager
def emulating(card=SMALL, layout=None, way=Way.IN_TURN, optimise=False):
    """Within this context, `device="gpu"` runs the card's kernels on the CPU.

    Args:
        card: The card for which the work is sized.
        layout: The layout of all kernels. By default each kernel's size decides, as on a card.
        way: How a warp's threads run. Threads that share a job run at least as coroutines.
        optimise: Whether LLVM optimises the machine code, which pays only if the kernels run for long.

    Yields:
        The `Emulator`.
    """
    emulator = Emulator(layout, way, optimise)
    run.lower_with(emulator.lower, "cpu")
    try:
        with standing_in_for(card):
            yield emulator
    finally:
        run.lower_with(run.on_cpu, "cpu")


def float64_operations(work):
    """Those that the kernels execute in `work()`. A fused multiply-add counts as two, as in a data sheet."""
    executed = ctypes.c_long.in_dll(_runtime(), "operations")
    executed.value = 0
    with emulating(layout=ThreadLayout.MEMORY) as emulator:
        emulator.edit = _counting
        work()
    return executed.value


def _counting(text):
    lines, count = ["declare void @count_operations(i32)"], 0
    for line in text.splitlines():
        count += bool(re.search(r"= f(add|sub|mul|div) [a-z ]*double|= call double @llvm\.sqrt", line))
        count += 2 * bool(re.search(r"= call double @llvm\.fm", line))
        if count and line.lstrip().startswith(("br ", "ret ")):
            lines.append(f"call void @count_operations(i32 {count})")
            count = 0
        lines.append(line)
    return "\n".join(lines)


def _byte_count(like):
    return math.prod(like.shape) * like.dtype.itemsize


class _Buffer:
    """An array of garbage between two margins.

    Most launches with long tapes have no job. Their large buffers get garbage only at both ends.
    """

    def __init__(self, like, is_idle=False):
        size = _byte_count(like) + 2 * _MARGIN
        if is_idle and size > _LARGE_BUFFER:
            self._bytes = np.empty(size, np.uint8)
            self._bytes[: len(_GARBAGE)] = self._bytes[-len(_GARBAGE) :] = _GARBAGE
        else:
            self._bytes = np.resize(_GARBAGE, size)
        self._margins = self._bytes[:_MARGIN].tobytes(), self._bytes[-_MARGIN:].tobytes()
        self.array = self._bytes[_MARGIN:-_MARGIN].view(like.dtype).reshape(like.shape)

    def is_intact(self):
        return self._margins == (self._bytes[:_MARGIN].tobytes(), self._bytes[-_MARGIN:].tobytes())


def _for_the_cpu(text, parameters):
    def with_garbage(variable):
        name, kind = variable[1], variable[2]
        return f"{variable[0]}\nstore {kind} {_GARBAGE_VALUES.get(kind, -91)}, ptr {name}"

    for intrinsic, function in _IN_C.items():
        text = text.replace(f"@{intrinsic}(", f"@{function}(")
    text = re.sub(r"^declare .* @llvm\.nvvm\..*$", "", text, flags=re.MULTILINE)
    text = text.replace("@llvm.nvvm.", "@emulated.").replace("@__nv_", "@").replace("ptx_kernel", "")
    text = re.sub(r"^(%slot\w+) = alloca (\w+)$", with_garbage, text, flags=re.MULTILINE)
    loads = "\n".join(
        f"%at{number} = getelementptr ptr, ptr %buffers, i64 {number}\n"
        f"%buffer{number} = load ptr addrspace(1), ptr %at{number}"
        for number in range(parameters)
    )
    buffers = ", ".join(f"ptr addrspace(1) %buffer{number}" for number in range(parameters))
    entry = f"define void @enter(ptr %buffers) {{\n{loads}\ncall void @jobs({buffers})\nret void\n}}"
    return "\n".join([text, _IN_LLVM, entry])


@functools.cache
def _loaded(text, parameters, optimise):
    """The kernel as a library in this process, with the symbols `enter` and, if it has any, `shared`."""
    text = _for_the_cpu(text, parameters)
    identity = f"{text} {processor_description()} {optimise}"
    name = "emulated_" + hashlib.sha256(identity.encode()).hexdigest()[:32]
    machine_code = cache.remembered(f"{name}.o", lambda: _machine_code(text, optimise))
    builder = llvm.JITLibraryBuilder().add_object_img(machine_code)
    for function in (*_IN_C.values(), "any_thread", "count_operations"):
        builder.import_symbol(function, ctypes.cast(getattr(_runtime(), function), ctypes.c_void_p).value)
    for symbol in ["enter", "shared"] if "\n@shared = " in f"\n{text}" else ["enter"]:
        builder.export_symbol(symbol)
    return builder.add_current_process().link(_linker(), name)


def _machine_code(text, optimise):
    target = llvm.Target.from_triple(llvm.get_process_triple())
    features = llvm.get_host_cpu_features().flatten()
    machine = target.create_target_machine(llvm.get_host_cpu_name(), features, int(optimise), "pic", "small")
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    if optimise:
        passes.add_sroa_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1)))
    return machine.emit_object(module)


@functools.cache
def _linker():
    return llvm.create_lljit_compiler(use_jit_link=True)


@functools.cache
def _runtime():
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "warps.so")
        source = Path(__file__).with_name("warps.c")
        subprocess.run(
            ["cc", "-O2", "-shared", "-fPIC", "-pthread", source, "-lm", "-o", library], check=True
        )
        runtime = ctypes.CDLL(str(library))
    runtime.launch.restype = ctypes.c_bool
    return runtime


def _lowered(context, *operands, function, sizes):
    results, _, _ = mlir.emit_python_callback(
        context,
        function,
        None,
        list(operands),
        context.avals_in,
        context.avals_out,
        has_side_effect=False,
        returns_token=False,
    )
    return results


# `jax.pure_callback` would hand over JAX's arrays, and can deadlock on them where there are few cores.
_call_back = Primitive("emulated_launch")
_call_back.multiple_results = True
_call_back.def_abstract_eval(
    lambda *operands, function, sizes: [jax.core.ShapedArray((size,), np.uint8) for size in sizes]
)
mlir.register_lowering(_call_back, _lowered, cacheable=False)
