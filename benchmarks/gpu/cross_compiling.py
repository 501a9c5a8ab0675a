"""Compiles programs for a GPU that is not there, with XLA's own compiler, and counts what they do.

It needs JAX's CUDA plugin on the path (`scripts/install_cuda_tools.py`), and JAX_PLATFORMS=cpu, so that the
plugin does not look for a driver.
"""

import functools
import re
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import jax
from jax.experimental import topologies

from jaxfit.core.compilation import Use, compiler_options
from jaxfit.lanes.backends.cuda.ptx import cuda_folders

# From NVIDIA's data sheets: threads and bytes of shared memory in a multiprocessor, and the bandwidth.
_LIMITS = {(9, 0): (2048, 233_472, 3_352_000_000_000), (8, 9): (1536, 102_400, 1_008_000_000_000)}
_FULL_OPTIMISATION = {
    "xla_backend_optimization_level": 3
}  # XLA's default, whatever XLA_FLAGS has for the CPU


class Counts(NamedTuple):
    launches: int  # in the program's text, so those of a loop count once
    loops: int  # that the host drives, with a wait in every turn
    branches: int  # that the host decides, with a wait each
    calls: Counter  # the custom calls, by target


class Assembled(NamedTuple):
    registers: int
    spilled_bytes: int
    shared_bytes: int
    seconds: float


@functools.cache
def device_of(card):
    threads, shared_bytes, bandwidth = _LIMITS[card.capability]
    description = f"""
        gpu_device_info {{
          threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: {threads}
          shared_memory_per_block: 49152  shared_memory_per_block_optin: {shared_bytes - 1024}
          shared_memory_per_core: {shared_bytes}  core_count: {card.multiprocessors}  fpus_per_core: 128
          registers_per_core_limit: 65536  registers_per_block_limit: 65536
          block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
          memory_bandwidth: {bandwidth}  l2_cache_size: 52428800  clock_rate_ghz: 1.98
          device_memory_size: {2 * card.memory}
          cuda_compute_capability {{ major: {card.capability[0]}  minor: {card.capability[1]} }}
        }}
        platform_name: "CUDA"
        dnn_version_info {{ major: 9  minor: 12 }}
        device_description_str: "{card.name}"
    """
    topology = topologies.get_topology_desc(card.name, "cuda", target_config=description, topology="1x1x1")
    return topology.devices[0]


def compiled_text(card, function, *arguments):
    """The optimised HLO of `function`. Call it where jaxfit computes on a stand-in for that card."""
    place = jax.sharding.SingleDeviceSharding(device_of(card))

    def shape_of(array):
        like = jax.typeof(array)
        return jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=place, weak_type=like.weak_type)

    with jax.default_device(None):
        lowered = jax.jit(function, keep_unused=True).lower(*jax.tree.map(shape_of, arguments))
        return lowered.compile(compiler_options(Use.MOST) | _FULL_OPTIMISATION).as_text()


def counts(text):
    def operations(*names):
        return len(re.findall(rf" (?:{'|'.join(names)})\(", text))

    calls = Counter(re.findall(r'custom_call_target="([^"]+)"', text))
    launches = operations("fusion", "custom-call", "sort")
    return Counts(launches, operations("while"), operations("conditional"), calls)


def kernels_in(text):
    """The distinct PTX texts of our kernels, as XLA will hand them to the driver."""
    quoted = dict.fromkeys(re.findall(r'kernel_data = "([^"]*)"', text))
    return [re.sub(r"\\([0-9A-F]{2})", lambda code: chr(int(code[1], 16)), kernel) for kernel in quoted]


@functools.cache
def assembled(card, kernel):
    """XLA itself does not read a kernel's PTX until it runs."""
    ptxas = next(path for folder in cuda_folders() if (path := folder / "bin" / "ptxas").is_file())
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(kernel)
        command = [ptxas, "--verbose", "--gpu-name=sm_{}{}".format(*card.capability), "kernel.ptx"]
        began = time.perf_counter()
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"ptxas refuses a kernel for the {card.name}: {done.stderr}")

    def largest(pattern):
        return max(map(int, re.findall(pattern, done.stderr)), default=0)

    sizes = map(largest, (r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes smem"))
    return Assembled(*sizes, time.perf_counter() - began)
