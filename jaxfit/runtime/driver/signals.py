"""Installs signal handlers for a while, without displacing those of the user's program."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterable, Iterator

SAVE_SIGNAL = signal.Signals.__members__.get("SIGUSR1")  # Windows has none


@contextlib.contextmanager
def handling(numbers: Iterable[int | None], handler: Callable[[int, object], None]) -> Iterator[None]:
    """Within the block, `handler` gets those of the signals that the user's program does not handle."""
    replaced = {}
    if threading.current_thread() is threading.main_thread():  # no other thread may set a handler
        for number in numbers:
            if number is not None and _may_replace_handler(number):
                replaced[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, previous in replaced.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)


def ignoring_sigusr1(saves: bool) -> contextlib.AbstractContextManager:
    """Ignore SIGUSR1 around a run that `saves`, as an early or late request would kill the process."""
    return handling([SAVE_SIGNAL] if saves else [], _ignore)


def _ignore(number: int, frame: object) -> None:
    """Unlike `SIG_IGN`, this handler is not inherited by the programs that a user's objective starts."""


def _may_replace_handler(number: int) -> bool:
    handler = signal.getsignal(number)
    if handler is signal.SIG_DFL:
        return number != signal.SIGINT  # Python has its own for Ctrl-C, so the user has set this one
    # None stands for the handler of a C library. MPICH sets one for SIGUSR1.
    return handler in (signal.default_int_handler, _ignore, None)
