"""What this process may use of the machine. It imports no JAX, so that it can act before JAX starts."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

from jaxfit.core.launch import cores_of_node, launch

DEVICES = ("cpu", "gpu")


def available_cores(root: Path = Path("/")) -> int:
    """Count the cores for this process: the least that its affinity mask, Slurm and control groups allow.

    A limit on the whole node is divided between the ranks there. `root` is the root of the file system.
    """
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    node_limits = [math.ceil(quota) for quota in _quotas(root)]
    per_task, on_node = os.environ.get("SLURM_CPUS_PER_TASK", ""), os.environ.get("SLURM_CPUS_ON_NODE", "")
    if per_task.isdecimal():
        limits.append(int(per_task))
    elif not per_task and on_node.isdecimal():
        node_limits.append(int(on_node))
    ranks = launch().local_size
    if ranks > 1:
        node_limits.append(cores_of_node())
    return max(min(limits + [cores // ranks for cores in node_limits]), 1)


def _quotas(root: Path) -> Iterator[float]:
    """Yield the CPU quotas, in cores, of this process's control group and of the groups above it."""
    try:
        entries = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in (entry for entry in entries if len(entry) == 3):
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 1 of control groups names its controllers, and version 2 does not.
        files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        mount = root / "sys/fs/cgroup" / controllers
        if not mount.is_dir():  # some systems list the controllers in another order than the folder's name
            mount = root / "sys/fs/cgroup/cpu"
        group_path = Path(group.lstrip("/"))
        for level in (group_path, *group_path.parents):
            with contextlib.suppress(OSError, ValueError, ZeroDivisionError):  # "max" means no limit
                folder = mount / level
                quota, period = " ".join((folder / name).read_text() for name in files).split()
                if int(quota) > 0:
                    yield int(quota) / int(period)


def share_the_gpu() -> None:
    """Keep JAX from taking most of a GPU's memory when it starts. Once it has started, this does nothing."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def share_the_cores() -> None:
    """Keep each rank's JAX from starting threads for the whole node. This too must come before it starts."""
    if launch().local_size > 1:
        os.environ.setdefault("PJRT_NPROC", str(available_cores()))


def limit_libraries(cores: int) -> None:
    """Size the thread pools of XLA and BLAS. Call this before they load, and never in a user's process."""
    for name in ("PJRT_NPROC", "NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ[name] = str(cores)
