"""Hears signals, so that a run can save, or end between two batches with its best point."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass


@dataclass
class Signals:
    stop: int = 0  # the signal that asks for the end
    save: bool = False
    raises: bool = False

    @contextlib.contextmanager
    def at_once(self, wanted: bool) -> Iterator[None]:
        """For compiling, when there is nothing to save: a signal to stop raises `KeyboardInterrupt`."""
        self.raises = wanted
        try:
            yield
        finally:
            self.raises = False


@contextlib.contextmanager
def hearing(saves: bool = False, impatient: bool = True) -> Iterator[Signals]:
    """Ctrl-C, and in a run that `saves` SIGTERM and SIGUSR1 too, unless the user handles them.

    If `impatient`, a second Ctrl-C raises, as it normally would. A launcher may repeat one by itself.
    """
    heard = Signals()

    def hear(number: int, _: object) -> None:
        if number == getattr(signal, "SIGUSR1", None):
            heard.save = True
            return
        again, heard.stop = bool(heard.stop), max(heard.stop, number)
        if heard.raises or (again and number == signal.SIGINT and impatient):
            raise KeyboardInterrupt

    with _handling(("SIGINT", "SIGTERM", "SIGUSR1")[: 3 if saves else 1], hear):
        yield heard


def outliving_sigusr1(saves: bool) -> contextlib.AbstractContextManager:
    """Before and after the search there is nothing to save, and by default the signal would kill."""
    return _handling(("SIGUSR1",) if saves else (), _pass_over)


def _pass_over(number: int, _: object) -> None:
    """Unlike `SIG_IGN`, it is not handed down to a user's programs."""


@contextlib.contextmanager
def _handling(names: tuple[str, ...], hear: Callable[[int, object], None]) -> Iterator[None]:
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    theirs = {number: signal.getsignal(number) for number in numbers}
    is_main = threading.current_thread() is threading.main_thread()
    theirs = {number: own for number, own in theirs.items() if is_main and _may_replace(number, own)}
    for number in theirs:
        signal.signal(number, hear)
    try:
        yield
    finally:
        for number, handler in theirs.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _may_replace(number: int, handler: object) -> bool:
    # A handler that is not Python's is a library's; MPICH sets one for SIGUSR1.
    return handler in (signal.default_int_handler, _pass_over, None) or (
        handler is signal.SIG_DFL and number != signal.SIGINT
    )
