"""What this process may use of the machine. It imports no JAX, so that it can act before JAX starts."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

from jaxfit.core.launch import cores_of_node, launch

DEVICES = ("cpu", "gpu")


def available_cores(root: Path = Path("/")) -> int:
    """The least of what the affinity mask, Slurm and the control groups allow. Ranks share a node."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    own, of_node = (os.environ.get(f"SLURM_CPUS_{name}", "") for name in ("PER_TASK", "ON_NODE"))
    ranks, limits = launch().local_size, [allowed, *([int(own)] if own.isdecimal() else [])]
    shared = [*([int(of_node)] if of_node.isdecimal() and not own else []), *map(math.ceil, _quotas(root))]
    shared += [cores_of_node()] if ranks > 1 else []
    return max(min([*limits, *(cores // ranks for cores in shared)]), 1)


def _quotas(root: Path) -> Iterator[float]:
    """In cores, of this process's control group and of those above it, under versions 2 and 1."""
    try:
        entries = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in (entry for entry in entries if len(entry) == 3):
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        mount = root / "sys/fs/cgroup" / controllers
        if not mount.is_dir():  # some systems list the controllers in another order than the folder's name
            mount = root / "sys/fs/cgroup/cpu"
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError, ZeroDivisionError):  # "max" means no limit
                folder = mount / level
                quota, period = " ".join((folder / name).read_text() for name in files).split()
                if int(quota) > 0:
                    yield int(quota) / int(period)


def share_the_gpu() -> None:
    """JAX would take most of a GPU's memory as it starts. If it has started, this has no effect."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def share_the_cores() -> None:
    """Each rank's JAX would start threads for the whole node. If it has started, this has no effect."""
    if launch().local_size > 1:
        os.environ.setdefault("PJRT_NPROC", str(available_cores()))


def limit_libraries(cores: int) -> None:
    """Size the thread pools of XLA and of the linear algebra. For a process of our own, before they load."""
    for name in ("PJRT_NPROC", "NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ[name] = str(cores)
