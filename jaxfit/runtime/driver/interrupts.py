"""Hears signals, so that a run can save, or end between two batches with its best point."""

# HANDOVER: this whole file goes once its users have a `RunDriver`.

import contextlib
import signal
from collections.abc import Iterator
from dataclasses import dataclass

from jaxfit.runtime.driver.signals import SAVE_SIGNAL, handling, ignoring_sigusr1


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
        if number == SAVE_SIGNAL:
            heard.save = True
            return
        again, heard.stop = bool(heard.stop), max(heard.stop, number)
        if heard.raises or (again and number == signal.SIGINT and impatient):
            raise KeyboardInterrupt

    numbers = [signal.SIGINT, signal.SIGTERM, SAVE_SIGNAL] if saves else [signal.SIGINT]
    with handling(numbers, hear):
        yield heard


outliving_sigusr1 = ignoring_sigusr1
