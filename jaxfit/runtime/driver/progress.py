"""A progress bar on standard error."""

import contextlib
import math
import sys
from collections.abc import Iterator
from typing import Any


class ProgressBar:
    """A bar that is visible only within `showing`. If `is_shown` is None, it appears only on a terminal."""

    def __init__(self, is_shown: bool | None) -> None:
        is_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._is_shown = is_terminal if is_shown is None else is_shown
        self._display: Any = None

    @contextlib.contextmanager
    def showing(self) -> Iterator[None]:
        if not self._is_shown:
            yield
            return
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        columns = BarColumn(bar_width=20), TimeElapsedColumn(), TextColumn("{task.description}")
        console = Console(stderr=True)
        with Progress(
            *columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=5
        ) as display:
            self._task = display.add_task("compiling", total=None)
            self._display = display
            yield

    def update(self, share: float | None, best_value: float, evaluations: int) -> None:
        """`share` is the part of the run that is done, or None if that is not known."""
        if self._display is None:
            return
        best = f"best {best_value:.8g}" if math.isfinite(best_value) else "no value yet"
        self._display.update(
            self._task,
            description=f"{best}, {evaluations:,} evaluations",
            completed=share or 0,
            total=None if share is None else 1,
        )
