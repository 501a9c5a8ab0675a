"""What can be said of the MPI library that is loaded."""

import contextlib
import ctypes
import os
from importlib.metadata import version
from pathlib import Path

import mpi4jax
from mpi4py import MPI


def name() -> str:
    """Return the library's name and version, as in "MPICH 4.2.0"."""
    first_line = MPI.Get_library_version().strip("\0").splitlines()[0]
    return " ".join(first_line.split(",")[0].replace("Version:", "").split())


def description() -> str:
    return f"{name()}; mpi4py {version('mpi4py')}, mpi4jax {version('mpi4jax')}"


def is_cuda_aware() -> bool | None:
    """Return None if the library does not tell. Open MPI and MPICH have a function for that."""
    with contextlib.suppress(OSError, AttributeError):
        loaded = (line.split(None, 5)[-1] for line in Path("/proc/self/maps").read_text().splitlines())
        paths = (path for path in loaded if Path(path).name.startswith(("libmpi.so", "libmpich.so")))
        return bool(ctypes.CDLL(next(paths, None)).MPIX_Query_cuda_support())
    return None


def has_cuda_build() -> bool:
    """Return whether mpi4jax was compiled for CUDA."""
    return bool(mpi4jax.has_cuda_support())


def passes_gpu_buffers() -> bool:
    """Return whether the user has told mpi4jax to hand arrays on a GPU to MPI, with no copy to the host."""
    return os.environ.get("MPI4JAX_USE_CUDA_MPI", "").lower() in ("1", "true", "on")
