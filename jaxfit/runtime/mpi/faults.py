"""Ends the whole job when one rank fails, as the others would wait for it for ever."""

import contextlib
import functools
import inspect
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from mpi4py import MPI
from mpi4py.run import set_abort_status

_CLAIMS_ARRIVE, _SPEAKER_ABORTS, _OUTPUT_ARRIVES = 0.4, 5, 0.3  # seconds


@functools.cache
def _claims() -> Any:
    return MPI.COMM_WORLD.Dup()


def prepare() -> None:
    """From now on, an error that nobody catches ends the job."""
    _claims()
    show = inspect.unwrap(sys.excepthook)
    sys.excepthook = lambda *error: abort(lambda: show(*error), 1)


def abort(show_cause: Callable[[], Any], status: int) -> NoReturn:
    """Often all ranks meet the same fault. Of those that claim it at about one time, the lowest shows it."""
    comm, claim = _claims(), MPI.Status()
    speaks = not comm.Iprobe() and not comm.Iprobe()  # the first call may only set MPI going
    if speaks:
        sends = [comm.Isend(b"", rank) for rank in range(comm.size) if rank != comm.rank]
        deadline = time.perf_counter() + _CLAIMS_ARRIVE
        while speaks and time.perf_counter() < deadline:
            MPI.Request.Testall(sends)
            while message := comm.Improbe(status=claim):
                message.Recv(bytearray())
                speaks &= claim.source > comm.rank
            time.sleep(0.01)
    if speaks:
        show_cause()
        with contextlib.suppress(OSError, ValueError):
            sys.stderr.flush()
    time.sleep(_OUTPUT_ARRIVES if speaks else _SPEAKER_ABORTS)
    MPI.COMM_WORLD.Abort(status)
    raise SystemExit(status)


@contextlib.contextmanager
def all_or_none() -> Iterator[None]:
    """A rank that leaves by `sys.exit` must not wait in `MPI_Finalize` for those that wait for it."""
    try:
        yield
    except SystemExit as leaving:
        set_abort_status(leaving.code if isinstance(leaving.code, int) and leaving.code else 1)
        raise
