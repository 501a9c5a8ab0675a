"""A process of its own for a measurement that depends on how the process began."""

import faulthandler
import functools
import multiprocessing
import os
from collections.abc import Collection
from concurrent.futures import ProcessPoolExecutor


def fresh_process(cap: float, cores: Collection[int] | None = None) -> ProcessPoolExecutor:
    """One worker, which has only `cores` from its first instruction on, and ends after `cap` seconds."""
    end_at_cap = functools.partial(faulthandler.dump_traceback_later, cap, exit=True)
    process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), end_at_cap)
    own_cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores or own_cores)
    try:
        process.submit(int).result()  # starts the worker, which inherits the cores
    finally:
        os.sched_setaffinity(0, own_cores)
    return process
