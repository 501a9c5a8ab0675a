"""The transport of asynchronous islands: nothing here waits for another rank, until the run is over."""

import collections
import pickle
import time
from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np
from mpi4py import MPI

from jaxfit.runtime.mpi import faults
from jaxfit.runtime.mpi.world import Placement

_MOST_UNDER_WAY = 8  # letters to one rank. Beyond that only the newest waits, as a slow rank reads no other


class _Kind(IntEnum):
    LETTER = 1
    STOP = 2
    SNAPSHOT = 3


class AsyncTransport:
    def __init__(self, world: Any, islands: int) -> None:
        self._comm, self._placement = world.comm, Placement(islands, world.size)
        self._sends: dict[tuple[int, _Kind], list[Any]] = collections.defaultdict(list)
        self._held: dict[tuple[int, int], bytes] = {}  # letters that wait for room, by rank and sender
        self._receipts: list[tuple[Any, int, int, bytearray]] = []
        self._letters: dict[tuple[int, int], np.ndarray] = {}  # the last one, by sender and receiver
        self._snapshots: dict[int, Any] = {}
        self._final: set[int] = set()
        self._fresh: set[int] = set()
        self.is_stopped = False

    def _send(self, rank: int, kind: _Kind, content: Any, most: float = np.inf) -> bool:
        """A synchronous send is complete only once it is received, so none is left over at the end."""
        under_way = self._sends[rank, kind] = [own for own in self._sends[rank, kind] if not own.Test()]
        if has_room := len(under_way) < most:
            under_way.append(self._comm.Issend([content, MPI.BYTE], rank, kind))
        return has_room

    def send_letter(self, sender: int, receivers: np.ndarray, letter: np.ndarray) -> None:
        by_rank = collections.defaultdict(list)
        for receiver in receivers.tolist():
            by_rank[self._placement.home(receiver)].append(receiver)
        for rank, own in by_rank.items():
            content = np.r_[sender, len(own), own, letter].tobytes()
            if rank == self._comm.rank:
                self._file(rank, _Kind.LETTER, content)
            else:
                self._held[rank, sender] = content

    def take_letters(self) -> dict[tuple[int, int], np.ndarray]:
        self.poll()
        letters, self._letters = self._letters, {}
        return letters

    def stop_all(self) -> None:
        if not self.is_stopped:
            self.is_stopped = True
            for rank in set(range(self._comm.size)) - {self._comm.rank}:
                self._send(rank, _Kind.STOP, b"")

    def send_snapshots(self, snapshots: Any, is_final: bool) -> None:
        content = pickle.dumps((snapshots, is_final))
        if self._comm.rank == 0:
            self._file(0, _Kind.SNAPSHOT, content)
        else:
            self._send(0, _Kind.SNAPSHOT, content, np.inf if is_final else 2)

    def take_snapshots(self) -> list[Any]:
        """Those of all ranks, once each has sent a new one or has ended."""
        if not self._fresh or len(self._fresh | self._final) < self._comm.size:
            return []
        self._fresh.clear()
        return list(self._snapshots.values())

    def poll(self) -> None:
        held, status = self._held.items(), MPI.Status()
        self._held = {
            key: own for key, own in held if not self._send(key[0], _Kind.LETTER, own, _MOST_UNDER_WAY)
        }
        while message := self._comm.Improbe(status=status) or self._comm.Improbe(status=status):
            content = bytearray(status.Get_count(MPI.BYTE))
            self._receipts.append((message.Irecv([content, MPI.BYTE]), status.source, status.tag, content))
        waiting, self._receipts = self._receipts, []
        for receipt in waiting:
            if receipt[0].Test():
                self._file(*receipt[1:])
            else:
                self._receipts.append(receipt)

    def _file(self, rank: int, kind: int, content: Any) -> None:
        if kind == _Kind.STOP:
            self.is_stopped = True
        elif kind == _Kind.SNAPSHOT:
            self._snapshots[rank], is_final = pickle.loads(content)
            self._fresh.add(rank)
            self._final |= {rank} if is_final else set()
        else:
            numbers = np.frombuffer(content)
            sender, count = map(int, numbers[:2])
            self._letters |= {(sender, int(own)): numbers[2 + count :] for own in numbers[2 : 2 + count]}

    def close(self, meanwhile: Callable[[], None]) -> None:
        """Wait until all ranks have closed, and all that was sent has arrived (Hoefler et al. 2010)."""
        barrier, self._held, began = None, {}, time.perf_counter()
        while barrier is None or not barrier.Test() or self._receipts:
            self.poll()
            if barrier is None and all(map(MPI.Request.Testall, self._sends.values())):
                barrier = self._comm.Ibarrier()
            meanwhile()
            faults.require_neighbour(time.perf_counter() - began)
            time.sleep(0.002)
        self._sends.clear()
        self._letters.clear()
        self._fresh.clear()
        self._final.clear()
        self.is_stopped = False
