"""The processes of a run. Without MPI there is one, and every exchange is with itself."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfit.core.errors import InputError
from jaxfit.core.launch import launch

INSTALL = "In jaxfit's clone, run: python scripts/install_mpi.py"


class World:
    """All ranks must make the same calls, in the same order."""

    rank, size = 0, 1

    def numbers(self, own: Any) -> np.ndarray:
        """A vector from each rank, as [rank, entry]."""
        return np.array([own], float)

    def allgather(self, own: Any) -> list[Any]:
        return [own]

    def gather(self, own: Any) -> list[Any]:
        """Empty on the other ranks."""
        return [own]

    def broadcast(self, compute: Callable[[], Any]) -> Any:
        """It is called on the first rank alone. Bad input raises on all."""
        return compute()

    def on_device(self, own: Any) -> Any:
        """An array from each rank, with the rank first. For compiled code."""
        return own[None]

    def divided(self, parts: int) -> "World":
        """The group of this rank, where `parts` groups of neighbours share all ranks."""
        return World()

    def all_or_none(self) -> contextlib.AbstractContextManager:
        """Within it, a rank that exits takes the others along."""
        return contextlib.nullcontext()

    def post_office(self, islands: int) -> Any:
        """The transport for asynchronous islands, or None if they all live here."""


def current_world() -> World:
    if launch().size == 1:
        return World()
    try:
        from jaxfit.runtime.mpi.ranks import all_ranks
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"this is one of {launch().size} MPI ranks, but the extra 'mpi' does not load "
            f"({str(error).splitlines()[0]}). {INSTALL}. For separate runs, set JAXFIT_MPI=0"
        ) from None
    return all_ranks()


class Placement(NamedTuple):
    """Neighbouring islands share a rank, or neighbouring ranks an island."""

    islands: int
    ranks: int

    def of_rank(self, rank: int) -> range:
        first = rank * self.islands // self.ranks
        return range(first, max((rank + 1) * self.islands // self.ranks, first + 1))

    def home(self, island: int) -> int:
        """The first rank that has it."""
        if self.islands < self.ranks:
            return -(-island * self.ranks // self.islands)
        return ((island + 1) * self.ranks - 1) // self.islands
