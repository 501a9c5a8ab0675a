"""Files that a user names as output. They replace jaxfit's own earlier output of their kind, and no other."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jaxfit.core.errors import InputError


class OutputKind(NamedTuple):
    """A kind of file that jaxfit writes, with a test that recognises one."""

    name: str  # for messages
    is_earlier_output: Callable[[Path], bool]


def require_replaceable(file: str | os.PathLike[str], kind: OutputKind) -> None:
    """Raise unless the file can be written, and nothing but earlier output of this kind is lost by that.

    An empty file, a pipe and a device hold nothing to lose. Call it before the work too, so none is wasted.
    """
    path = Path(file)
    try:
        if path.is_dir():
            raise InputError(f"{file}: it cannot be written, as it is a folder. Name a file")
        if not path.exists():
            if path.is_symlink():
                raise InputError(f"{file} is a link to a file that does not exist. Name another file")
            if not os.access(path.parent, os.W_OK):
                cause = "is not writable" if path.parent.is_dir() else "does not exist"
                raise InputError(f"{file}: it cannot be written, as its folder {cause}. Name another file")
        elif path.is_file() and path.stat().st_size and not kind.is_earlier_output(path):
            raise InputError(
                f"{file} exists, and is no {kind.name} that jaxfit has written. Name another file, or "
                "remove that one"
            )
    except OSError as error:
        raise InputError(f"{file}: it cannot be written ({error.strerror})") from None


def _begins_with(path: Path, pattern: bytes, max_bytes: int) -> bool:
    with path.open("rb") as file:
        return re.match(pattern, file.read(max_bytes), re.DOTALL) is not None


def _holds_our_draws(path: Path) -> bool:
    try:
        import xarray

        with xarray.open_dataset(path, group="sample_stats") as statistics:
            return "nllh" in statistics
    except Exception:  # each back end has errors of its own for a file that is not of its format
        return False


# Each is known by what every release has written into it.
_SIMULATIONS_HEADER = rb"(\xef\xbb\xbf)?point\t[^\n]*\tsimulation\r?\n"
_REPORT_START = rb"\s*<!doctype html>.*<p>jaxfit [^;<]*; the algorithm "
SIMULATIONS = OutputKind("table of simulations", lambda path: _begins_with(path, _SIMULATIONS_HEADER, 2**16))
REPORT = OutputKind("report", lambda path: _begins_with(path, _REPORT_START, 2**28))
DRAWS = OutputKind("file of draws", _holds_our_draws)
