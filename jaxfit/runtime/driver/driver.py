"""The one owner of a run's budget, signals, progress and saving.

Fits, annealing, sampling, profiles and the bootstrap each have a loop of their own, of this form:

    driver = RunDriver(budget, world=world, saves=True)
    with driver.running():
        with driver.interruptible():
            compile()
        while not driver.stop_reason():
            work()
            driver.report(evaluations, best_value)
            if driver.is_save_due:
                with driver.saving(path):
                    write(path)
    return driver.finish(result)
"""

import contextlib
import math
import signal
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

from jaxfit.core.errors import NotSaved
from jaxfit.core.topics import Caveat, Topic
from jaxfit.runtime.driver.budget import Budget
from jaxfit.runtime.driver.progress import ProgressBar
from jaxfit.runtime.driver.signals import SAVE_SIGNAL, handling
from jaxfit.runtime.mpi.world import World

# The gap between two checkpoints is a tenth of the run's time so far, within these limits (in seconds).
MIN_SAVE_GAP, MAX_SAVE_GAP = 1, 60
WORK_PER_SAVE = 50  # but it is at least this many times as long as the last checkpoint took

_Outcome = TypeVar("_Outcome")


class Terminated(SystemExit):
    """Ends the process after SIGTERM, once the run is saved. `result` holds what the run has found."""

    def __init__(self, result: Any) -> None:
        super().__init__(128 + signal.SIGTERM)
        self.result = result


class Agreement(NamedTuple):
    """What all ranks do next."""

    stop_reason: str | None
    is_save_due: bool


