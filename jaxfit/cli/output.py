"""What the commands print, and their exit statuses.

Results go to standard output (`show`), and all else to standard error (`say`). Under `mpirun`, the first rank
prints for all.
"""

import contextlib
import json
import math
import os
import re
import signal
import stat
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import click

from jaxfit.core.errors import NotSaved
from jaxfit.core.launch import launch
from jaxfit.core.recording import note, recording
from jaxfit.core.topics import Topic
from jaxfit.tables.write import encoded_table

ALL_FAILED = NOT_SAVED = 1
BAD_INPUT = 2
INTERRUPTED, TERMINATED = 128 + signal.SIGINT, 128 + signal.SIGTERM  # as a shell reports these signals
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def _escaped(text: str) -> str:
    """Escape control characters, with which a name in a user's file could steer the terminal."""
    return _CONTROL_CHARACTER.sub(lambda match: repr(match[0])[1:-1], text)


def say(text: str, any_rank: bool = False) -> None:
    """Print a message on standard error."""
    if any_rank or not launch().rank:
        click.echo(_escaped(text), err=True)


@contextlib.contextmanager
def showing_warnings() -> Iterator[None]:
    """Within the block, warnings are printed without their source line, and recorded for `--json`."""

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        note({str(message): Topic.OTHER.value})  # a `Caveat` has been noted already, with its code
        say(f"Warning: {message}")

    with recording(), warnings.catch_warnings():
        warnings.showwarning = show_warning
        yield


def stdout_to_stderr() -> contextlib.AbstractContextManager:
    """Wrap whatever runs a user's code in this, so that its prints do not mix with the result."""
    return contextlib.redirect_stdout(sys.stderr)


def show(text: str) -> None:
    """Print a result."""
    _write(_escaped(text.rstrip("\n")))


def show_table(text: str) -> None:
    """Print a table. If the shell sends it to a new file, it is encoded like any table that jaxfit writes."""
    text = _escaped(text.rstrip("\n"))
    _write(encoded_table(text) if not text.isascii() and _stdout_is_empty_file() else text)


def _stdout_is_empty_file() -> bool:
    try:
        status = os.fstat(sys.stdout.fileno())
    except (OSError, ValueError):
        return False
    return stat.S_ISREG(status.st_mode) and not status.st_size


def show_json(content: dict[str, Any], problem_note: str | None = None) -> None:
    """Print a result as strict JSON, with the note of its problem if there is one."""
    if problem_note:
        content = content | {"note": problem_note}
    _write(json.dumps(finite_or_none(content), indent=2, allow_nan=False))


def finite_or_none(content: Any) -> Any:
    """Replace NaN and infinities with None, also within lists and dictionaries."""
    if isinstance(content, dict):
        return {key: finite_or_none(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [finite_or_none(item) for item in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def _write(text: str | bytes) -> None:
    if launch().rank:
        return
    try:
        try:
            click.echo(text)
        except UnicodeEncodeError:  # as for a Greek name in a Western code page. It goes out as UTF-8
            click.echo(str(text).encode(errors="replace"))
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again at exit
        if not isinstance(error, BrokenPipeError):  # which is normal under `| head`
            click.echo(text, err=True)
            raise NotSaved(f"the result could not be written to standard output ({error.strerror})") from None
