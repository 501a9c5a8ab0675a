"""A `World` of MPI ranks. Arrays in compiled code go through mpi4jax, and bookkeeping through mpi4py."""

import contextlib
import functools
import os
import time
from collections.abc import Callable
from typing import Any

import mpi4jax
import numpy as np
from mpi4py import MPI

from jaxfit.core.errors import InputError
from jaxfit.core.launch import claim_rank, launch
from jaxfit.runtime.mpi import faults, library
from jaxfit.runtime.mpi.post_office import AsyncTransport
from jaxfit.runtime.mpi.world import World

_EAGER, _LONGEST_NAP = 0.002, 0.02  # seconds


class Ranks(World):
    def __init__(self, comm: Any) -> None:
        self.comm, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()
        self._of_arrays = comm.Dup()  # compiled code may run beside this thread, and so in another order
        self._groups: dict[int, World] = {}

    def numbers(self, own: Any) -> np.ndarray:
        sent = np.array(own, float)
        received = np.empty((self.size, len(sent)))
        _wait(self.comm.Iallgather(sent, received))
        return received

    def allgather(self, own: Any) -> list[Any]:
        _wait(self.comm.Ibarrier())
        return self.comm.allgather(own)

    def gather(self, own: Any) -> list[Any]:
        _wait(self.comm.Ibarrier())
        return self.comm.gather(own) or []

    def broadcast(self, compute: Callable[[], Any]) -> Any:
        try:
            found = compute() if self.rank == 0 else None
        except InputError as error:
            found = error
        _wait(self.comm.Ibarrier())
        found = self.comm.bcast(found)
        if isinstance(found, InputError):
            raise found
        return found

    def on_device(self, own: Any) -> Any:
        return mpi4jax.allgather(own, comm=self._of_arrays)

    def divided(self, parts: int) -> World:
        if parts >= self.size:
            return World()
        if parts not in self._groups:
            _wait(self.comm.Ibarrier())
            self._groups[parts] = Ranks(self.comm.Split(self.rank * parts // self.size, self.rank))
        return self._groups[parts] if self._groups[parts].size > 1 else World()

    def all_or_none(self) -> contextlib.AbstractContextManager:
        return faults.all_or_none()

    def post_office(self, islands: int) -> AsyncTransport:
        return AsyncTransport(self, islands)


def _wait(request: Any) -> None:
    """MPI's own waiting keeps a core busy, which another rank or a worker may need, and hears no signal."""
    began = time.perf_counter()
    while not request.Test():
        waited = time.perf_counter() - began
        if waited < _EAGER:
            os.sched_yield()
        else:
            faults.require_neighbour(waited)
            time.sleep(min(waited / 50, _LONGEST_NAP))


@functools.cache
def all_ranks() -> Ranks:
    if MPI.COMM_WORLD.Get_size() != launch().size:
        raise InputError(
            f"{launch().size} ranks were started, but {library.name()} sees {MPI.COMM_WORLD.Get_size()}: the "
            "launcher belongs to another MPI. `jaxfit doctor` shows which"
        )
    claim_rank()
    faults.prepare()
    return Ranks(MPI.COMM_WORLD.Dup())  # a user's own messages never meet ours
