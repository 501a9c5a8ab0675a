"""Compiles a kernel for this processor, and makes it known to XLA as a custom call."""

import ctypes
import functools
import hashlib
import re
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
from llvmlite import binding as llvm

from jaxfit.core import cache
from jaxfit.core.errors import InputError
from jaxfit.lanes.backends.cpu.printer import print_kernel
from jaxfit.lanes.backends.cpu.x86.assembly import Assembler
from jaxfit.lanes.ir.graph import Unsupported
from jaxfit.lanes.ir.kernel import Kernel
from jaxfit.lanes.program import Plan

_MAX_STATE_FOR_TWO_VECTORS = 100  # scalars in a lane
_link_lock = threading.Lock()
_loaded: dict[str, Any] = {}  # machine code is unloaded when its handle is dropped


class NativeKernel(NamedTuple):
    """Machine code that has been loaded into this process."""

    target: str  # the name under which XLA knows it
    width: int  # the number of lanes
    workspace_bytes: int  # of each thread


class _HostProcessor(NamedTuple):
    description: str
    has_avx512: bool
    register_lanes: int  # of the registers for which `x86` writes code, or 0 if it cannot
    machine: Any


def compile_kernel(kernel: Kernel, width: int | None = None) -> NativeKernel:
    """Print a kernel and load its machine code, which is compiled only if the cache does not have it.

    Raises:
        Unsupported: Generated code cannot be linked on this system, or called from this version of XLA.
    """
    processor = _host_processor()
    width = width or _default_width(kernel.plan, processor)
    fills_registers = processor.register_lanes and width % processor.register_lanes == 0
    assembler = Assembler(width, processor.register_lanes) if fills_registers else None
    source = print_kernel(kernel, width, processor.has_avx512, _ffi_minor_version(), assembler)
    identity = "\n".join([source.text, processor_description()])
    target = "jaxfit_lanes_" + hashlib.sha256(identity.encode()).hexdigest()[:32]
    with _link_lock:
        if target not in _loaded:
            _load(target, lambda: cache.remembered(f"{target}.o", lambda: _machine_code(source.text)))
    return NativeKernel(target, width, source.workspace_bytes)


def link_stored_kernels(program: bytes) -> bool:
    """Load from the cache the kernels that a compiled program calls. Return whether all of them are there."""
    for target in {name.decode() for name in re.findall(rb"jaxfit_lanes_[0-9a-f]{32}", program)}:
        with _link_lock:
            if target in _loaded:
                continue
            code = cache.read(f"{target}.o")
            if code is None:
                return False
            try:
                _load(target, functools.partial(bytes, code))
            except Unsupported:
                return False
    return True


def _load(target: str, machine_code: Callable[[], bytes]) -> None:
    try:
        linker, code = _linker(), machine_code()
        builder = llvm.JITLibraryBuilder().add_object_img(code)
        library = builder.add_current_process().export_symbol("handler").link(linker, target)
        handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(library["handler"])
        jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(handler), platform="cpu")
    except InputError:  # the cache's settings are wrong, which the user can mend
        raise
    except Exception as error:  # as on Windows, or where a system forbids new executable memory
        cause = " ".join(str(error).split()) or type(error).__name__
        raise Unsupported(f"generated code cannot be linked on this system ({cause})") from error
    _loaded[target] = library


@functools.cache
def _linker() -> Any:
    # The older linker may put code and constants too far apart for the small code model, and then aborts.
    return llvm.create_lljit_compiler(use_jit_link=True)


def processor_description() -> str:
    """Describe the processor and the compiler. Machine code can be reused only where this is the same."""
    return f"{_host_processor().description} {llvm.llvm_version_info}"


def _default_width(plan: Plan, processor: _HostProcessor) -> int:
    """Two vectors side by side hide the instructions' latency, if the lanes' values still fit in cache."""
    element_bytes = max(4, *(spec.dtype.itemsize for spec in plan.fields.values()))
    vector_lanes = (64 if processor.has_avx512 else 32) // element_bytes
    return 2 * vector_lanes if plan.state_size < _MAX_STATE_FOR_TWO_VECTORS else vector_lanes


def _machine_code(text: str) -> bytes:
    """The graph is already simplified, so LLVM only selects instructions and registers."""
    machine, module = _host_processor().machine, llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    return machine.emit_object(module)


@functools.cache
def _host_processor() -> _HostProcessor:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    name, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(name, features, opt=1, reloc="pic", codemodel="small")
    flags = set(features.split(","))
    has_avx512 = "+avx512f" in flags
    # The assembled functions follow the conventions of Linux, for calls and for the names of sections.
    can_assemble = sys.platform == "linux" and flags >= {
        "+avx2",
        "+fma",
        "+avx512dq" if has_avx512 else "+avx",
    }
    register_lanes = (8 if has_avx512 else 4) if can_assemble else 0
    return _HostProcessor(f"{name} {features}", has_avx512, register_lanes, machine)


@functools.cache
def _ffi_minor_version() -> int:
    """Read the minor version of XLA's interface. The structures in `driver` hold for the major version 0."""
    try:
        header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h").read_text(encoding="utf-8")
    except OSError:
        header = ""
    version = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    if version.get("MAJOR") != "0":
        raise Unsupported("this version of jaxlib has another interface for custom calls")
    return int(version["MINOR"])
