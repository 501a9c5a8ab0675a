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
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)


def die_with_parent() -> None:
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def has_ended(child: int) -> bool:
    """After a SIGCHLD, which also comes when a job is suspended. The child is not waited for."""
    return sys.platform != "linux" or bool(os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG | os.WNOWAIT))


def children() -> set[int]:
    """Empty where the system does not tell."""
    if sys.platform != "linux":
        return set()
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)  # spares the search, as a rule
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
    passed = set(spared)
    while found := children() - passed:
        for child in found:
            try:
                os.kill(child, signal.SIGKILL)
            except OSError:  # it runs as another user
                passed.add(child)
        for child in found - passed:
            with contextlib.suppress(ChildProcessError):
                os.waitpid(child, 0)