class RunDriver:
    """Tells a loop when to stop and when to save, shows its progress, and raises what its end calls for.

    A signal only sets a flag, which the loop reads between two pieces of work. So a run that is stopped has
    a consistent state to save and a result to return.

    Args:
        budget: The limits of the whole run. The driver watches the time. A loop counts its own evaluations.
        world: The ranks that run together. By default, this process alone.
        saves: Whether the run is kept on disk. Then SIGTERM stops it too, and SIGUSR1 asks for a checkpoint.
        progress: Whether the first rank shows a progress bar. By default it does on a terminal.
        began: The `time.perf_counter()` from which the time counts. By default, the present.

    Attributes:
        compile_seconds: The part of the run's time that has gone into `compiling`.
    """

    def __init__(
        self,
        budget: Budget | None = None,
        *,
        world: World | None = None,
        saves: bool = False,
        progress: bool | None = None,
        began: float | None = None,
    ) -> None:
        self.budget = budget or Budget()
        self.world = world or World()
        self.saves = saves
        self.compile_seconds = 0.0
        self._began = time.perf_counter() if began is None else began
        self._bar = ProgressBar(progress if self.world.rank == 0 else False)
        self._last_report = 0, math.inf
        self._stop_signal = 0  # the highest so far, so that SIGTERM outranks Ctrl-C
        self._is_interruptible = False
        self._next_save = -math.inf  # in `seconds`. The first checkpoint is due at once
        self._failed_saves: dict[str, str] = {}  # the message, for each place whose last write has failed
        self._has_warned = False

    @property
    def seconds(self) -> float:
        """The time of the run so far, with that of the calls which it continues."""
        return time.perf_counter() - self._began

    @property
    def seconds_left(self) -> float:
        """The time until `max_time`. It ignores `time_limit`, so a search may plan by it."""
        return self.budget.max_time - self.seconds

    @property
    def is_out_of_time(self) -> bool:
        return self.seconds >= self.budget.deadline

    def resume(self, earlier_seconds: float, budget: Budget | None = None) -> None:
        """Continue a stored run. Its time counts against the budget, which a stored one may replace."""
        self._began -= earlier_seconds
        self.budget = budget or self.budget

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Within the block, the progress bar is shown, and signals are noted and do not end the process."""
        has_heard_stop = False

        def note_signal(number: int, frame: object) -> None:
            nonlocal has_heard_stop
            if number == SAVE_SIGNAL:
                self._next_save = -math.inf
                return
            # A second Ctrl-C gives up the result. Under MPI it does not, as a launcher may repeat the first.
            is_impatient = has_heard_stop and number == signal.SIGINT and self.world.size == 1
            has_heard_stop = True
            self._stop_signal = max(self._stop_signal, number)
            if self._is_interruptible or is_impatient:
                raise KeyboardInterrupt

        numbers = [signal.SIGINT, signal.SIGTERM, SAVE_SIGNAL] if self.saves else [signal.SIGINT]
        with self._bar.showing(), handling(numbers, note_signal):
            yield

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        """For long work that leaves nothing to save, such as compiling: a stop raises `KeyboardInterrupt`.

        With several ranks it has no effect, as the others would wait for the one that has left.
        """
        self._is_interruptible = self.world.size == 1
        try:
            yield
        finally:
            self._is_interruptible = False

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Count the time of the block among the `compile_seconds`. Nested blocks count once."""
        started, earlier_seconds = self.seconds, self.compile_seconds
        try:
            yield
        finally:
            self.compile_seconds = earlier_seconds + self.seconds - started

    @property
    def is_interrupted(self) -> bool:
        """Whether a signal has asked this rank to stop."""
        return self._stop_signal != 0

    def stop_reason(self) -> str | None:
        """Why this rank should stop now: `interrupted`, `max_time` or `time_limit`. None if it should not."""
        if self.is_interrupted:
            return "interrupted"
        return self.budget.reason_at_deadline if self.is_out_of_time else None

    def agree(self) -> Agreement:
        """Stop or save on all ranks if one of them has a reason to. All ranks must call it together."""
        flags = [self._stop_signal, self.is_out_of_time, self.is_save_due]
        stop_signal, is_out_of_time, is_save_due = self.world.numbers(flags).max(axis=0)
        if stop_signal:
            self._stop_signal = max(self._stop_signal, int(stop_signal))
            return Agreement("interrupted", bool(is_save_due))
        return Agreement(self.budget.reason_at_deadline if is_out_of_time else None, bool(is_save_due))

    def report(self, evaluations: int, best_value: float, share_done: float = 0.0) -> None:
        """Show the progress. A loop that knows how much of its work is done gives that as `share_done`."""
        self._last_report = evaluations, best_value
        self._show(evaluations, best_value, share_done)

    def report_since(self, new_evaluations: int, lowest_value: float) -> None:
        """Show what a batch that is still under way adds to the last `report`."""
        evaluations, best_value = self._last_report
        self._show(evaluations + new_evaluations, min(best_value, lowest_value), 0.0)

    def _show(self, evaluations: int, best_value: float, share_done: float) -> None:
        share = max(share_done, evaluations / self.budget.max_evals, self.seconds / self.budget.deadline)
        self._bar.update(share or None, best_value, evaluations)

    @property
    def is_save_due(self) -> bool:
        return self.saves and self.seconds >= self._next_save

    @property
    def is_save_requested(self) -> bool:
        """Whether a checkpoint is wanted at once, as after SIGUSR1, and not merely at the next chance."""
        return self.saves and self._next_save == -math.inf

    def schedule_next_save(self) -> None:
        """In place of `saving`, for a rank that has sent its state to the one that writes."""
        self._next_save = self._next_save_after(0.0)

    def _next_save_after(self, seconds_of_write: float) -> float:
        gap = min(max(self.seconds / 10, MIN_SAVE_GAP), MAX_SAVE_GAP)
        return self.seconds + max(gap, WORK_PER_SAVE * seconds_of_write)

    @contextlib.contextmanager
    def saving(self, place: object, description: str = "", warns: bool = True) -> Iterator[None]:
        """Wrap each write in this. It schedules the next checkpoint, so ranks that do not write enter it too.

        An `OSError`, as from a full disk, does not end the run: there may be room again later, and the result
        is still worth showing. The first one gives a warning. If the last write to some place has failed,
        `finish` raises.

        Args:
            place: The file or folder that is written.
            description: What messages call the thing that is saved. By default, `place`.
            warns: False where `finish` follows at once, and would say the same.
        """
        started = self.seconds
        self._next_save = math.inf
        try:
            yield
        except OSError as error:
            message = f"{description or place} could not be saved ({error.strerror or error})"
            self._failed_saves[str(place)] = message
            if warns and not self._has_warned:
                self._has_warned = True
                warnings.warn(Caveat(Topic.CHECKPOINT_NOT_SAVED, message), stacklevel=3)
        else:
            self._failed_saves.pop(str(place), None)
        finally:
            # SIGUSR1 may have come during the write.
            self._next_save = min(self._next_save, self._next_save_after(self.seconds - started))

    def finish(self, outcome: _Outcome) -> _Outcome:
        """Hand the outcome back, after the last write. All ranks must call it together.

        Raises:
            NotSaved: The last write to some place has failed. The error holds the outcome.
            Terminated: SIGTERM has asked the process to end. This holds the outcome too.
        """
        self.agree()
        if self.saves:
            failure = self.world.broadcast(lambda: next(iter(self._failed_saves.values()), None))
            if failure:
                raise NotSaved(f"{failure}. Mend that, and repeat the call", outcome)
        if self._stop_signal == signal.SIGTERM:
            raise Terminated(outcome)
        return outcome
