"""Whether this process is one of several that `mpirun` or `srun` started. It loads neither MPI nor JAX."""

import contextlib
import functools
import math
import os
import re
import signal
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

# The rank and the size, as Open MPI, MPICH and Intel MPI, MVAPICH and Slurm give them; then on this node.
_WORLD = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_NODE = (
    ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
    ("MV2_COMM_WORLD_LOCAL_RANK", "MV2_COMM_WORLD_LOCAL_SIZE"),
    ("SLURM_LOCALID", "SLURM_STEP_TASKS_PER_NODE"),
)
_JOINED = "JAXFIT_RANK_PROCESS"  # a rank's children inherit the launcher's variables, and are no ranks


class Launch(NamedTuple):
    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1


def launch() -> Launch:
    own = str(os.getpid())
    if os.environ.get("JAXFIT_MPI") == "0" or os.environ.get(_JOINED, own) != own:
        return Launch()
    world = _first_given(_WORLD)
    return Launch(*world, *_first_given(_NODE)) if world[1] > 1 else Launch()


def claim_rank() -> None:
    os.environ[_JOINED] = str(os.getpid())


def end_job_on_error() -> None:
    """A rank that raises before it has joined MPI would leave the others waiting, under some launchers."""
    show, rank = sys.excepthook, launch().rank

    @functools.wraps(show)
    def show_and_die(*error: Any) -> None:
        # Often all ranks meet the same fault. The first to die takes the others along before they speak.
        time.sleep(min(rank, 1) + math.log2(rank + 1) / 2)
        show(*error)
        sys.stderr.flush()
        os.kill(os.getpid(), signal.SIGKILL)

    if launch().size > 1:
        sys.excepthook = show_and_die


def _first_given(pairs: tuple[tuple[str, str], ...]) -> tuple[int, int]:
    for names in pairs:
        # Slurm lists the tasks of all nodes, as in "4(x2),3"; the first has the most.
        rank, size = (re.match(r"\d+", os.environ.get(name, "")) for name in names)
        if rank and size:
            return int(rank[0]), int(size[0])
    return 0, 1


@functools.cache
def cores_of_node() -> int:
    """Those that the launcher may use. A rank's own mask may be one of them, some, or all."""
    process, marks = os.getpid(), [f"\0{rank}=".encode() for rank, _ in _WORLD]
    with contextlib.suppress(OSError, AttributeError):
        while process > 1 and any(map((b"\0" + Path(f"/proc/{process}/environ").read_bytes()).count, marks)):
            process = int(Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[1])
        return len(os.sched_getaffinity(process))
    return os.cpu_count() or 1
