"""Compiles a kernel's text to PTX, which the card's driver assembles when the kernel is first launched."""

import functools
import hashlib
import importlib.util
import os
import threading
from pathlib import Path
from typing import Any

from llvmlite import binding as llvm

from jaxfit.core import cache
from jaxfit.lanes.ir.graph import Unsupported

# Volta is the first with the barriers that we use, and every later driver assembles its PTX.
_TARGET, _PTX_VERSION = "sm_70", "+ptx70"
_LIBRARY_CALL = "@__nv_"
_LIBDEVICE = "nvvm/libdevice/libdevice.10.bc"
_compile_lock = threading.Lock()


def require_library(text: str) -> bytes:
    """Return libdevice if the kernel calls it, and raise `Unsupported` if it is then not installed."""
    return _libdevice() if _LIBRARY_CALL in text else b""


def ptx_of(text: str) -> str:
    """Compile a module in LLVM's language, or take its PTX from the cache. The entry is named `jobs`."""
    library = require_library(text)
    identity = f"{text} {_TARGET} {_PTX_VERSION} {llvm.llvm_version_info}".encode() + library
    name = f"jaxfit_cuda_{hashlib.sha256(identity).hexdigest()[:32]}.ptx"
    with _compile_lock:
        return cache.remembered(name, lambda: _compile(text, library).encode()).decode()


# LLVM numbers calls anew each time, so without this cache one module would give two different kernels.
@functools.lru_cache(maxsize=16)
def _compile(text: str, library: bytes) -> str:
    """The graph is already simplified, so LLVM has little more to do than to give each slot a register."""
    machine, module = _machine(), llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    if library:  # as internal functions, those that the kernel does not call are dropped
        functions = llvm.parse_bitcode(library)
        functions.triple, functions.data_layout = module.triple, module.data_layout
        module.link_in(functions)
        for function in module.functions:
            if not function.is_declaration and function.name != "jobs":
                function.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.add_aggressive_dce_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1)))
    return machine.emit_assembly(module)


@functools.cache
def _machine() -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine(_TARGET, _PTX_VERSION, opt=1)


def cuda_folders() -> list[Path]:
    """List where CUDA's toolkit may be: where JAX's extras for CUDA 13 and 12 put it, and then locally."""
    wheels = importlib.util.find_spec("nvidia")
    roots = (wheels and wheels.submodule_search_locations) or []
    local = [os.environ.get("CUDA_ROOT"), os.environ.get("CUDA_HOME"), "/usr/local/cuda"]
    of_extras = [Path(root, name) for root in roots for name in ("cu13", "cuda_nvcc")]
    return of_extras + [Path(folder) for folder in local if folder]


@functools.cache
def _libdevice() -> bytes:
    """Read the bitcode with NVIDIA's versions of the C library's mathematical functions."""
    for folder in cuda_folders():
        if (folder / _LIBDEVICE).is_file():
            return (folder / _LIBDEVICE).read_bytes()
    remedy = "set CUDA_HOME to the toolkit's folder"
    raise Unsupported(f"it needs CUDA's libdevice, which is not installed; {remedy}")
