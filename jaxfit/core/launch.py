"""Finds out whether `mpirun` or `srun` has started this process as one rank of several.

It reads only the launcher's environment variables, so it loads neither MPI nor JAX.
"""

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

# The variables with the rank and the number of ranks, for Open MPI, MPICH and Intel MPI, MVAPICH, and Slurm.
_WORLD_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
# The same, but counting only the ranks on this node.
_NODE_VARIABLES = (
    ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
    ("MV2_COMM_WORLD_LOCAL_RANK", "MV2_COMM_WORLD_LOCAL_SIZE"),
    ("SLURM_LOCALID", "SLURM_STEP_TASKS_PER_NODE"),
)
# This holds the rank's process id. Its children inherit the launcher's variables, but are not ranks.
_RANK_PROCESS = "JAXFIT_RANK_PROCESS"


class Launch(NamedTuple):
    """This process's position among all ranks, and among those on its node. By default it is alone."""

    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1


def launch() -> Launch:
    """Return how this process was launched. With JAXFIT_MPI=0, a launcher is ignored."""
    process_id = str(os.getpid())
    if os.environ.get("JAXFIT_MPI") == "0" or os.environ.get(_RANK_PROCESS, process_id) != process_id:
        return Launch()
    rank, size = _rank_and_size(_WORLD_VARIABLES)
    return Launch(rank, size, *_rank_and_size(_NODE_VARIABLES)) if size > 1 else Launch()


def claim_rank() -> None:
    """Mark this process as the rank, so that its child processes do not take themselves for it."""
    os.environ[_RANK_PROCESS] = str(os.getpid())


def end_job_on_error() -> None:
    """Have an uncaught exception kill this rank, which makes the launcher end all others.

    Under some launchers, a rank that merely exits before it has joined MPI leaves the others waiting.
    """
    show, rank = sys.excepthook, launch().rank

    @functools.wraps(show)
    def show_and_die(*error: Any) -> None:
        # Often all ranks meet the same error. The later ranks wait, so that the first can print it once
        # and take them along when it dies.
        time.sleep(min(rank, 1) + math.log2(rank + 1) / 2)
        show(*error)
        sys.stderr.flush()
        os.kill(os.getpid(), signal.SIGKILL)

    if launch().size > 1:
        sys.excepthook = show_and_die


def _rank_and_size(pairs: tuple[tuple[str, str], ...]) -> tuple[int, int]:
    """Read the first pair of variables that is set."""
    for names in pairs:
        # Slurm lists the tasks of all nodes, as in "4(x2),3"; the first has the most.
        rank, size = (re.match(r"\d+", os.environ.get(name, "")) for name in names)
        if rank and size:
            return int(rank[0]), int(size[0])
    return 0, 1


@functools.cache
def cores_of_node() -> int:
    """Count the cores that the ranks on this node have between them.

    A rank's own affinity mask may have one of them, some, or all. So this reads the mask of the launcher,
    which is the nearest ancestor that is not a rank.
    """
    process = os.getpid()
    with contextlib.suppress(OSError, AttributeError):  # only Linux has these files and this function
        while process > 1 and _has_rank_variable(process):
            process = _parent_of(process)
        return len(os.sched_getaffinity(process))
    return os.cpu_count() or 1


def _has_rank_variable(process: int) -> bool:
    environment = b"\0" + Path(f"/proc/{process}/environ").read_bytes()
    return any(f"\0{name}=".encode() in environment for name, _ in _WORLD_VARIABLES)


def _parent_of(process: int) -> int:
    _, _, after_name = Path(f"/proc/{process}/stat").read_text().rpartition(")")
    _state, parent, *_ = after_name.split()
    return int(parent)
