"""Ends the whole job when one rank fails, as the others would wait for it for ever."""

import atexit
import contextlib
import functools
import inspect
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from mpi4py import MPI
from mpi4py.run import set_abort_status

_CLAIMS_ARRIVE, _SPEAKER_ABORTS, _OUTPUT_ARRIVES = 0.4, 5, 0.3  # seconds
_LAST_MESSAGES_ARRIVE = 3  # seconds


@functools.cache
def _claims() -> Any:
    return MPI.COMM_WORLD.Dup()


class _Farewells:
    """A rank whose program ends tells the next one. Were that still to wait for it, it would for ever."""

    def __init__(self) -> None:
        self._comm = comm = MPI.COMM_WORLD.Dup()
        self.neighbour, self._heard_at = (comm.rank - 1) % comm.size, math.inf
        self._receipt = comm.Irecv(bytearray(), self.neighbour)
        atexit.register(self._say)

    def _say(self) -> None:
        if not MPI.Is_finalized():
            self._comm.Send(b"", (self._comm.rank + 1) % self._comm.size)

    def seconds_since(self) -> float:
        if self._receipt.Test():
            self._heard_at = min(self._heard_at, time.perf_counter())
        return time.perf_counter() - self._heard_at


_farewells = functools.cache(_Farewells)


def require_neighbour(waited: float) -> None:
    """For a rank that has `waited` so many seconds for the others."""
    if min(waited, _farewells().seconds_since()) > _LAST_MESSAGES_ARRIVE:
        cause = (
            f"Error: rank {_farewells().neighbour} has ended, while others wait for it. All ranks must make "
            "the same fits; for separate runs, set JAXFIT_MPI=0"
        )
        abort(lambda: print(cause, file=sys.stderr), 1)


def prepare() -> None:
    """From now on, an error that nobody catches ends the job."""
    _claims()
    _farewells()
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
