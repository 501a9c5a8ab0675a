"""Ends the processes that an evaluation has left behind, and no others.

Only children are signalled: a child's number cannot pass to a stranger before its parent has waited for it.
On Linux its own children then become ours, whichever session they are in, and are ended in their turn.
"""

import contextlib
import ctypes
import os
import signal
import sys
from collections.abc import Collection

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


def adopt_orphans() -> None:
    """Become the parent of any descendant whose own parent ends."""
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)


def die_with_parent() -> None:
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def has_ended(child: int) -> bool:
    """Tell after a SIGCHLD whether the child has ended, or was only suspended. It is not reaped."""
    return sys.platform != "linux" or bool(os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG | os.WNOWAIT))


def children() -> set[int]:
    """Return the ids of this process's children. The set is empty where the system does not tell."""
    if sys.platform != "linux":
        return set()
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)  # it raises at once if there is none
        numbers = [name for name in os.listdir("/proc") if name.isdecimal()]
    except OSError:
        return set()
    return {int(number) for number in numbers if _parent_of(number) == os.getpid()}


def _parent_of(number: str) -> int | None:
    try:
        with open(f"/proc/{number}/stat", "rb") as file:
            return int(file.read().rpartition(b")")[2].split()[1])
    except (OSError, IndexError):
        return None


def end_children(spared: Collection[int] = ()) -> None:
    """Kill and reap all children but the `spared` ones, and then the orphans that they leave."""
    survivors = set(spared)
    while victims := children() - survivors:
        for child in victims:
            try:
                os.kill(child, signal.SIGKILL)
            except OSError:  # it runs as another user
                survivors.add(child)
        for child in victims - survivors:
            with contextlib.suppress(ChildProcessError):
                os.waitpid(child, 0)
