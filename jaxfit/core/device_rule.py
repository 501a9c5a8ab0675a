"""The rule that chooses between the CPU and a GPU. It counts work and reads no clock, so seeds repeat."""

import math
from typing import NamedTuple

import jax

from jaxfit.core.cards import Card
from jaxfit.core.devices import Placement, cpu_if_any, find_devices, find_placement
from jaxfit.core.launch import launch

# A core with vector units does about as many float64 operations in a cycle as this many of a card's units,
# at the card's slower clock.
_UNITS_IN_CORE = 16
# A thread waits some cycles for each result, so it takes this many to keep one unit busy.
_THREADS_FOR_UNIT = 8
_LEAST_GAIN = 2  # the rule's figures are loose, so a narrow lead counts for nothing
_CORE_OPERATIONS_A_SECOND = 1e10
_WORTH_COMPILING = 30  # the CPU's seconds of work that repay compiling for the card and trying it
_LAUNCH_SECONDS = 3e-4  # that the launches of one batch take, however little they compute
_FLOAT32_UNITS = 64  # of a multiprocessor: half of its own, as a core also does twice as much in float32
_THREADS_TO_FILL_UNIT = 32  # with room for those that wait for memory; more would only lengthen a batch
_THREADS_OF_OTHER_GPUS = 2**13  # of those that are not NVIDIA's
# Of a device's memory. It is half a block of `in_blocks`, which leaves room for a batch's few extra rows.
_BATCHES_IN_MEMORY = 32
_MEMORY_OF_OTHER_GPUS = 2**32


class Work(NamedTuple):
    jobs_at_once: int  # the simulations in a batch, if the card is used
    jobs_in_all: float
    job_operations: int  # as in `ObjectiveTraits`
    job_threads: int = 1
    seconds: float = math.inf  # after which the work ends in any case
    in_float32: bool = False


def find_gpus() -> Placement | None:
    """The NVIDIA GPUs of this process, if it has any."""
    if find_devices(None)[0].platform == "cpu":
        return None
    gpus = find_placement("gpu")
    return gpus if gpus.card else None


def device_for(work: Work, cores: int) -> str:
    """For a user who has named no device. The work and the cores are those of this process."""
    if cpu_if_any() == "gpu":
        return "gpu"
    gpus = find_gpus()
    if gpus is None or gpus.card is None or not gpus.card.runs_kernels or not is_long(work, cores):
        return "cpu"
    ranks = _ranks_sharing(gpus)  # they take turns on the card, and each has cores of its own
    is_wide = cores_worth(gpus.card, len(gpus.devices), work) >= _LEAST_GAIN * cores * ranks
    repays_launches = _cpu_seconds(work.jobs_at_once, work, cores) >= _LEAST_GAIN * _LAUNCH_SECONDS * ranks
    return "gpu" if is_wide and repays_launches else "cpu"


def is_long(work: Work, cores: int) -> bool:
    """Whether it lasts long enough on the CPU to repay compiling for a card."""
    if not work.job_operations:
        return False
    return min(_cpu_seconds(work.jobs_in_all, work, cores), work.seconds) >= _WORTH_COMPILING


def cores_worth(card: Card, count: int, work: Work) -> float:
    """The number of cores that would take as long over one batch as `count` such cards."""
    threads = work.jobs_at_once * work.job_threads
    return min(threads / _THREADS_FOR_UNIT, count * _units(card, work.in_float32)) / _UNITS_IN_CORE


def members_to_fill(gpus: Placement, member_threads: int, member_bytes: int, in_float32: bool = False) -> int:
    """The members of a batch that fills this process's share of the GPUs, and runs as one block on each."""
    threads, memory = _THREADS_OF_OTHER_GPUS, _MEMORY_OF_OTHER_GPUS
    if card := gpus.card:
        threads = min(card.resident_threads, _THREADS_TO_FILL_UNIT * _units(card, in_float32))
        memory = card.memory
    on_each = min(threads // member_threads, memory // _BATCHES_IN_MEMORY // member_bytes)
    return max(on_each * len(gpus.devices) // _ranks_sharing(gpus), 1)


def _cpu_seconds(jobs: float, work: Work, cores: int) -> float:
    return jobs * work.job_operations / (cores * _CORE_OPERATIONS_A_SECOND)


def _units(card: Card, in_float32: bool) -> int:
    return _FLOAT32_UNITS * card.multiprocessors if in_float32 else card.float64_units


def _ranks_sharing(gpus: Placement) -> int:
    """The ranks on each GPU, where a machine has more ranks than GPUs."""
    return -(-launch().local_size // len(jax.local_devices(backend=gpus.devices[0].platform)))
