"""A progress bar on standard error."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator

Show = Callable[[float | None, float, int], None]  # the share of the budget, the best value, the evaluations


@contextlib.contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Show]:
    """By default, only on a terminal."""
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(bar_width=20), TimeElapsedColumn(), TextColumn("{task.description}")
    console = Console(stderr=True)
    with Progress(
        *columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=5
    ) as bar:
        task = bar.add_task("compiling", total=None)

        def show(share: float | None, best: float, evaluations: int) -> None:
            found = f"best {best:.8g}" if math.isfinite(best) else "no value yet"
            text = f"{found}, {evaluations:,} evaluations"
            bar.update(task, description=text, completed=share or 0, total=None if share is None else 1)

        yield show
