"""What can be said of the MPI library that is loaded."""

import contextlib
import ctypes
import os
from importlib.metadata import version
from pathlib import Path

import mpi4jax
from mpi4py import MPI


def name() -> str:
    return " ".join(
        MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].replace("Version:", "").split()
    )


def description() -> str:
    return f"{name()}; mpi4py {version('mpi4py')}, mpi4jax {version('mpi4jax')}"


def is_cuda_aware() -> bool | None:
    """None if it does not tell. Open MPI and MPICH have a function for that."""
    with contextlib.suppress(OSError, AttributeError):
        loaded = (line.split(None, 5)[-1] for line in Path("/proc/self/maps").read_text().splitlines())
        path = next((own for own in loaded if Path(own).name.startswith(("libmpi.so", "libmpich.so"))), None)
        return bool(ctypes.CDLL(path).MPIX_Query_cuda_support())
    return None


def has_cuda_build() -> bool:
    return bool(mpi4jax.has_cuda_support())


def passes_gpu_buffers() -> bool:
    return os.environ.get("MPI4JAX_USE_CUDA_MPI", "").lower() in ("1", "true", "on")
